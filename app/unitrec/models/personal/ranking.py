"""From interest and taste to a list."""

import numpy as np

from unitrec.models.base import Ranked
from unitrec.models.shelves import Shelf
from unitrec.tensor.arrays import Floats, Ints

HEAD_START = 5.0  # the ratings' worth of popularity that every user begins with
_MAX_LIKING = 30.0
_MAX_SHORTLIST = 256
_LOWEST = float(np.finfo(np.float32).min)


def relevance(interest: Floats, popularity: Floats, liking: Floats) -> Floats:
    """(max(interest, 0) + popularity) · exp(liking). It overwrites `interest` and `liking`."""
    np.maximum(interest, 0, out=interest)
    interest += popularity
    interest *= np.exp(np.minimum(liking, _MAX_LIKING, out=liking), out=liking)
    return interest


def shares(counts: float | Floats, typical_count: float) -> tuple[Floats, Floats]:
    """The shares of the popularity weight and of the taste weight that apply at these counts.

    Interest grows with a user's ratings, so popularity must too, or it would drown a few. And the
    taste of somebody with few is little more than everybody's.
    """
    popularity = np.asarray((counts + HEAD_START) / (typical_count + HEAD_START), np.float32)
    return popularity, (1 + np.minimum(popularity, 1)) / 2


def best(items: Ints, scores: Floats, skip: Ints, count: int) -> Ranked:
    """The best of the ascending `items`, with ties to the lower key. It overwrites `scores`."""
    if not len(items) or not count:
        return Ranked(items[:0], np.empty(0))
    at = items.searchsorted(skip)
    scores[at[items.take(at, mode="clip") == skip]] = -np.inf
    leaders = _leaders(scores, count)
    return Ranked(items[leaders], scores[leaders].astype(np.float64))


def shortlist(scores: Floats, skipped: int) -> Ranked:
    """The head of the whole catalogue's order: a few pages, once `skipped` items are left out."""
    keys = _leaders(scores, min(skipped + 40, _MAX_SHORTLIST))
    return Ranked(keys.astype(np.int32), scores[keys].astype(np.float64))


def best_shortlisted(head: Ranked, shelf: Shelf, skip: Ints, count: int) -> Ranked | None:
    """What `best` would give, or None if the shortlist holds too few of the items."""
    assert head.relevance is not None
    at = shelf.offers(head.items, skip).nonzero()[0][:count]
    return Ranked(head.items[at], head.relevance[at]) if len(at) == count else None


def _leaders(scores: Floats, count: int) -> Ints:
    """The places of the best finite scores, best first."""
    places = (scores >= _threshold(scores, count)).nonzero()[0]
    return places[(-scores[places]).argsort(kind="stable")[:count]]


def _threshold(scores: Floats, count: int) -> float:
    """A finite score that the best `count` reach and few others do.

    Among very many, the maxima of some groups give one several times sooner than all the scores.
    """
    groups = 8 * count + 128
    if len(scores) >= 8 * groups:
        scores = scores[: len(scores) // groups * groups].reshape(-1, groups).max(axis=0)
    place = max(len(scores) - count, 0)
    return max(float(np.partition(scores, place)[place]), _LOWEST)
