"""The stored ratings on a Dask cluster, whose workers read them straight from the database.

This process holds only a future for each block. Steps go out, and item vectors come back.
"""

import threading
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from typing import Any, NamedTuple, TypeVar

from distributed import Client, Future

from unitrec.errors import Unavailable
from unitrec.models.dataset import Dataset
from unitrec.refit.mirror import EMPTY, dataset, key_ranges, reread
from unitrec.store import state, users
from unitrec.store.database import Store
from unitrec.store.state import State
from unitrec.tensor.blocks import Block

T = TypeVar("T")

PATIENCE = 10  # seconds, for a scheduler to answer and for it to have a worker
_ALIVE = ("pending", "finished", "lost")  # Dask reads a lost block again by itself


class _Held(NamedTuple):
    block: Block
    changed: int  # the last revision at which one of its users changed

    def __sizeof__(self) -> int:
        return self.block.columns.nbytes + self.block.values.nbytes


class _Remote(NamedTuple):
    held: Future
    changed: int


class Cluster:
    def __init__(self, store: Store, scheduler: str) -> None:
        self._store, self._scheduler = store, scheduler
        self._lock = threading.Lock()
        self._client: Any = None
        self._revision = -1
        self._remotes: dict[int, _Remote] = {}

    def snapshot(self) -> tuple[State, Dataset]:
        """Blocks that hold at least what the returned state does; they are read a little later."""
        with self._lock:
            self._connect()
            with self._store.read() as tx:
                now, ranges = state.read(tx), dict(enumerate(key_ranges(tx)))
                stale = {
                    number: keys
                    for number, keys in ranges.items()
                    if number not in self._remotes or users.last_change(tx, keys, self._revision)
                }
            self._load(stale)
            self._revision = now.revision
            blocks = _RemoteBlocks(self._client, [self._remotes[number] for number in ranges])
            with self._store.read() as tx:  # anew, to have every item that a worker has seen
                return now, dataset(tx, state.read(tx), blocks, {})

    def close(self) -> None:
        """Let the workers forget their blocks."""
        client, self._client, self._remotes = self._client, None, {}
        if client is not None:
            with suppress(TimeoutError):
                client.close(timeout=PATIENCE)

    def _connect(self) -> None:
        if self._client is not None and self._client.status != "running":
            self.close()
        if self._client is None:
            try:
                self._client = Client(self._scheduler, timeout=PATIENCE, set_as_default=False)
            except OSError as error:
                raise ConnectionError(f"cannot reach the Dask scheduler: {error}") from None
        self._remotes = {n: r for n, r in self._remotes.items() if r.held.status in _ALIVE}

    def _load(self, ranges: dict[int, range]) -> None:
        held = self._client.map(_read, list(ranges.values()), url=self._store.url, pure=False)
        changes = _gather(self._client, self._client.map(_changed, held, pure=False))
        self._remotes |= zip(ranges, map(_Remote, held, changes), strict=True)


class _RemoteBlocks:
    def __init__(self, client: Any, remotes: Sequence[_Remote]) -> None:
        self._client, self.remotes = client, remotes

    def map(self, step: Callable[..., T], *args: Any) -> Iterable[T]:
        held, changes = zip(*self.remotes, strict=True)
        futures = self._client.map(_run, held, changes, call=_Call(step, args), pure=False)
        return _gather(self._client, futures)


class _Call:
    """Opaque to Dask, which would otherwise search the arguments for tasks."""

    def __init__(self, step: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.step, self.args = step, args


def _gather(client: Any, futures: list[Future]) -> list[Any]:
    """Wait for as long as the cluster has a worker. Without one, Dask would wait for ever."""
    for future in futures:
        while not future.done():
            try:
                future.exception(timeout=PATIENCE)
            except TimeoutError:
                if not client.nthreads():
                    raise ConnectionError("the Dask cluster has no workers") from None
    return list(client.gather(futures))


def _read(keys: range, url: str) -> _Held:
    try:
        with closing(Store(url)) as store, store.read() as tx:
            return _Held(reread(tx, EMPTY, keys, keys), users.last_change(tx, keys, -1))
    except Unavailable as problem:  # as it is, it would pass for an outage and go unrecorded
        raise ConnectionError(f"a Dask worker cannot read the ratings. {problem}") from None


def _changed(held: _Held) -> int:
    return held.changed


def _run(held: _Held, changed: int, call: _Call) -> Any:
    if held.changed != changed:  # a worker died, and its block was read again after a write
        raise Unavailable("A block changed during the fit, which starts again.")
    return call.step(held.block, *call.args)
