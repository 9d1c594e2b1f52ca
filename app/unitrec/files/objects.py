"""JSON arrays and JSON Lines, read an object at a time."""

import json
import re
from collections.abc import Iterator
from functools import partial
from typing import IO, TextIO

import polars as pl

from unitrec.errors import InvalidFile
from unitrec.files.table import MAX_ROW, Row, Spool, Table, batched, cell, frame
from unitrec.files.text import opened, read_line

MAX_KEYS = 200
# An array of objects, bare or under a key as in the API's listings.
_ARRAY = re.compile(r'\s*(\{\s*"(?:ratings|users|items|data)"\s*:\s*)?\[\s*(?=[{\[\]])')
_LINES = re.compile(r'\s*\{\s*["}]')
_BETWEEN = re.compile(r"\s*(,\s*|(?=\]))")
_DECODER = json.JSONDecoder()  # not orjson, which rounds integers of over 64 bits


def read_json(file: IO[bytes], encoding: str, spool: Spool[pl.DataFrame]) -> Table | None:
    """None if the text is not JSON. Read at once, since the last object may bring a new key."""
    with opened(file, encoding) as text:
        head = text.read(4096)
    if not (array := _ARRAY.match(head)) and not _LINES.match(head):
        return None
    keys: dict[str, None] = {}
    with opened(file, encoding) as text:
        values = _elements(text, array) if array else _lines(text)
        for rows in batched(_row(at, value, keys) for at, value in values):
            spool.add(frame(rows))
    names = [cell(key) for key in keys]
    if array:
        return Table("json", "record", spool.__iter__, names)
    return Table("jsonl", "line", spool.__iter__, names)


def _row(at: int, value: object, keys: dict[str, None]) -> Row:
    if isinstance(value, Exception):
        return at, [None], f"is not JSON: {getattr(value, 'msg', value)}"
    if not isinstance(value, dict) or not value:
        return at, [None], "must be a JSON object with a key for each field"
    if not value.keys() <= keys.keys():
        keys.update(dict.fromkeys(value))
        if len(keys) > MAX_KEYS:
            raise InvalidFile(f"The objects have over {MAX_KEYS} keys; give one object a row.")
    return at, [cell(value[key]) if key in value else None for key in keys], None


def _lines(text: TextIO) -> Iterator[tuple[int, object]]:
    for at, line in enumerate(iter(partial(read_line, text), ""), 1):
        if not line.isspace():
            try:
                yield at, _DECODER.decode(line)
            except (ValueError, RecursionError) as error:
                yield at, error


def _elements(text: TextIO, opening: re.Match[str]) -> Iterator[tuple[int, object]]:
    text.read(opening.end())
    buffer, position, at, ended = "", 0, 0, False
    while True:
        if not ended and len(buffer) - position < MAX_ROW:
            more = text.read(2 * MAX_ROW)
            buffer, position, ended = buffer[position:] + more, 0, not more
        if buffer.startswith("]", position):
            break
        at += 1
        try:
            value, position = _DECODER.raw_decode(buffer, position)
            if not (between := _BETWEEN.match(buffer, position)):
                raise ValueError("no comma or closing bracket follows it")
        except (ValueError, RecursionError) as error:
            cause = getattr(error, "msg", error)
            raise InvalidFile(f"The JSON array breaks at record {at}: {cause}.") from None
        position = between.end()
        yield at, value
    # What follows may be plain fields of the wrapping object, but no further rows.
    if not re.fullmatch(r"\][^\[{]*\}\s*" if opening[1] else r"\]\s*", buffer[position:]):
        raise InvalidFile(f"The JSON goes on after its array of {at:,} records; keep one array.")
