"""Users and their features."""

from collections.abc import Sequence
from typing import Any

from sqlalchemy import ColumnElement, Connection, Row, delete, func, select

from unitrec.records import User
from unitrec.store import tables
from unitrec.store.registry import Registry
from unitrec.store.state import Write

registry = Registry(tables.users, "user", searched=["id"])


def get(tx: Connection, user: str) -> User:
    return _record(registry.get(tx, user))


def page(tx: Connection, after: int, limit: int, q: str | None = None) -> dict[int, User]:
    """Users by key, from the first key above `after`."""
    return {row.key: _record(row) for row in registry.page(tx, after, limit, q)}


def changed_features(tx: Connection, since: int, keys: range) -> dict[int, dict[str, str] | None]:
    """The features, if any, of each user in the range who changed after the revision."""
    query = select(tables.users.c.key, tables.users.c.features).where(_changed(keys, since))
    return dict(tx.execute(query).all())


def last_change(tx: Connection, keys: range, since: int) -> int:
    """The last revision after `since` at which a user in the range changed, or 0."""
    latest = select(func.max(tables.users.c.revision)).where(_changed(keys, since))
    return tx.scalar(latest) or 0


def _changed(keys: range, since: int) -> ColumnElement[bool]:
    columns = tables.users.c
    return columns.key.between(keys.start, keys.stop - 1) & (columns.revision > since)


def put(tx: Write, users: Sequence[User]) -> None:
    registry.put(tx, users)
    tx.outdate_fits()


def erase(tx: Write, user: str) -> None:
    theirs = tables.ratings.c.user_key == registry.erase(tx, user)
    tx.state.ratings -= tx.connection.execute(delete(tables.ratings).where(theirs)).rowcount
    tx.outdate_fits()


def _record(row: Row[Any]) -> User:
    return User(user=row.id, features=row.features or {})
