"""Writing pages of rows as CSV, JSON Lines or Parquet."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import IO, Any

import orjson
import polars as pl
from polars.io.plugins import register_io_source

from unitrec.files.formats.delimited import FORMULA
from unitrec.files.options import ExportFormat

Schema = Mapping[str, Any]  # each column's Polars type
Page = pl.DataFrame | Sequence[Any]  # a frame of the schema, or dictionaries; never empty

JSON = pl.Object  # the type of a column of dictionaries, which is JSON text in a table
_ISO = "%Y-%m-%dT%H:%M:%S%.fZ"


def write_pages(
    file: IO[bytes], format: ExportFormat, schema: Schema, pages: Iterable[Page]
) -> int:
    """Returns the number of rows. `file` is only ever appended to, so it may be a pipe."""
    sizes: list[int] = []

    def counted() -> Iterator[Page]:
        for page in pages:
            sizes.append(len(page))
            yield page

    {"csv": _csv, "jsonl": _jsonl, "parquet": _parquet}[format](file, schema, counted())
    return sum(sizes)


def _flat(schema: Schema) -> dict[str, Any]:
    return {name: pl.String if type_ is JSON else type_ for name, type_ in schema.items()}


def _frame(schema: Schema, page: Page) -> pl.DataFrame:
    if isinstance(page, pl.DataFrame):
        return page
    columns = {
        name: [_json(row[name]) if type_ is JSON else row[name] for row in page]
        for name, type_ in schema.items()
    }
    return pl.DataFrame(columns, _flat(schema))


def _json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"))


def _csv(file: IO[bytes], schema: Schema, pages: Iterable[Page]) -> None:
    file.write(",".join(schema).encode() + b"\n")
    for page in pages:
        frame = _frame(schema, page)
        frame = frame.with_columns(
            pl.Series(column.name, map(_joined, column.to_list()))
            for column in frame.select(pl.col(pl.List(pl.String)))
        )
        guarded = frame.with_columns(pl.col(pl.String).str.replace(f"^({FORMULA})", "'${1}"))
        # Quoted, since a spreadsheet that splits at semicolons would start a cell inside the text.
        style: Any = "non_numeric" if _has_semicolon(guarded) else "necessary"
        text = guarded.write_csv(include_header=False, datetime_format=_ISO, quote_style=style)
        file.write(text.encode())


def _has_semicolon(frame: pl.DataFrame) -> bool:
    return any(frame.select(pl.col(pl.String).str.contains("[;\t]").any()).row(0))


def _joined(tags: list[str]) -> str:
    joined = "|".join(tags)
    return _json(tags) if joined.startswith("[") or any("|" in tag for tag in tags) else joined


def _jsonl(file: IO[bytes], schema: Schema, pages: Iterable[Page]) -> None:
    for page in pages:
        if isinstance(page, pl.DataFrame):
            dated = page.with_columns(pl.col(pl.Datetime).dt.to_string(_ISO))
            file.write(dated.write_ndjson().encode())
        else:
            file.write(b"".join(orjson.dumps({n: row[n] for n in schema}) + b"\n" for row in page))


def _parquet(file: IO[bytes], schema: Schema, pages: Iterable[Page]) -> None:
    frames = (_frame(schema, page) for page in pages)
    register_io_source(lambda *_: frames, schema=_flat(schema)).sink_parquet(file)
