"""Ratings and events in time order."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from unitrec.tensor.arrays import Floats, Ints
from unitrec.tensor.blocks import Block

RATING = 0  # the type key of a rating. Those of events are from 1 to `UNKNOWN_TYPE`
UNKNOWN_TYPE = 127  # a visitor's type that no stored event has


class Timeline(NamedTuple):
    """One user's latest ratings and events, ordered by time, then by item, then by type.

    Rows with one time are a moment, and their order means nothing. Reserved types are left out.
    """

    items: Ints
    types: Ints
    values: Floats  # a rating as it was given, before any shift; an event's in its type's unit
    times: Ints  # Unix microseconds

    @classmethod
    def of(cls, items: Ints, types: Ints, values: Floats, times: Ints) -> Self:
        """From rows in any order."""
        order = np.lexsort((types, items, times))
        return cls(items[order], types[order], values[order], times[order])


NO_TIMELINE = Timeline(
    np.empty(0, np.int32), np.empty(0, np.int8), np.empty(0), np.empty(0, np.int64)
)


@dataclass(frozen=True, eq=False)
class TimelineBlock(Block):
    """The timelines of consecutive users, one after the other. `columns` holds the items."""

    types: Ints  # (entries,) int8
    times: Ints  # (entries,) int64

    @classmethod
    def of(cls, users: Ints, rows: Timeline) -> Self:
        """From everybody's rows, in any order."""
        order = np.lexsort((rows.types, rows.items, rows.times, users))
        return cls(
            np.r_[0, np.bincount(users).cumsum()].astype(np.int32),
            rows.items[order].astype(np.int32),
            rows.values[order].astype(np.float64),
            rows.types[order].astype(np.int8),
            rows.times[order].astype(np.int64),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return TimelineBlock, (self.indptr, self.columns, self.values, self.types, self.times)
