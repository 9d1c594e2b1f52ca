"""What a model learns from. Users and items are small integer keys here, never ids."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from unitrec.models.timeline import NO_TIMELINE, Timeline
from unitrec.records import Item, Scale
from unitrec.tensor.arrays import Floats, Ints
from unitrec.tensor.blocks import Block, Blocks, LocalBlocks

UNKNOWN = np.iinfo(np.int32).max  # the key of an item that is not stored

Features = Mapping[str, str]


class History(NamedTuple):
    """All that is known of one user."""

    items: Ints  # ascending: those that the user has rated
    values: Floats  # as rated, before any shift
    features: Features
    timeline: Timeline = NO_TIMELINE  # only for a model that learns from events


NOBODY = History(np.empty(0, np.int32), np.empty(0), {})


@dataclass(frozen=True, eq=False)
class Dataset:
    """Feedback with a row for each user key and a column for each item key.

    Any key may be without feedback, and the last item key always is. So `take(keys, mode="clip")`
    on a fit's item array treats an item that is unknown, or newer than the fit, as unrated.

    A model that learns from events gets `TimelineBlock`s, which hold the ratings too. Any other
    gets the ratings alone, with each user's items ascending.
    """

    blocks: Blocks  # values as given, before any shift
    n_items: int
    shift: float = 0.0
    features: Mapping[int, Features] = field(default_factory=dict)  # of the users who have any
    scale: Scale | None = None  # where one is declared
    catalogue: Mapping[int, Item] = field(default_factory=dict)  # for a model that reads words

    @classmethod
    def from_arrays(
        cls,
        users: Ints,
        items: Ints,
        values: Floats,
        shift: float = 0.0,
        features: Mapping[int, Features] | None = None,
        scale: Scale | None = None,
    ) -> Self:
        """From ratings in any order, one for each pair."""
        shape = (int(users.max(initial=0)) + 1, int(items.max(initial=0)) + 2)
        keys = (users.astype(np.int32), items.astype(np.int32))
        rows = sparse.csr_array((values.astype(np.float64), keys), shape=shape)
        block = Block(rows.indptr, rows.indices, rows.data)
        return cls(LocalBlocks([block]), shape[1], shift, features or {}, scale)

    def matrix(self) -> sparse.csr_array:
        """A copy of the shifted ratings as one users × items matrix."""
        return sparse.vstack(list(self.blocks.map(_shifted, self.n_items, self.shift)), "csr")

    def rating_range(self) -> tuple[float, float]:
        lows, highs = zip(*self.blocks.map(_rating_range), strict=True)
        return min(lows), max(highs)


def _shifted(block: Block, n_items: int, shift: float) -> sparse.csr_array:
    shape = (len(block.indptr) - 1, n_items)
    return sparse.csr_array((block.values + shift, block.columns, block.indptr), shape=shape)


def _rating_range(block: Block) -> tuple[float, float]:
    return float(block.values.min(initial=np.inf)), float(block.values.max(initial=-np.inf))
