"""Rows as callers hold them: tuples, named tuples, mappings, and pandas or Polars frames."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import is_dataclass
from functools import lru_cache
from typing import Any

Rows = Iterable[Any]

_INDEX = "Index"  # what pandas' `itertuples` puts first
_TIME = re.compile(r"t|ts|when|(date|event_?)?time|.*(timestamp|date|_at)")


def objects(rows: Rows, required: str, optional: str = "") -> Iterator[Any]:
    """Each row as a mapping of these space-separated fields. Other columns are left out."""
    needed, fields = len(required.split()), (*required.split(), *optional.split())
    for columns, row in _with_columns(rows):
        if columns is not None:
            places = _places(columns, fields, needed)
            yield {name: row[at] for name, at in places.items() if not _is_missing(row[at])}
        elif isinstance(row, Mapping):
            yield row
        elif is_dataclass(row):
            yield vars(row)
        elif isinstance(row, str) or len(row) > len(fields):
            raise TypeError(f"A row is a mapping or a tuple ({', '.join(fields)}), not {row!r}.")
        else:
            yield dict(zip(fields, row, strict=False))


def records(rows: Rows, id_field: str) -> Iterator[Any]:
    """Users or items with all their columns, so that the service names any that it lacks."""
    for columns, row in _with_columns(rows):
        if columns is None:
            yield row
        else:
            names = (id_field if _field(column) == id_field else column for column in columns)
            cells = zip(names, row, strict=True)
            yield {name: cell for name, cell in cells if name != _INDEX and not _is_missing(cell)}


def is_frame(rows: object) -> bool:
    return hasattr(rows, "columns") and hasattr(rows, "shape")


def _with_columns(rows: Any) -> Iterator[tuple[tuple[str, ...] | None, Any]]:
    if not is_frame(rows):
        return ((getattr(row, "_fields", None), row) for row in rows)
    if hasattr(rows, "iter_rows"):
        tuples = rows.iter_rows()
    else:  # an index with a name is a column that pandas has set aside
        rows = rows.reset_index(drop=not any(rows.index.names))
        tuples = rows.itertuples(index=False, name=None)
    columns = tuple(map(str, rows.columns))
    return ((columns, row) for row in tuples)


@lru_cache(64)
def _places(columns: tuple[str, ...], fields: tuple[str, ...], needed: int) -> dict[str, int]:
    """By name. Required fields that no column names take the other columns in order."""
    places = {name: columns.index(name) for name in fields if name in columns}
    for at, column in enumerate(columns):
        if _field(column) in fields:
            places.setdefault(_field(column), at)
    unnamed = [name for name in fields if name not in places]
    if not (missing := [name for name in fields[:needed] if name in unnamed]):
        return places
    spare = [at for at in range(len(columns)) if at not in places.values()]
    if columns[0] == _INDEX and len(spare) > len(missing):
        del spare[0]
    # Optional fields go by position too, where no name speaks against the usual order.
    first = int(columns[0] == _INDEX and 0 not in spare)
    in_order = all(at - first == fields.index(name) for name, at in places.items())
    if not len(missing) <= len(spare) <= len(unnamed if in_order else missing):
        raise TypeError(f"Name the columns {', '.join(fields)}; these are {', '.join(columns)}.")
    return places | dict(zip(unnamed, spare, strict=False))


def _field(column: str) -> str:
    """`userId` and `user_id` name the user."""
    return "timestamp" if _TIME.fullmatch(column.lower()) else re.sub("_?id$", "", column.lower())


def _is_missing(cell: object) -> bool:
    is_nan = isinstance(cell, float) and cell != cell
    return cell is None or is_nan or type(cell).__name__ in ("NAType", "NaTType")
