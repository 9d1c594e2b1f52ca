"""Items with their titles, tags and availability."""

from collections.abc import Sequence
from typing import Any

from sqlalchemy import ColumnElement, Connection, Row, and_, delete, select, update

from unitrec.records import Item
from unitrec.store import tables, users
from unitrec.store.registry import Registry
from unitrec.store.sql import one_of
from unitrec.store.state import Write

registry = Registry(tables.items, "item", searched=["id", "title"], available=True)


def get(tx: Connection, item: str) -> Item:
    return _record(registry.get(tx, item))


def page(tx: Connection, after: int, limit: int, q: str | None = None) -> dict[int, Item]:
    """Items by key, from the first key above `after`."""
    return {row.key: _record(row) for row in registry.page(tx, after, limit, q)}


def changed(tx: Connection, since: int) -> dict[int, Item | None]:
    """Items that changed after the revision, by key; `None` for a deleted one."""
    return {row.key: row.id and _record(row) for row in registry.changed(tx, since)}


def put(tx: Write, items: Sequence[Item]) -> None:
    registry.put(tx, items)


def is_rating_of(tx: Connection, key: int, first_user: int = 0) -> ColumnElement[bool]:
    """A filter that the index can answer: it looks for the item in each band of users."""
    last_user = users.registry.last_key(tx)
    bands = range(first_user >> tables.BAND_BITS, (last_user >> tables.BAND_BITS) + 1)
    return and_(one_of(tables.band, "bands", list(bands)), tables.ratings.c.item_key == key)


def erase(tx: Write, item: str) -> None:
    its = is_rating_of(tx.connection, registry.erase(tx, item))
    raters = tables.users.c.key.in_(select(tables.ratings.c.user_key).where(its))
    tx.connection.execute(update(tables.users).where(raters).values(revision=tx.revision))
    tx.state.ratings -= tx.connection.execute(delete(tables.ratings).where(its)).rowcount
    tx.outdate_fits()


def _record(row: Row[Any]) -> Item:
    return Item(item=row.id, title=row.title, tags=row.tags or [], available=row.available)
