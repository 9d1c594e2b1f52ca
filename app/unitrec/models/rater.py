"""One user under one fit: the predictions and lists that serving and evaluation both give."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from unitrec.models.base import Fit, Ranked
from unitrec.models.dataset import History
from unitrec.models.keys import among
from unitrec.records import Scale, Source
from unitrec.tensor.arrays import Floats, Ints


class Predictions(NamedTuple):
    raw: Floats
    sources: list[Source]


class Rater:
    __slots__ = ("fit", "history", "profile", "source")

    def __init__(self, fit: Fit[Any], history: History) -> None:
        self.fit = fit
        self.history = history
        self.profile = fit.fold_in(history)
        self.source: Source = "item_only"  # what the user's lists rest on
        if len(history.items):
            self.source = "model" if fit.support_of(history.items).any() else "unlinked"

    def predict(self, items: Ints) -> Predictions:
        """Algorithm 2: known entries are kept and the others are scored."""
        raw = self.fit.score(self.profile, items)
        support = self.fit.support_of(items).tolist()
        rated = self.history.items
        if not len(rated):
            return Predictions(raw, ["item_only" if count else "global" for count in support])
        linked = self.fit.linked(self.profile, items).tolist()
        sources: list[Source] = [
            "model" if link else "unlinked" if count else "user_only"
            for link, count in zip(linked, support, strict=True)
        ]
        for at in among(items, rated).nonzero()[0]:
            raw[at], sources[at] = self.history.values[rated.searchsorted(items[at])], "observed"
        return Predictions(raw, sources)

    def recommend(
        self,
        shelves: Sequence[Ints],
        count: int,
        min_support: int | None = None,
        exclude: Ints | None = None,
        include_rated: bool = False,
    ) -> Ranked:
        """The best items on shelves that came from `fit.shelve(…, min_support)`."""
        skip = self.history.items[:0] if include_rated else self.history.items
        if exclude is not None:
            skip = np.union1d(skip, exclude)
        return self.fit.top(self.profile, shelves, skip, count, min_support)


def clamp(raw: Floats, fit: Fit[Any], scale: Scale | None) -> Floats:
    """Ratings from raw values: within the scale or, with none, the range that was fitted."""
    low, high = (scale.min, scale.max) if scale else (fit.low, fit.high)
    return np.maximum(np.minimum(raw, high), low)
