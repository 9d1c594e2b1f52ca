"""Lists of items: recommendations and similar items."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from unitrec import replies
from unitrec.models.base import Explains, Predicts, Relates
from unitrec.models.dataset import Features, History
from unitrec.models.rater import Rater, clamp
from unitrec.models.shelves import Shelf
from unitrec.serving.catalogue import Catalogue, Tag
from unitrec.serving.served import Served, Slot
from unitrec.serving.service import Service
from unitrec.tensor.arrays import Ints


class Filters(Protocol):
    n: int
    offset: int
    tag: list[str]
    exclude: list[str]
    min_support: int | None


class Options(Filters, Protocol):
    include_rated: bool
    explain: bool


class Visitor:
    """Somebody who is not stored, known by what the request says."""

    def __init__(self, ratings: Mapping[str, float], features: Features) -> None:
        self._ratings, self._features = ratings, features

    def history(self, catalogue: Catalogue) -> History:
        items, values = catalogue.keys(self._ratings), np.fromiter(self._ratings.values(), float)
        order = items.argsort(kind="stable")
        return History(items[order], values[order], self._features)


async def recommend(
    service: Service,
    slot: Slot,
    whom: str | Visitor,
    options: Options,
    candidates: list[str] | None = None,
) -> replies.Recommendations:
    served, catalogue = slot.for_lists(), service.catalogue
    user = whom if isinstance(whom, str) else None
    if served is None:
        return replies.Recommendations(slot.model, None, user, "global", [])
    if isinstance(whom, str):
        rater = served.rater(await service.users.get(whom))
    else:
        rater = Rater(served.fit, whom.history(catalogue))
    ranked = rater.fit.top(
        rater.profile,
        _shelf(catalogue, served, options, candidates),
        np.union1d(rater.known(options.include_rated), catalogue.keys(options.exclude)),
        options.offset + options.n,
        options.min_support,
    )
    keys = ranked.items[options.offset :]
    rows = _rows(service, rater, keys)
    if ranked.relevance is not None:
        for row, relevance in zip(rows, ranked.relevance[options.offset :].tolist(), strict=True):
            row["relevance"] = relevance
    if options.explain and isinstance(served.fit, Explains):
        reasons = served.fit.because(rater.profile, rater.history, keys)
        for row, rated in zip(rows, reasons, strict=True):
            row["because"] = _reasons(catalogue, rater.history, rated)
    return replies.Recommendations(slot.model, served.stamp.version, user, rater.source, rows)


def similar(service: Service, slot: Slot, item: str, filters: Filters) -> replies.Similar:
    served, catalogue = slot.for_lists(), service.catalogue
    if served is None:
        return replies.Similar(slot.model, None, item, [])
    assert isinstance(served.fit, Relates)
    keys, similarities = served.fit.similar(
        catalogue.key(item),
        _shelf(catalogue, served, filters),
        np.unique(catalogue.keys(filters.exclude)),
        filters.offset + filters.n,
    )
    assert similarities is not None
    rows = [
        replies.SimilarItem(catalogue.items[key]["item"], catalogue.items[key]["title"], value)
        for key, value in list(zip(keys.tolist(), similarities.tolist(), strict=True))[
            filters.offset :
        ]
    ]
    return replies.Similar(slot.model, served.stamp.version, item, rows)


def _shelf(
    catalogue: Catalogue, served: Served, filters: Filters, candidates: list[str] | None = None
) -> Shelf:
    tags: set[Tag] = {*filters.tag} or {None}
    keys = np.concatenate([catalogue.listable(tag) for tag in tags])
    if candidates is not None:
        keys = np.intersect1d(keys, catalogue.keys(candidates))
    return Shelf.of(keys[served.fit.support_of(keys) >= (filters.min_support or 0)])


def _rows(service: Service, rater: Rater, keys: Ints) -> list[Any]:
    """`replies.Recommended` as dicts, so that the fields which do not apply are left out."""
    fit, items = rater.fit, service.catalogue.items
    assert isinstance(fit, Predicts)
    raws = fit.score(rater.profile, keys)
    columns = (keys, clamp(raws, fit, service.state.scale), raws, fit.support_of(keys))
    return [
        {
            "item": items[key]["item"],
            "title": items[key]["title"],
            "rating": rating,
            "raw": raw,
            "support": support,
        }
        for key, rating, raw, support in zip(*(c.tolist() for c in columns), strict=True)
    ]


def _reasons(catalogue: Catalogue, history: History, rated: Ints) -> list[replies.Reason]:
    values = history.values[history.items.searchsorted(rated)]
    return [
        replies.Reason(item["item"], item["title"], value)
        for key, value in zip(rated.tolist(), values.tolist(), strict=True)
        if (item := catalogue.items.get(key))
    ]
