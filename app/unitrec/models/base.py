"""The interface of a model: fit, fold in one user, score."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Self, TypeVar

from unitrec.models.dataset import Dataset, History
from unitrec.tensor.arrays import Bools, Floats, Ints

Profile = TypeVar("Profile")


class NothingToFit(Exception):
    """The data lacks what the model needs. The message says what, and how to supply it."""


class Ranked(NamedTuple):
    items: Ints  # best first
    relevance: Floats | None = None  # what they are sorted by, where that is not the rating


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit(ABC, Generic[Profile]):
    """One immutable fit of a model. Its fields are what is saved: arrays and JSON values.

    Methods take any item key, also one that is newer than the fit or `UNKNOWN`.
    """

    shift: float
    low: float  # the range of the ratings in the fit, before the shift
    high: float
    support: Ints  # (items,) each item's number of ratings
    users: int  # how many have ratings
    converged: bool

    @classmethod
    @abstractmethod
    def fit(cls, data: Dataset, previous: Self | None = None) -> Self:
        """Fit at least one rating. `previous` is a fit of earlier data with the same keys."""

    @abstractmethod
    def fold_in(self, history: History) -> Profile:
        """Place one user, given the items' side of the fit. The history may be empty."""

    @abstractmethod
    def score(self, profile: Profile, items: Ints) -> Floats:
        """The model's own value for each item: finite, unclamped, with the shift taken off."""

    @abstractmethod
    def linked(self, profile: Profile, items: Ints) -> Bools:
        """Whether ratings in the fit tie the user to each item."""

    def shelve(self, items: Ints, min_support: int | None) -> Ints:
        """Prepare ascending keys for `top`. A shelf suits every user, so it can be kept."""
        return items[self.support_of(items) >= min_support] if min_support else items

    @abstractmethod
    def top(
        self,
        profile: Profile,
        shelves: Sequence[Ints],
        skip: Ints,
        count: int,
        min_support: int | None,
    ) -> Ranked:
        """The best `count` items on any of the shelves and not among the ascending keys `skip`.

        `min_support` is the one that the shelves were made with. Ties go to the lower key.
        """

    @abstractmethod
    def audience(self, item: int, count: int) -> Ints:
        """The `count` users in the fit who score the item highest. Ties go to the lower key."""

    def details(self) -> dict[str, Any]:
        """What the model reports beyond the counts."""
        return {}

    def support_of(self, items: Ints) -> Ints:
        return self.support.take(items, mode="clip")

    def shifted(self, history: History) -> tuple[Ints, Floats]:
        """The user's items and shifted ratings.

        Just after the scale is widened, a rating can lie below what this fit's shift makes
        positive. It is left out until the next fit.
        """
        values = history.values + self.shift
        return history.items[values > 0], values[values > 0]
