"""The queue of writes. Ratings that arrive together share a transaction and a flush."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import groupby
from typing import Any, TypeVar

from unitrec.errors import Busy, InvalidRequest
from unitrec.records import Ratings, check_ratings
from unitrec.serving.batcher import Batcher
from unitrec.store import ratings
from unitrec.store.database import Store
from unitrec.store.state import Write

T = TypeVar("T")
_Job = Ratings | Callable[[Write], Any]
_Outcome = tuple[Any, int] | Exception  # a result and its revision

MAX_QUEUED_WRITES = 1_000


class Writer:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._thread = ThreadPoolExecutor(1, "writer")
        self._queue: Batcher[_Job, tuple[Any, int]] = Batcher(self._run)

    async def rate(self, batch: Ratings) -> tuple[ratings.Written, int]:
        return await self._submit(batch)

    async def change(self, change: Callable[[Write], T]) -> tuple[T, int]:
        """Run `change` in a transaction of its own."""
        return await self._submit(change)

    async def _submit(self, job: _Job) -> tuple[Any, int]:
        if len(self._queue) >= MAX_QUEUED_WRITES:
            raise Busy(f"{MAX_QUEUED_WRITES:,} writes are queued. Retry shortly, in batches.")
        return await self._queue.submit(job)

    async def _run(self, jobs: list[_Job]) -> list[_Outcome]:
        return await asyncio.get_running_loop().run_in_executor(self._thread, self._commit, jobs)

    def _commit(self, jobs: list[Any]) -> list[_Outcome]:
        outcomes: list[_Outcome] = []
        for are_changes, run in groupby(jobs, callable):
            if are_changes:
                outcomes += map(self._commit_change, run)
            else:
                outcomes += self._commit_ratings(list(run))
        return outcomes

    def _commit_change(self, change: Callable[[Write], Any]) -> _Outcome:
        try:
            with self._store.write() as tx:
                result = change(tx)
        except Exception as error:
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
