"""The queue of writes. Ratings that arrive together share a transaction and a flush."""

from collections.abc import Callable
from itertools import groupby
from typing import Any

from unitrec.errors import Busy, InvalidRequest, Unavailable
from unitrec.records import Ratings, check_ratings
from unitrec.serving.batcher import Batcher
from unitrec.store import ratings
from unitrec.store.database import Store
from unitrec.store.state import Write

_Job = Ratings | Callable[[Write], Any]
_Outcome = tuple[Any, int] | Exception  # a result and its revision

MAX_QUEUED_WRITES = 1_000
_LINGER = 0.01  # the longest that a write waits for company, and only under concurrent writes
_PATIENCE = 120  # seconds; erasing a much-rated item, or checking a new scale, can take long


class Writer:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._queue: Batcher[_Job, tuple[Any, int]] = Batcher(self._run, _PATIENCE, _LINGER)
        self._outage: Unavailable | None = None  # met by this batch, whose other jobs need not wait

    async def submit(self, job: _Job) -> tuple[Any, int]:
        """Store ratings, or run a change in a transaction of its own."""
        if len(self._queue) >= MAX_QUEUED_WRITES:
            raise Busy(f"{MAX_QUEUED_WRITES:,} writes are queued. Retry shortly, in batches.")
        return await self._queue.submit(job)

    async def _run(self, jobs: list[_Job]) -> list[_Outcome]:
        return await self._queue.in_thread(self._commit, jobs)

    def _commit(self, jobs: list[Any]) -> list[_Outcome]:
        outcomes: list[_Outcome] = []
        self._outage = None
        for are_changes, run in groupby(jobs, callable):
            if are_changes:
                outcomes += map(self._commit_change, run)
            else:
                outcomes += self._commit_ratings(list(run))
        return outcomes

    def _commit_change(self, change: Callable[[Write], Any]) -> _Outcome:
        if self._outage:
            return self._outage
        try:
            with self._store.write() as tx:
                result = change(tx)
        except Exception as error:
            self._outage = error if isinstance(error, Unavailable) else None
            return error
        return result, tx.revision

    def _commit_ratings(self, batches: list[Ratings]) -> list[_Outcome]:
        refusals: dict[int, InvalidRequest] = {}

        def put_the_valid(tx: Write) -> list[ratings.Written]:
            for at, batch in enumerate(batches):
                try:
                    check_ratings(batch.values, tx.state.scale)
                except InvalidRequest as refusal:
                    refusals[at] = refusal
            if len(refusals) == len(batches):
                raise refusals[0]  # rolls the revision back
            return ratings.put(tx, [b for at, b in enumerate(batches) if at not in refusals])

        outcome = self._commit_change(put_the_valid)
        if isinstance(outcome, Exception):
            return [refusals.get(at, outcome) for at in range(len(batches))]
        written, revision = iter(outcome[0]), outcome[1]
        return [refusals.get(at) or (next(written), revision) for at in range(len(batches))]
