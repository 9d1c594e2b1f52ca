"""Exporting: one snapshot, a page at a time, in forms that import to the same data."""

import json
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any

import orjson
import polars as pl
from polars.io.plugins import register_io_source

from unitrec.files.delimited import FORMULA
from unitrec.files.options import ExportFormat, Kind, Progress, quietly
from unitrec.store import items, ratings, state, users
from unitrec.store.database import Store

PAGE = 20_000
_ISO = "%Y-%m-%dT%H:%M:%S%.fZ"
_PAGES: dict[Kind, Callable[[Any, int, int], dict[int, Any]]] = {
    "ratings": ratings.page,
    "users": users.page,
    "items": items.page,
}
_SCHEMAS: dict[Kind, dict[str, Any]] = {
    "ratings": {
        "user": pl.String,
        "item": pl.String,
        "rating": pl.Float64,
        "timestamp": pl.Datetime("us", "UTC"),
    },
    "users": {"user": pl.String, "features": pl.String},
    "items": {
        "item": pl.String,
        "title": pl.String,
        "tags": pl.List(pl.String),
        "available": pl.Boolean,
    },
}


def export_file(
    store: Store, file: IO[bytes], kind: Kind, format: ExportFormat, progress: Progress = quietly
) -> int:
    """Returns the number of rows. `file` is only ever appended to, so it may be a pipe."""
    with store.read() as tx:
        total: int = getattr(state.read(tx), kind)

        def pages() -> Iterator[list[Any]]:
            after = done = 0
            while page := _PAGES[kind](tx, after, PAGE):
                after, done = max(page), done + len(page)
                yield list(page.values())
                progress("Writing", done, total)

        {"csv": _csv, "jsonl": _jsonl, "parquet": _parquet}[format](file, kind, pages())
    return total


def _frame(kind: Kind, page: list[Any]) -> pl.DataFrame:
    if kind == "ratings":
        return pl.DataFrame(list(zip(*page, strict=True)), _SCHEMAS[kind], orient="col")
    if kind == "users":
        page = [user | {"features": _json(user["features"])} for user in page]
    return pl.DataFrame(page, _SCHEMAS[kind])


def _json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"))


def _csv(file: IO[bytes], kind: Kind, pages: Iterable[list[Any]]) -> None:
    file.write(",".join(_SCHEMAS[kind]).encode() + b"\n")
    for page in pages:
        frame = _frame(kind, page)
        if kind == "items":
            frame = frame.with_columns(tags=pl.Series([_tags(item["tags"]) for item in page]))
        guarded = frame.with_columns(pl.col(pl.String).str.replace(f"^({FORMULA})", "'${1}"))
        # Quoted, since a spreadsheet that splits at semicolons would start a cell inside the text.
        style: Any = "non_numeric" if _has_semicolon(guarded) else "necessary"
        text = guarded.write_csv(include_header=False, datetime_format=_ISO, quote_style=style)
        file.write(text.encode())


def _has_semicolon(frame: pl.DataFrame) -> bool:
    return any(frame.select(pl.col(pl.String).str.contains("[;\t]").any()).row(0))


def _tags(tags: list[str]) -> str:
    joined = "|".join(tags)
    return _json(tags) if joined.startswith("[") or any("|" in tag for tag in tags) else joined


def _jsonl(file: IO[bytes], kind: Kind, pages: Iterable[list[Any]]) -> None:
    for page in pages:
        if kind == "ratings":
            frame = _frame(kind, page).with_columns(pl.col("timestamp").dt.to_string(_ISO))
            file.write(frame.write_ndjson().encode())
        else:
            file.write(b"".join(orjson.dumps(record) + b"\n" for record in page))


def _parquet(file: IO[bytes], kind: Kind, pages: Iterable[list[Any]]) -> None:
    frames = (_frame(kind, page) for page in pages)
    register_io_source(lambda *_: frames, schema=_SCHEMAS[kind]).sink_parquet(file)
