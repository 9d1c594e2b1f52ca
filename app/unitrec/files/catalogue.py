"""Putting users and items together from the values in their rows."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import polars as pl

from unitrec.files.columns import ATTRIBUTE
from unitrec.files.lists import Cells
from unitrec.files.options import Kind
from unitrec.files.parts import Batch
from unitrec.records import MAX_ATTRIBUTES, MAX_FEATURES

Record = dict[str, Any]

_SURVEYED = 2**22  # characters of a column's distinct texts, which bounds the memory
_NESTED = {"users": ("features", MAX_FEATURES), "items": ("attributes", MAX_ATTRIBUTES)}


class Records:
    """Looks through the file first, for the ids that repeat and the `cells` of some columns."""

    def __init__(self, kind: Kind, batches: Iterable[Batch], warnings: list[str]) -> None:
        self._id = kind.removesuffix("s")
        self.nested, self._most = _NESTED[kind]
        self.cells: dict[str, Cells] = {}
        pieces = [pl.Series(dtype=pl.String)]
        for batch in batches:
            for field, texts in batch.texts.items():
                if field == self._id:
                    pieces.append(texts.filter(texts != "").str.normalize("NFC"))
                elif sum(map(len, cells := self.cells.setdefault(field, Counter()))) < _SURVEYED:
                    cells.update(texts.filter(texts != "").to_list())
        ids = pl.concat(pieces)
        repeated = ids.filter(ids.is_duplicated()).unique(maintain_order=True).to_list()
        self._earlier: dict[str, Record] = {id_: {} for id_ in repeated}
        if ids.tail(1).str.contains(r"(?i)^((grand )?totals?|sum):?$").any():
            warnings.append(f"The last row, {ids[-1]!r}, may be a row of totals.")
        if repeated:
            warnings.append(
                f"Some ids, such as {repeated[0]!r}, have several rows; "
                "for each field, the last cell that is not empty wins."
            )

    def of(self, values: dict[str, Any]) -> Record:
        """From the values of a good row, by field. Raises `ValueError` past a limit."""
        record: Record = {}
        for field, value in values.items():
            if field == self.nested:
                record[field] = value | record.get(field, {})
            elif field.startswith(ATTRIBUTE) or (self._id == "user" != field):
                name = field.removeprefix(ATTRIBUTE) if self._id == "item" else field
                record.setdefault(self.nested, {}).update({} if value is None else {name: value})
            elif field != "available" or value is not None:
                record[field] = value
        earlier = self._earlier.get(record[self._id])
        record = record if earlier is None else _merged(earlier, record)
        if len(record.get(self.nested, ())) > self._most:
            raise ValueError(f"has more than {self._most} names")
        if earlier is not None:
            self._earlier[record[self._id]] = record
        return record


def _merged(earlier: Record, later: Record) -> Record:
    """A shop writes a product's fields on its first row, and leaves them blank on its variants'."""
    merged = later | earlier
    for field, value in later.items():
        if isinstance(value, dict):
            merged[field] = earlier.get(field, {}) | value
        elif value not in (None, []):
            merged[field] = value
    return merged
