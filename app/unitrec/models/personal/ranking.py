"""From interest and taste to a list."""

from collections.abc import Sequence

import numpy as np

from unitrec.models.base import Ranked
from unitrec.tensor.arrays import Floats, Ints

_MAX_LIKING = 30.0


def relevance(interest: Floats, popularity: Floats, liking: Floats) -> Floats:
    """(max(interest, 0) + popularity) · exp(liking). It overwrites `interest` and `liking`."""
    np.maximum(interest, 0, out=interest)
    interest += popularity
    interest *= np.exp(np.minimum(liking, _MAX_LIKING, out=liking), out=liking)
    return interest


def merged(shelves: Sequence[Ints]) -> Ints:
    if len(shelves) == 1:
        return shelves[0]
    keys = np.sort(np.concatenate([np.empty(0, np.int32), *shelves]))
    return keys[np.diff(keys, prepend=-1) > 0]


def best(items: Ints, scores: Floats, skip: Ints, count: int) -> Ranked:
    """The best of the ascending `items`, with ties to the lower key. It overwrites `scores`."""
    if not len(items) or not count:
        return Ranked(items[:0], np.empty(0))
    at = items.searchsorted(skip)
    skipped = at[items.take(at, mode="clip") == skip]
    scores[skipped] = -np.inf
    rest = max(len(items) - count, 0)
    least = max(np.partition(scores, rest)[rest], np.finfo(np.float32).min)
    leaders = (scores >= least).nonzero()[0]
    leaders = leaders[(-scores[leaders]).argsort(kind="stable")[:count]]
    return Ranked(items[leaders], scores[leaders].astype(np.float64))
