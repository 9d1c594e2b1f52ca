"""How alike two items are: whether the same users rate them, and the same users like them."""

import numpy as np

from unitrec.models.personal.beliefs import RANK, Beliefs
from unitrec.tensor.arrays import Floats, Ints

INTEREST_SHARE = 2 / 3
DOUBT = 5  # the support at which an item's similarities are halved


class Similarity:
    """A mean of two cosines, shrunk for items whose few raters could agree by chance."""

    def __init__(self, interests: Floats, tastes: Beliefs, support: Ints) -> None:
        trust = support / (support + DOUBT)
        factors = tastes.means[:, :RANK]
        # With the variances in the length, a taste that is mostly a guess resembles nothing.
        squares = np.vecdot(factors, factors) + tastes.variances[:, :RANK].sum(axis=1)
        self._spaces = [
            (interests, _scales(INTEREST_SHARE, trust, np.vecdot(interests, interests))),
            (np.asfortranarray(factors), _scales(1 - INTEREST_SHARE, trust, squares)),
        ]

    def to(self, item: int) -> Floats:
        """(items,), from -1 to 1, and 0 without ratings."""
        interest, taste = (
            vectors @ (vectors[item] * scales[item]) * scales for vectors, scales in self._spaces
        )
        both: Floats = interest + taste
        return both


def _scales(share: float, trust: Floats, squares: Floats) -> Floats:
    scales: Floats = trust * np.sqrt(share / (squares + 1e-30))
    return scales.astype(np.float32)
