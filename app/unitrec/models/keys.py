"""Set operations on ascending arrays of keys, cheap enough to run in every query."""

import numpy as np

from unitrec.tensor.arrays import Bools, Ints


def among(keys: Ints, ascending: Ints) -> Bools:
    if not len(ascending):
        return np.zeros(len(keys), bool)
    found: Bools = ascending.take(ascending.searchsorted(keys), mode="clip") == keys
    return found


def first_not_in(keys: Ints, ascending: Ints, count: int) -> Ints:
    """The first `count` keys that are not in `ascending`, without reading the rest."""
    for reach in (2 * count + 32, count + len(ascending)):
        head = keys[:reach]
        head = head[~among(head, ascending)]
        if len(head) >= count:
            break
    return head[:count]
