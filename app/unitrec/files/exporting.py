"""Exporting: one snapshot, a page at a time, in forms that import to the same data."""

from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np
import polars as pl

from unitrec.files.options import ExportFormat, Kind, Progress, quietly
from unitrec.files.writing import JSON, Page, Schema, write_pages
from unitrec.store import events, items, ratings, registry, state, users
from unitrec.store.database import Store, Transaction

PAGE = 50_000
_MAX_USERS = 1_000  # in a page, since the next may be far busier than the last
_TIME = pl.Datetime("us", "UTC")
_IDS = {"user": pl.String, "item": pl.String}
_SCHEMAS: dict[Kind, Schema] = {
    "ratings": _IDS | {"rating": pl.Float64, "timestamp": _TIME},
    "events": _IDS | {"type": pl.String, "value": pl.Float64, "timestamp": _TIME},
    "users": {"user": pl.String, "features": JSON},
    "items": {
        "item": pl.String,
        "title": pl.String,
        "tags": pl.List(pl.String),
        "available": pl.Boolean,
        "attributes": JSON,
    },
}
_LISTS = {"user": pl.String, "rank": pl.Int64, "item": pl.String}


def export_file(
    store: Store, file: IO[bytes], kind: Kind, format: ExportFormat, progress: Progress = quietly
) -> int:
    """Returns the number of rows. `file` is only ever appended to, so it may be a pipe."""
    with store.read() as tx:
        total: int = getattr(state.read(tx), kind)

        def pages() -> Iterator[Page]:
            done = 0
            for page in (_feedback if kind in ("ratings", "events") else _records)(tx, kind):
                yield page
                progress("Writing", done := done + len(page), total)

        return write_pages(file, format, _SCHEMAS[kind], pages())


def export_lists(file: IO[bytes], format: ExportFormat, pages: Iterable[list[Any]]) -> int:
    """From pages of user, rank and item. Returns the number of rows."""
    frames = (pl.DataFrame(page, _LISTS, orient="row") for page in pages)
    return write_pages(file, format, _LISTS, frames)


def _records(tx: Transaction, kind: Kind) -> Iterator[Page]:
    after = 0
    while page := (users.page if kind == "users" else items.page)(tx, after, PAGE):
        after = max(page)
        yield list(page.values())


def _feedback(tx: Transaction, kind: Kind) -> Iterator[Page]:
    """Whole users, as many at a time as make about a page."""
    item_ids = _by_key(registry.items.ids(tx, 0))
    type_names = _by_key({key: name for name, key in events.type_keys(state.read(tx)).items()})
    after, count = 0, 1
    while owners := registry.users.ids(tx, after, count):
        keys = list(owners)
        rows = ratings.read(tx, keys, dated=True) if kind == "ratings" else events.read(tx, keys)
        stored = {name: np.ascontiguousarray(rows[name]) for name in rows.dtype.names or ()}
        columns = {
            "user": pl.Series(owners.values()).gather(np.searchsorted(keys, stored["user_key"])),
            "item": item_ids.gather(stored["item_key"]),
            "type": type_names.gather(stored.get("type_key", [])),
        }
        frame = pl.DataFrame({name: (stored | columns)[name] for name in _SCHEMAS[kind]})
        yield from frame.cast({"timestamp": _TIME}).iter_slices(PAGE)
        after, count = keys[-1], max(min(count * PAGE // (len(rows) + 1), 2 * count, _MAX_USERS), 1)


def _by_key(names: dict[int, str]) -> pl.Series:
    return pl.Series(map(names.get, range(max(names, default=0) + 1)), dtype=pl.String)
