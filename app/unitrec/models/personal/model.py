"""The `personal` model: relevance from who rated what, times the unit-free predicted rating."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from unitrec.models.base import Fit, Ranked
from unitrec.models.dataset import Dataset, History
from unitrec.models.keys import among
from unitrec.models.personal.ratios import read, unit_free, with_values
from unitrec.tensor.arrays import Bools, Floats, Ints, bounded_exp

RANK = 16


class Person(NamedTuple):
    log_level: float
    interest: Floats
    fitted: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class Personal(Fit[Person]):
    user_keys: Ints
    user_logs: Floats
    typical_log: float
    appeal: Floats  # (items,) the mean ratio
    factors: Floats  # (items, rank)

    @classmethod
    def fit(cls, data: Dataset, previous: Self | None = None) -> Self:
        ratios, keys, logs = read(data)
        support = np.bincount(ratios.indices, minlength=data.n_items)
        pattern = with_values(ratios, np.ones(ratios.nnz))
        factors = np.random.default_rng(0).normal(size=(data.n_items, RANK))
        for _ in range(6):
            factors = np.linalg.qr(pattern.T @ (pattern @ factors))[0]
        low, high = data.rating_range()
        return cls(
            shift=data.shift,
            low=low,
            high=high,
            support=support,
            users=len(keys),
            converged=True,
            user_keys=keys,
            user_logs=logs,
            typical_log=float(np.median(logs)),
            appeal=(np.bincount(ratios.indices, ratios.data, data.n_items) + 5) / (support + 5),
            factors=factors * (support > 0)[:, None],
        )

    def fold_in(self, history: History) -> Person:
        items, values = self.shifted(history)
        log = unit_free(values, np.array([len(items)]))[1][0] if len(items) else self.typical_log
        if not self.support_of(items).any():
            return Person(log, self.support @ self.factors / self.users, False)
        return Person(log, self.factors.take(items, axis=0, mode="clip").sum(axis=0), True)

    def score(self, profile: Person, items: Ints) -> Floats:
        logs = profile.log_level + np.log(self.appeal.take(items, mode="clip"))
        return bounded_exp(logs) - self.shift

    def linked(self, profile: Person, items: Ints) -> Bools:
        return (self.support_of(items) > 0) & profile.fitted

    def top(
        self,
        profile: Person,
        shelves: Sequence[Ints],
        skip: Ints,
        count: int,
        min_support: int | None,
    ) -> Ranked:
        return _best(self.factors @ profile.interest * self.appeal**2, shelves, skip, count)

    def similar(self, item: int, shelves: Sequence[Ints], skip: Ints, count: int) -> Ranked:
        """The items whose raters are most alike. The relevance is the cosine."""
        if not self.support.take(item, mode="clip"):
            return Ranked(skip[:0], np.empty(0))
        units = self.factors / np.maximum(np.linalg.norm(self.factors, axis=1), 1e-30)[:, None]
        return _best(units @ units[item], shelves, np.union1d(skip, [item]), count)

    def because(self, profile: Person, history: History, items: Ints) -> list[Ints]:
        """For each item, up to three of the user's own that add most to its relevance."""
        own, other = (self.factors.take(at, axis=0, mode="clip") for at in (history.items, items))
        return [
            history.items[np.argsort(-row, kind="stable")[: min(3, (row > 0).sum())]]
            for row in other @ own.T
        ]

    def audience(self, item: int, count: int) -> Ints:
        return self.user_keys[np.argsort(-self.user_logs, kind="stable")[:count]]


def _best(scores: Floats, shelves: Sequence[Ints], skip: Ints, count: int) -> Ranked:
    items = shelves[0] if len(shelves) == 1 else np.unique(np.concatenate([skip[:0], *shelves]))
    items = items[~among(items, skip)]
    scores = scores.take(items, mode="clip")
    order = np.argsort(-scores, kind="stable")[:count]
    return Ranked(items[order], scores[order])
