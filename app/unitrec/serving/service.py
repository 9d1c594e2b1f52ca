"""What an API process holds in memory, and how it keeps up with the database."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable, Collection, Sequence
from contextlib import AbstractContextManager, asynccontextmanager, suppress
from typing import Any, NamedTuple, Self, TypeVar, overload

from unitrec.errors import Fault, FitFailed, InvalidRequest, NoModel, Problem
from unitrec.logs import Outage
from unitrec.models.dataset import UNKNOWN
from unitrec.records import Item, ModelName, Ratings
from unitrec.serving.batcher import Batcher, no_answer
from unitrec.serving.catalogue import Catalogue
from unitrec.serving.served import Slot
from unitrec.serving.users import UserCache
from unitrec.serving.writer import Writer
from unitrec.settings import Settings
from unitrec.store import fits, items, ratings, state, users
from unitrec.store.database import Store, Transaction
from unitrec.store.state import State, Write

log = logging.getLogger(__name__)

T = TypeVar("T")

_POLL = 0.1  # seconds
_REFIT_POLL = 0.05
_PATIENCE = 5.0  # for the small reads that queries depend on
_READ_PATIENCE = 60.0
_MAX_CHANGED_USERS = 20_000  # past this, emptying the cache is cheaper than listing them


class _Changes(NamedTuple):
    state: State
    statuses: dict[ModelName, fits.Status]
    users: Sequence[Any]
    items: dict[int, Item | None]


class Service:
    """Only the event loop changes this state, and it never waits on the database to do so."""

    def __init__(self, store: Store, settings: Settings) -> None:
        self.store, self.settings = store, settings
        self.state = State(-1, -1, 0, 0, 0, None)
        self.catalogue = Catalogue()
        self.users = UserCache(store, settings.cache_mb, _PATIENCE)
        self.slots = {model: Slot(store, self.catalogue, model) for model in settings.models}
        self._default_model = settings.query_model
        self._writer = Writer(store)
        self._syncs: Batcher[None, None] = Batcher(self._sync, _PATIENCE)
        self._synced = asyncio.Event()
        self._written = -1  # the last revision that queries must catch up with
        self._unbroken = -1  # the last one that was reflected from memory

    @asynccontextmanager
    async def running(self) -> AsyncIterator[Self]:
        """Starts once the saved fits are loaded, however long the database is away."""
        polling = asyncio.create_task(self._poll())
        try:
            await self._synced.wait()
            await asyncio.gather(*(slot.settle() for slot in self.slots.values()))
            yield self
        finally:
            polling.cancel()

    async def read(self, reading: Callable[[Transaction], T]) -> T:
        return await self._transact(self.store.read, reading)

    @overload
    async def write(self, change: Ratings) -> tuple[ratings.Written, int]: ...
    @overload
    async def write(self, change: Callable[[Write], T]) -> tuple[T, int]: ...
    async def write(self, change: Ratings | Callable[[Write], Any]) -> tuple[Any, int]:
        """The result and the revision, once it is durable and this process reflects it."""
        if self._syncs.stalled:
            raise no_answer()
        result, revision = await self._writer.submit(change)
        if not (isinstance(change, Ratings) and self._reflect_from_memory(change, revision)):
            await self.reflect(revision)
        return result, revision

    def _reflect_from_memory(self, batch: Ratings, revision: int) -> bool:
        """With no other write in between, ratings of known items change only their users."""
        if revision > max(self.state.revision, self._unbroken) + 1:
            return False
        if UNKNOWN in map(self.catalogue.key, batch.items):
            return False
        for user in set(batch.users):
            self.users.forget(None, user)
        self._unbroken = revision
        return True

    async def reflect(self, revision: int) -> None:
        """Make later answers reflect a committed write.

        The write stands even if the database has gone since; queries then catch up or fail.
        """
        if self.state.revision < revision:
            await self.try_sync()
        self._written = max(self._written, revision)

    async def slot(self, model: ModelName | None, after: int | None = None) -> Slot:
        """The model that is to answer a query, once this process has seen `after`."""
        if self.state.revision < max(after or 0, self._written):
            await self.sync()
            if after and self.state.revision < after:
                message = f"the latest revision is {self.state.revision}; pass one from a write"
                raise InvalidRequest.of([Fault("after", message)])
        slot = self.slots.get(model or self._default_model)
        if slot is None:
            raise NoModel(f"{model} is switched off. Add it to UNITREC_MODELS.")
        if slot.served is None:  # another process may have the first fit already
            await self.sync()
            await slot.settle()
        return slot

    async def refit(self, slots: Collection[Slot], wait: float) -> bool:
        """Ask for fits that cover every write so far; true if they are served within `wait`."""
        deadline = time.monotonic() + wait
        await self.sync()
        needed = self.state.data_revision
        if behind := [s.model for s in slots if s.status.attempted < needed or s.status.error]:
            await self._transact(self.store.update, lambda tx: fits.request(tx, behind, needed))
            await self.sync()
        while not all(slot.status.attempted >= needed and slot.loaded for slot in slots):
            if time.monotonic() >= deadline:
                return False
            await asyncio.sleep(_REFIT_POLL)
            await self.sync()
        for slot in slots:
            if slot.error and wait:
                raise FitFailed(f"The fit of {slot.model} failed: {slot.error}")
        return True

    async def sync(self) -> None:
        """Catch up with everything that was committed before this call."""
        await self._syncs.submit(None)

    async def try_sync(self) -> None:
        with suppress(Problem):
            await self.sync()

    async def _transact(
        self,
        begin: Callable[[], AbstractContextManager[Transaction]],
        work: Callable[[Transaction], T],
    ) -> T:
        def run() -> T:
            with begin() as tx:
                return work(tx)

        if not self._syncs.stalled:
            with suppress(TimeoutError):
                return await asyncio.wait_for(asyncio.to_thread(run), _READ_PATIENCE)
        raise no_answer()

    async def _poll(self) -> None:
        outage = Outage(log)
        while True:
            try:
                await self.sync()
                outage.recover()
                self._synced.set()
            except Exception as error:  # whatever it is, the process must go on following
                outage.fail(error)
            await asyncio.sleep(_POLL)

    async def _sync(self, waiting: list[None]) -> list[None]:
        changes = await self._syncs.in_thread(_changes, self.store, self.state.revision)
        if len(changes.users) == _MAX_CHANGED_USERS:
            self.users.clear()
        else:
            for user in changes.users:
                self.users.forget(user.key, user.id)
        self.catalogue.apply(changes.items)
        self.state = changes.state
        for model, slot in self.slots.items():
            slot.follow(changes.statuses[model])
        return waiting


def _changes(store: Store, since: int) -> _Changes:
    with store.read() as tx:
        now = state.read(tx)
        if now.revision == since:
            return _Changes(now, fits.statuses(tx), [], {})
        changed = users.registry.changed(tx, since, _MAX_CHANGED_USERS)
        return _Changes(now, fits.statuses(tx), changed, items.changed(tx, since))
