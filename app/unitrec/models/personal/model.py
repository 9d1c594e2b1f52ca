"""The `personal` model: an item is relevant if the user is likely to rate it, and to like it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from unitrec.models.base import Explains, Predicts, Ranked, Relates
from unitrec.models.dataset import Dataset, Features, History
from unitrec.models.personal.beliefs import RANK, SIZE, Beliefs, Prior
from unitrec.models.personal.interest import Interest, decompose
from unitrec.models.personal.levels import Levels, bounded
from unitrec.models.personal.ranking import best, best_shortlisted, relevance, shortlist
from unitrec.models.personal.ratios import column_counts, read, row_counts, unit_free
from unitrec.models.personal.segments import blend, find_segments, mean_vectors
from unitrec.models.personal.similarity import Similarity
from unitrec.models.personal.taste import Taste, learn_taste
from unitrec.models.personal.tuning import Settings, choose
from unitrec.models.shelves import Shelf
from unitrec.tensor.arrays import Bools, Floats, Ints, bounded_exp

PASSES = 10
GROWTH = 1.5  # settings are chosen anew when the ratings have grown or shrunk by this factor
VISITOR_TASTE = 1.0  # the least that the predicted rating counts when interest is only a guess
SMALL_CATALOGUE = 4096


class Person(NamedTuple):
    unit: float  # what a ratio of 1 is in the user's shifted ratings
    base: float  # the predicted ratio is base + slopes · the item's taste vector
    slopes: Floats  # (SIZE,)
    liking: Floats  # (SIZE,) the slopes, at the weight that they have in the relevance
    interest: Floats  # (rank,)
    fitted: bool  # whether any of the user's items is in the fit
    shortlist: list[Ranked]  # their first list leaves one here, to spare later ones the catalogue


@dataclass(frozen=True, eq=False, kw_only=True)
class Personal(Predicts[Person], Relates[Person], Explains[Person]):
    settings: dict[str, float]
    chosen_at: int  # the number of ratings that the settings were chosen on
    item_interests: Floats  # (items, rank)
    item_loads: Floats  # (items,)
    item_popularity: Floats  # (items,) as it is added to the interest
    item_tastes: Floats  # (items, SIZE); without ratings, those of the average rated item
    item_variances: Floats  # (items, SIZE)
    prior_slopes: Floats  # (traits, SIZE)
    prior_precision: Floats  # (SIZE, SIZE)
    noise: float
    spread: float
    typical_log: float
    pooling: float
    user_keys: Ints  # (users,) ascending: those with ratings
    user_tastes: Floats  # (users, SIZE)
    user_logs: Floats  # (users,) log `Person.unit`
    segment_rows: dict[str, dict[str, int]]  # by a feature's name and value; row 0 is everybody
    segment_sizes: Ints  # (segments,)
    segment_vectors: Floats  # (segments, SIZE + rank)

    @classmethod
    def fit(cls, data: Dataset, previous: Self | None = None) -> Self:
        ratios, keys, logs = read(data)
        counts, support = row_counts(ratios), column_counts(ratios)
        settings, chosen_at = _settings(ratios, previous)
        interest = decompose(ratios, settings.damping).interest(settings.ridge)
        user_traits = interest.user_traits(ratios)
        taste = learn_taste(ratios, interest, user_traits, PASSES)
        tastes = taste.place_all(ratios, user_traits)
        level_logs = logs + np.log(_ratios(tastes, taste.items.means[-1], taste.spread))
        levels = Levels.learn(level_logs, counts, taste.noise * taste.spread**2)
        segment_rows, members = find_segments(data.features, keys)
        low, high = data.rating_range()
        return cls(
            shift=data.shift,
            low=low,
            high=high,
            support=support,
            users=len(keys),
            converged=True,  # a fixed number of passes is the method: there is no test to fail
            settings=settings._asdict(),
            chosen_at=chosen_at,
            item_interests=interest.factors,
            item_loads=interest.loads,
            item_popularity=settings.popularity * interest.popularity(support, len(keys)),
            item_tastes=taste.items.means,
            item_variances=taste.items.variances,
            prior_slopes=taste.user_prior.slopes,
            prior_precision=taste.user_prior.precision,
            noise=taste.noise,
            spread=taste.spread,
            typical_log=levels.typical_log,
            pooling=levels.pooling,
            user_keys=keys,
            user_tastes=tastes,
            user_logs=logs + levels.pull(level_logs, counts),
            segment_rows=segment_rows,
            segment_sizes=row_counts(members),
            segment_vectors=mean_vectors(members, ratios, interest, tastes),
        )

    def fold_in(self, history: History) -> Person:
        items, values = self._usable(history)
        if not len(items):
            return self._person(self.typical_log, *self._visitor(history.features), fitted=False)
        counts = np.array([len(items)])
        ratios, logs = unit_free(values, counts)
        if fitted := bool(self.support_of(items[0])):
            interest = self._interest.parts(items, ratios).sum(axis=0)
            taste = self._taste.place(items, ratios, self._interest.traits_of(items))
        else:
            taste, interest = self._visitor(history.features)
        level_logs = logs + np.log(_ratios(taste, self.item_tastes[-1], self.spread))
        logs = logs + Levels(self.typical_log, self.pooling).pull(level_logs, counts)
        return self._person(logs[0], taste, interest, fitted=fitted)

    def score(self, profile: Person, items: Ints) -> Floats:
        tastes = self.item_tastes.take(items, axis=0, mode="clip")
        return profile.unit * bounded(np.vecdot(tastes, profile.slopes) + profile.base) - self.shift

    def linked(self, profile: Person, items: Ints) -> Bools:
        return (self.support_of(items) > 0) & profile.fitted

    def top(
        self, profile: Person, shelf: Shelf, skip: Ints, count: int, min_support: int | None
    ) -> Ranked:
        if 8 * shelf.size < len(self.support) - SMALL_CATALOGUE:
            rows = np.minimum(shelf.keys, len(self.support) - 1)
            return best(shelf.keys, self._relevance(profile, rows), skip, count)
        if not profile.shortlist:
            profile.shortlist.append(shortlist(self._relevance(profile), len(skip)))
        if ranked := best_shortlisted(profile.shortlist[0], shelf, skip, count):
            return ranked
        items = shelf.keys
        return best(items, self._relevance(profile).take(items, mode="clip"), skip, count)

    def similar(self, item: int, shelf: Shelf, skip: Ints, count: int) -> Ranked:
        """Other items by their similarity, from -1 to 1. None for an item without ratings."""
        items = shelf.keys
        if not self.support.take(item, mode="clip"):
            return Ranked(items[:0], np.empty(0))
        scores = self._similarity.to(item).take(items, mode="clip")
        return best(items, scores, np.append(skip, item), count)

    def because(self, profile: Person, history: History, items: Ints) -> list[Ints]:
        """For each item, up to three of the user's own that add most to the interest in it."""
        rated, values = self._usable(history)
        if not profile.fitted:
            return [rated[:0] for _ in items]
        parts = self._interest.parts(rated, unit_free(values, np.array([len(rated)]))[0])
        reasons = []
        for item in items:
            added = parts @ self.item_interests[min(item, len(self.support) - 1)]
            reasons.append(best(rated, added, rated[(added <= 0) | (rated == item)], 3).items)
        return reasons

    def audience(self, item: int, count: int) -> Ints:
        item_taste = self.item_tastes[min(item, len(self.support) - 1)]
        logs = self.user_logs + np.log(_ratios(self.user_tastes, item_taste, self.spread))
        return best(self.user_keys, logs, self.user_keys[:0], count).items

    def details(self) -> dict[str, Any]:
        return {"settings": self.settings, "shift": self.shift}

    def _relevance(self, profile: Person, rows: Ints | slice = slice(None)) -> Floats:
        interest = self.item_interests[rows] @ profile.interest
        liking = self._tastes_by_column[rows] @ profile.liking
        return relevance(interest, self.item_popularity[rows], liking)

    def _usable(self, history: History) -> tuple[Ints, Floats]:
        """The user's shifted ratings of items in the fit or, with none of those, all of them."""
        items, values = self.shifted(history)
        fitted = self.support_of(items) > 0
        return (items[fitted], values[fitted]) if fitted.any() else (items, values)

    def _visitor(self, features: Features) -> tuple[Floats, Floats]:
        """The taste and interest of users with these features. An unrated item gets ratio 1."""
        rows = [self.segment_rows.get(name, {}).get(value) for name, value in features.items()]
        vector = blend(self.segment_vectors, self.segment_sizes, sorted(filter(None, rows)))
        vector[RANK] = -vector[:RANK] @ self.item_tastes[-1, :RANK] - self.item_tastes[-1, RANK]
        return vector[:SIZE], vector[SIZE:]

    def _person(self, log: float, taste: Floats, interest: Floats, *, fitted: bool) -> Person:
        weight = self.settings["taste"] if fitted else max(self.settings["taste"], VISITOR_TASTE)
        slopes = taste.astype(np.float64)
        slopes[RANK] = 1
        return Person(
            unit=float(bounded_exp(np.asarray(log))),
            base=1 + self.spread * float(taste[RANK]),
            slopes=self.spread * slopes,
            liking=(weight * slopes).astype(np.float32),
            interest=interest,
            fitted=fitted,
            shortlist=[],
        )

    @cached_property
    def _interest(self) -> Interest:
        return Interest(self.item_interests, self.item_loads)

    @cached_property
    def _taste(self) -> Taste:
        prior = Prior(self.prior_slopes, self.prior_precision)
        return Taste(Beliefs(self.item_tastes, self.item_variances), prior, self.noise, self.spread)

    @cached_property
    def _tastes_by_column(self) -> Floats:
        return np.asfortranarray(self.item_tastes)  # rows this short multiply slowly

    @cached_property
    def _similarity(self) -> Similarity:
        return Similarity(self.item_interests, self._taste.items, self.support)


def _settings(ratios: sparse.csr_array, previous: Personal | None) -> tuple[Settings, int]:
    if previous and 1 / GROWTH < ratios.nnz / previous.chosen_at < GROWTH:
        return Settings(**previous.settings), previous.chosen_at
    return choose(ratios), int(ratios.nnz)


def _ratios(user_tastes: Floats, item_taste: Floats, spread: float) -> Floats:
    """The predicted ratio of one item, for one user or for a table of them."""
    products = np.vecdot(user_tastes[..., :RANK], item_taste[:RANK]).astype(np.float64)
    return bounded(1 + spread * (products + user_tastes[..., RANK] + item_taste[RANK]))
