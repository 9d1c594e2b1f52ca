"""Users and their features."""

from collections.abc import Sequence
from typing import Any

from sqlalchemy import ColumnElement, Connection, Row, func, select

from unitrec.records import Input, User
from unitrec.store import registry, tables
from unitrec.store.state import Write

_users = tables.users.c


def get(tx: Connection, user: str) -> User:
    return _record(registry.users.get(tx, user))


def page(tx: Connection, after: int, limit: int, q: str | None = None) -> dict[int, User]:
    """Users by key, from the first key above `after`."""
    return {row.key: _record(row) for row in registry.users.page(tx, after, limit, q)}


def changed_features(tx: Connection, since: int, keys: range) -> dict[int, dict[str, str] | None]:
    """The features, if any, of each user in the range who changed after the revision."""
    query = select(_users.key, _users.features).where(_within(keys), _users.revision > since)
    return dict(tx.execute(query).all())


def last_change(tx: Connection, keys: range) -> int:
    """The last revision at which a user in the range changed, or 0."""
    return tx.scalar(select(func.max(_users.revision)).where(_within(keys))) or 0


def _within(keys: range) -> ColumnElement[bool]:
    return _users.key.between(keys.start, keys.stop - 1)


def put(tx: Write, users: Sequence[User]) -> None:
    registry.users.put(tx, users)
    if any("features" in user for user in users):
        tx.outdate_fits(Input.RATINGS)


def _record(row: Row[Any]) -> User:
    return User(user=row.id, features=row.features or {})
