"""How alike items are: to one item, to a user's items, and which of those speak for another."""

from typing import NamedTuple

import numpy as np

from unitrec.models.next.signals import TABLES, Signals
from unitrec.models.next.views import Views
from unitrec.tensor.arrays import Floats, Ints

LEANED_ON = 128  # of a user's items
TASTE, WORDS = 4.0, 4.0  # their weights in the appeal, beside the log of an item's share
DOUBT = 3  # the support at which feedback says half as much of an item as it can


class Leaning(NamedTuple):
    items: Ints
    shares: Floats


def leaning_of(views: Views) -> Leaning:
    shares = views.emphasis
    if len(shares) <= LEANED_ON:
        return Leaning(views.items.astype(np.int32), shares)
    at = shares.argpartition(-LEANED_ON)[-LEANED_ON:]
    return Leaning(views.items.take(at).astype(np.int32), shares.take(at))


def appeal(signals: Signals, leaning: Leaning, items: Ints) -> Floats:
    """A score for any items, each of which is the same whatever the others."""
    scores = signals.item_priors.take(items, mode="clip")
    if not len(leaning.items):
        return scores
    shares = np.sqrt(leaning.shares)
    shares /= shares.sum()
    taste = shares @ signals.item_tastes[leaning.items]
    taste *= TASTE / (np.linalg.norm(taste) + 0.05)
    scores += np.vecdot(signals.item_tastes.take(items, axis=0, mode="clip"), taste)
    scores += WORDS * np.sqrt(
        signals.words.cosines(leaning.items, shares / np.linalg.norm(shares), items)
    )
    return scores


def similarity(signals: Signals, item: int) -> Floats:
    """(items,) from 0 to 1. Words count the more, the less feedback either item has."""
    lengths, linked, weights = signals.links(np.array([item]))
    counted = lengths[: TABLES.index("words")].sum()
    links = np.bincount(linked[:counted], weights[:counted], len(signals.support))
    tastes = np.maximum(signals.item_tastes @ signals.item_tastes[item], 0)
    trust = signals.support / (signals.support + DOUBT)
    feedback = 0.7 * np.sqrt(links / (links.max() + 1e-9)) + 0.3 * trust * tastes
    share = 0.75 * np.sqrt(trust * trust[item])
    scores: Floats = share * feedback + (1 - share) * np.minimum(signals.words.to(item), 1)
    return scores


def reasons(signals: Signals, views: Views, items: Ints) -> list[Ints]:
    """For each item, up to three of the user's own that are linked to it most strongly."""
    own, shares = leaning_of(views)
    lengths, linked, weights = signals.links(own)
    sources, tables = np.divmod(np.arange(len(lengths)).repeat(lengths), len(TABLES))
    weights = weights * np.where(tables == TABLES.index("words"), 0.1, 1)
    found = []
    for item in items.tolist():
        at = (linked == item).nonzero()[0]
        tastes = signals.item_tastes[own] @ signals.item_tastes.take(item, axis=0, mode="clip")
        ties = np.bincount(sources[at], weights[at], len(own)) + 0.02 * np.maximum(tastes - 0.3, 0)
        ties *= np.sqrt(shares) * (own != item)
        first = np.lexsort((own, -ties))[:3]
        found.append(own[first[ties[first] > 0]])
    return found
