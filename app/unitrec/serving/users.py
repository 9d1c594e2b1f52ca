"""Users' own ratings: read once by primary key, and kept until the user changes."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from cachetools import LRUCache
from prometheus_client import Counter

from unitrec.models.dataset import NOBODY, History
from unitrec.serving.batcher import Batcher
from unitrec.store import bulk, users
from unitrec.store.database import Store, Transaction

_BYTES_PER_USER = 6_000  # the objects around the ratings, and a profile under each model
_BYTES_PER_RATING = 12
_HITS = Counter("unitrec_cache_hits", "Users whose ratings were in memory.")
_MISSES = Counter("unitrec_cache_misses", "Users whose ratings were read from the database.")


@dataclass(frozen=True, eq=False)
class CachedUser:
    id: str
    key: int | None  # None for an id that is not stored
    history: History


class UserCache:
    def __init__(self, store: Store, megabytes: int, patience: float) -> None:
        self._store = store
        self._by_id: LRUCache[str, CachedUser] = LRUCache(megabytes << 20, _size)
        self._by_key: WeakValueDictionary[int | None, CachedUser] = WeakValueDictionary()
        self._loader: Batcher[list[str], dict[str, CachedUser]] = Batcher(self._load, patience)
        self._changed: set[int | str | None] | None = None  # during a load; None trusts nothing

    async def get(self, user: str) -> CachedUser:
        try:
            cached = self._by_id[user]
        except KeyError:
            return (await self.get_many([user]))[user]
        _HITS.inc()
        return cached

    async def get_many(self, ids: Collection[str]) -> dict[str, CachedUser]:
        found = {user: self._by_id[user] for user in ids if user in self._by_id}
        _HITS.inc(len(found))
        if missing := [user for user in ids if user not in found]:
            _MISSES.inc(len(missing))
            loaded = await self._loader.submit(missing)
            found |= {user: loaded[user] for user in missing}
        return found

    def forget(self, key: int | None, user: str | None) -> None:
        """Drop a user who changed. A deleted one is known by key alone, a new one by id alone."""
        if key and (cached := self._by_key.pop(key, None)):
            self._by_id.pop(cached.id, None)
        if user is not None:
            self._by_id.pop(user, None)
        if self._changed is not None:
            self._changed.update(filter(None, [key, user]))

    def clear(self) -> None:
        self._by_id.clear()
        self._changed = None

    async def _load(self, jobs: list[list[str]]) -> list[dict[str, CachedUser]]:
        self._changed = set()
        try:
            loaded = await self._loader.in_thread(self._read, {id_ for job in jobs for id_ in job})
        finally:
            changed, self._changed = self._changed, None
        for user in loaded.values():
            current = changed is not None and changed.isdisjoint([user.id, user.key])
            if current and _size(user) <= self._by_id.maxsize:
                self._by_id[user.id] = self._by_key[user.key] = user
        return [loaded] * len(jobs)

    def _read(self, ids: set[str]) -> dict[str, CachedUser]:
        with self._store.read() as tx:
            stored = read_users(tx, users.registry.by_id(tx, ids))
        return {user: CachedUser(user, None, NOBODY) for user in ids} | {u.id: u for u in stored}


def read_users(tx: Transaction, rows: Sequence[Any]) -> list[CachedUser]:
    """The histories of these rows of the users table."""
    keys = [row.key for row in rows]
    rated = bulk.read(tx, keys)
    owners = np.ascontiguousarray(rated["user"])
    starts, ends = owners.searchsorted(keys, "left"), owners.searchsorted(keys, "right")
    return [
        CachedUser(
            row.id,
            row.key,
            History(rated["item"][a:b].copy(), rated["value"][a:b].copy(), row.features or {}),
        )
        for row, a, b in zip(rows, starts, ends, strict=True)
    ]


def _size(user: CachedUser) -> int:
    return _BYTES_PER_USER + _BYTES_PER_RATING * len(user.history.items)
