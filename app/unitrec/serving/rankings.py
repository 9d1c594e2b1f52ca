"""Lists of items: recommendations and similar items."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from unitrec import replies
from unitrec.models.dataset import Features, History
from unitrec.models.keys import among
from unitrec.models.personal import Personal
from unitrec.models.rater import Rater, clamp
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
    ranked = rater.recommend(
        _shelves(catalogue, served, options, candidates),
        options.offset + options.n,
        options.min_support,
        catalogue.keys(options.exclude) if options.exclude else None,
        options.include_rated,
    )
    keys = ranked.items[options.offset :]
    rows = _rows(service, rater, keys)
    if ranked.relevance is not None:
        for row, relevance in zip(rows, ranked.relevance[options.offset :].tolist(), strict=True):
            row["relevance"] = relevance
    if options.explain and isinstance(served.fit, Personal):
        reasons = served.fit.because(rater.profile, rater.history, keys)
        for row, rated in zip(rows, reasons, strict=True):
            row["because"] = _reasons(catalogue, rater.history, rated)
    return replies.Recommendations(slot.model, served.stamp.version, user, rater.source, rows)


def similar(service: Service, slot: Slot, item: str, filters: Filters) -> replies.Similar:
    served, catalogue = slot.for_lists(), service.catalogue
    if served is None:
        return replies.Similar(slot.model, None, item, [])
    assert isinstance(served.fit, Personal)
    keys, similarities = served.fit.similar(
        catalogue.key(item),
        _shelves(catalogue, served, filters),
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


def _shelves(
    catalogue: Catalogue, served: Served, filters: Filters, candidates: list[str] | None = None
) -> list[Ints]:
    tags: set[Tag] = {*filters.tag} or {None}
    if candidates is None:
        return [served.shelf(catalogue.listable(tag), tag, filters.min_support) for tag in tags]
    keys = np.unique(catalogue.keys(candidates))
    listed = np.any([among(keys, catalogue.listable(tag)) for tag in tags], axis=0)
    return [served.fit.shelve(keys[listed], filters.min_support)]


def _rows(service: Service, rater: Rater, keys: Ints) -> list[Any]:
    """`replies.Recommended` as dicts, so that the fields which do not apply are left out."""
    fit, items = rater.fit, service.catalogue.items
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
