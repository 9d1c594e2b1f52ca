"""Exporting: one snapshot, a page at a time, in forms that import to the same data."""

from collections.abc import Callable, Iterator
from typing import IO, Any

import polars as pl

from unitrec.files.options import ExportFormat, Kind, Progress, quietly
from unitrec.files.writing import JSON, Page, Schema, write_pages
from unitrec.store import events, items, ratings, state, users
from unitrec.store.database import Store

PAGE = 20_000
_PAGES: dict[Kind, Callable[[Any, int, int], dict[int, Any]]] = {
    "ratings": ratings.page,
    "events": events.page,
    "users": users.page,
    "items": items.page,
}
_SCHEMAS: dict[Kind, Schema] = {
    "ratings": {
        "user": pl.String,
        "item": pl.String,
        "rating": pl.Float64,
        "timestamp": pl.Datetime("us", "UTC"),
    },
    "events": {
        "user": pl.String,
        "item": pl.String,
        "type": pl.String,
        "value": pl.Float64,
        "timestamp": pl.Datetime("us", "UTC"),
    },
    "users": {"user": pl.String, "features": JSON},
    "items": {
        "item": pl.String,
        "title": pl.String,
        "tags": pl.List(pl.String),
        "available": pl.Boolean,
        "attributes": JSON,
    },
}


def export_file(
    store: Store, file: IO[bytes], kind: Kind, format: ExportFormat, progress: Progress = quietly
) -> int:
    """Returns the number of rows. `file` is only ever appended to, so it may be a pipe."""
    with store.read() as tx:
        total: int = getattr(state.read(tx), kind)

        def pages() -> Iterator[Page]:
            after = done = 0
            while page := _PAGES[kind](tx, after, PAGE):
                after, done = max(page), done + len(page)
                yield list(page.values())
                progress("Writing", done, total)

        write_pages(file, format, _SCHEMAS[kind], pages())
    return total
