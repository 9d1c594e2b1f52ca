"""The four settings of the relevance, chosen by how well they rank ratings that are held out."""

from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from unitrec.models.personal.beliefs import RANK
from unitrec.models.personal.interest import decompose
from unitrec.models.personal.ranking import relevance
from unitrec.models.personal.ratios import column_counts, row_counts, unit_free, with_values
from unitrec.models.personal.taste import learn_taste
from unitrec.tensor.arrays import Bools, Floats, Ints

MIN_USERS, MAX_USERS = 30, 3000
MAX_ITEMS = 3000
PASSES = 3
_DISCOUNTS = 1 / np.log2(np.arange(10) + 2)


class Settings(NamedTuple):
    taste: float = 0.5  # how much the predicted rating counts
    popularity: float = 0.1  # how much an item's support counts
    ridge: float = 2.0  # higher leaves the weaker patterns of interest less say
    damping: float = 100.0  # higher leaves the rarely rated items less say


CHOICES = {
    "taste": (0.125, 0.25, 0.5, 1.0, 2.0, 4.0),
    "popularity": (0.1, 0.3, 1.0, 10.0),  # less fails the newcomers, whom no split holds
    "ridge": (0.5, 2.0, 8.0, 32.0),
    "damping": (20.0, 100.0, 500.0),
}


def choose(ratios: sparse.csr_array) -> Settings:
    """Try one setting at a time, and change it only for a gain of two standard errors."""
    kept, liked = _split(ratios)
    settings = Settings()
    if np.count_nonzero(row_counts(liked)) < MIN_USERS:
        return settings
    gains = cache(_Trial(kept, liked).gains)
    for name in [*CHOICES, "taste"]:
        options = [settings._replace(**{name: value}) for value in CHOICES[name]]
        leader = max(options, key=lambda option: gains(option).mean())
        lead = gains(leader) - gains(settings)
        if lead.mean() > 2 * lead.std() / np.sqrt(len(lead)):
            settings = leader
    return settings


def _split(ratios: sparse.csr_array) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Hold out a fifth of some users' ratings. Those at or above the user's mean are liked."""
    rng = np.random.default_rng(0)
    counts = row_counts(ratios)
    held = rng.random(ratios.nnz, np.float32) < 0.2
    starts = ratios.indptr[:-1]
    able = np.logical_or.reduceat(held & (ratios.data >= 1), starts)
    able &= np.logical_or.reduceat(~held & (ratios.data > 0), starts)
    able[rng.permutation(np.flatnonzero(able))[MAX_USERS:]] = False
    held &= able.repeat(counts)
    kept = _select(ratios, ~held)
    # The means are taken afresh, or they would give away what was held out.
    kept = with_values(kept, unit_free(kept.data, row_counts(kept))[0])
    return kept, _select(ratios, held & (ratios.data >= 1))


def _select(rows: sparse.csr_array, wanted: Bools) -> sparse.csr_array:
    starts = np.zeros_like(rows.indptr)
    starts[1:] = np.add.reduceat(wanted, rows.indptr[:-1], dtype=starts.dtype).cumsum()
    return sparse.csr_array((rows.data[wanted], rows.indices[wanted], starts), shape=rows.shape)


class _Trial:
    """A fit without the held-out ratings. It ranks the most rated items for their users."""

    def __init__(self, kept: sparse.csr_array, liked: sparse.csr_array) -> None:
        users = np.flatnonzero(row_counts(liked))
        self.users = kept.shape[0]
        self.support = column_counts(kept)
        self.items: Ints = np.argsort(-self.support, kind="stable")[:MAX_ITEMS]
        self.rows, self.liked = kept[users], liked[users][:, self.items]
        self.ideal = _DISCOUNTS.cumsum().take(row_counts(liked)[users] - 1, mode="clip")
        self.spectrum = lru_cache(2)(partial(decompose, kept))
        interest = self.spectrum(Settings().damping).interest(Settings().ridge)
        user_traits = interest.user_traits(kept)
        taste = learn_taste(kept, interest, user_traits, PASSES)
        self.tastes = taste.place_all(self.rows, user_traits[users])
        self.tastes[:, RANK] = 1
        self.item_tastes = taste.items.means[self.items]

    def gains(self, settings: Settings) -> Floats:
        """Each user's nDCG@10."""
        interest = self.spectrum(settings.damping).interest(settings.ridge)
        popularity = settings.popularity * interest.popularity(self.support, self.users)[self.items]
        interests = interest.weighted(self.rows) @ interest.factors
        factors, rated = interest.factors[self.items], self.rows[:, self.items]
        gains = []
        for start in range(0, len(interests), 256):
            at = slice(start, start + 256)
            liking = settings.taste * self.tastes[at] @ self.item_tastes.T
            scores = relevance(interests[at] @ factors.T, popularity, liking)
            scores[rated[at].tocoo().coords] = -1
            gains.append(_discounted(scores, self.liked[at]))
        shares: Floats = np.concatenate(gains) / self.ideal
        return shares


def _discounted(scores: Floats, liked: sparse.csr_array) -> Floats:
    """Each row's discounted count of liked items in its top ten. A tie counts against the item."""
    rest = max(scores.shape[1] - len(_DISCOUNTS) - 1, 0)
    leaders = np.partition(scores, rest)[:, rest:]
    users, items = liked.tocoo().coords
    places = (leaders[users] >= scores[users, items, None]).sum(axis=1) - 1
    gains = np.append(_DISCOUNTS, 0)[places]
    return np.asarray(np.bincount(users, gains, len(scores)), np.float64)
