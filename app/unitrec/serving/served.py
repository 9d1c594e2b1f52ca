"""The fit of each model that this process serves."""

import asyncio
import logging
from typing import Any
from weakref import WeakKeyDictionary

from unitrec.errors import NoModel, Problem
from unitrec.models import archive
from unitrec.models.rater import Rater
from unitrec.records import ModelName
from unitrec.serving.catalogue import Catalogue
from unitrec.serving.users import CachedUser
from unitrec.store import fits
from unitrec.store.database import Store

log = logging.getLogger(__name__)

_SHELF_KEYS = 8_000_000  # in all the shelves kept for one fit


class Served:
    """One version, with what has been worked out from it. All of that goes when it does."""

    def __init__(self, stamp: fits.Stamp, fit: Any) -> None:
        self.stamp, self.fit = stamp, fit
        self.ratings, self.items = int(fit.support.sum()), int((fit.support > 0).sum())
        self._raters: WeakKeyDictionary[CachedUser, Rater] = WeakKeyDictionary()

    def rater(self, user: CachedUser) -> Rater:
        rater = self._raters.get(user)
        if rater is None:
            rater = self._raters[user] = Rater(self.fit, user.history)
        return rater


class Slot:
    """Follows one model's saved versions, loading each new one off the event loop."""

    def __init__(self, store: Store, catalogue: Catalogue, model: ModelName) -> None:
        self.model = model
        self.served: Served | None = None
        self.status = fits.Status(None, -1, -1, None, None)
        self._loading: asyncio.Task[None] | None = None
        self._store, self._catalogue = store, catalogue
        self._tried: int | None = None  # the latest version at the last load
        self._unreadable: str | None = None

    @property
    def loaded(self) -> bool:
        return self._tried == self.status.version

    @property
    def error(self) -> str | None:
        return self.status.error or self._unreadable

    def require(self) -> Served:
        if self.served is None:
            reason = self.status.idle or self.error or "Wait a moment, or POST /v1/refit."
            raise NoModel(f"{self.model} has no fit. {reason}")
        return self.served

    def for_lists(self) -> Served | None:
        """A list is empty before the first fit, unless more than ratings is missing for one."""
        return self.served if self.status.idle in (None, fits.NO_RATINGS) else self.require()

    def follow(self, status: fits.Status) -> None:
        self.status = status
        if not self.loaded and (self._loading is None or self._loading.done()):
            self._loading = asyncio.create_task(self._load(status.version))

    async def settle(self) -> None:
        """Wait for the load that is under way, if any."""
        if self._loading:
            await asyncio.shield(self._loading)

    async def _load(self, version: int | None) -> None:
        try:
            self.served = await asyncio.to_thread(self._newest)
            self._tried = version
        except (Problem, MemoryError) as error:
            log.error("Could not load %s: %r", self.model, error)

    def _newest(self) -> Served | None:
        """The newest version that can be read."""
        self._unreadable = None
        with self._store.read() as tx:
            for stamp in fits.stamps(tx, self.model):
                if self.served and self.served.stamp == stamp:
                    return self.served
                try:
                    fit = archive.load(self.model, fits.read(tx, self.model, stamp.version))
                except (archive.CorruptFit, archive.LaterFormat) as error:
                    self._report(stamp.version, error)
                    continue
                return Served(stamp, fit)
            # With every version gone, one in memory is still good unless its data is gone too.
            return None if fits.statuses(tx)[self.model].idle else self.served

    def _report(self, version: int, error: Exception) -> None:
        kind = "corrupt" if isinstance(error, archive.CorruptFit) else "unreadable"
        self._unreadable = f"Saved version {version} of {self.model} is {kind} ({error})."
        log.error("%s", self._unreadable)
        if kind == "corrupt":
            try:
                with self._store.update() as tx:
                    fits.discard(tx, self.model, version, self._unreadable)
            except Problem as problem:
                log.error("Could not discard it: %s", problem)
