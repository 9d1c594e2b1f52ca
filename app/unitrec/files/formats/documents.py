"""JSON that is one object, with the rows somewhere inside it."""

from collections.abc import Iterator
from typing import Any

from unitrec.files.mapping.spellings import known, plain
from unitrec.files.options import Kind

# Where APIs put their rows.
WRAPPERS = "ratings events users items data results records rows products reviews customers"


def unfolded(document: dict[str, Any], kind: Kind) -> Iterator[object] | None:
    """The rows of an API's reply or of a pandas frame. None if the object is itself a row."""
    if isinstance(document.get("columns"), list) and _all(document.get("data"), list):
        return (_named(document["columns"], row) for row in document["data"])
    wrapped = [document[key] for key in WRAPPERS.split() if _all(document.get(key) or None, dict)]
    if len(wrapped) == 1:
        return (row for row in wrapped[0])
    columns = list(document.values())
    if _all(columns, list) and len(set(map(len, columns))) == 1:
        return (_named(list(document), row) for row in zip(*columns, strict=True))
    if not columns or not _all(columns, dict):
        return None
    # By column or by row. The index becomes a column with no name, as in pandas' CSV.
    if known(kind).isdisjoint(map(plain, document)) and not all(map(str.isdecimal, columns[0])):
        return ({"": index} | row for index, row in document.items())
    indices = dict.fromkeys(index for column in columns for index in column)
    return (
        {"": index} | {name: column[index] for name, column in document.items() if index in column}
        for index in indices
    )


def _all(values: object, type_: type) -> bool:
    return isinstance(values, list) and all(isinstance(value, type_) for value in values)


def _named(names: list[object], row: Any) -> object:
    if len(row) != len(names):
        return ValueError(f"it has {len(row)} values for {len(names)} columns")
    return dict(zip(map(str, names), row, strict=True))
