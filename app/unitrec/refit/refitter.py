"""Fitting one model, again and again, on a thread of its own."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from unitrec.errors import Problem, Unavailable
from unitrec.models import MODELS, archive
from unitrec.models.base import Fit, NothingToFit
from unitrec.models.dataset import Dataset
from unitrec.records import ModelName
from unitrec.store import fits, lease
from unitrec.store.database import Store, Transaction
from unitrec.store.state import State

log = logging.getLogger(__name__)

Snapshot = Callable[[], tuple[State, Dataset]]

_MIN_REST = 0.5  # seconds between fits under constant writes
_REST_PER_FIT_SECOND = 2
_RETRY = 5.0  # seconds after a failure


class Refitter:
    def __init__(self, store: Store, model: ModelName, holder: str, snapshot: Snapshot) -> None:
        self._store, self._model, self._holder, self._snapshot = store, model, holder, snapshot
        self._thread: threading.Thread | None = None
        self._previous: Fit[Any] | None = None
        self._rested = 0.0  # when the next fit may start unasked
        self._finished = 0.0
        self._unrecorded = False

    def start_if_due(self, now: State, status: fits.Status, read_at: float) -> None:
        """Decide by the state and status that were read at the monotonic time `read_at`."""
        if (self._thread and self._thread.is_alive()) or read_at < self._finished:
            return
        outdated = status.attempted < now.data_revision
        awaited = outdated and status.wanted > status.attempted and not self._unrecorded
        if awaited or ((outdated or status.error) and read_at >= self._rested):
            # A daemon, so that the process stops without waiting for a fit that nobody needs.
            self._thread = threading.Thread(
                None, self._run, f"refit-{self._model}", [now.revision], daemon=True
            )
            self._thread.start()

    def _run(self, revision: int) -> None:
        rest, self._unrecorded = _RETRY, False
        try:
            rest = self._attempt(revision)
        except lease.LeaseLost:
            log.warning("Dropped a fit of %s: another process refits now.", self._model)
        except Problem as problem:
            log.error("Could not refit %s: %s", self._model, problem)
            rest, self._unrecorded = _MIN_REST * 2, True
        finally:
            self._finished = time.monotonic()
            self._rested = self._finished + rest

    def _attempt(self, revision: int) -> float:
        """Fit, record how it went, and return how long to rest."""
        try:
            now, data = self._snapshot()
            revision, started = now.revision, time.perf_counter()
            if not now.ratings:
                raise NothingToFit(fits.NO_RATINGS)
            fit = MODELS[self._model].fit(data, self._previous or self._saved())
            seconds, saved = time.perf_counter() - started, archive.dump(fit)
            with self._recording(revision) as tx:
                fits.publish(tx, self._model, revision, seconds, saved)
        except NothingToFit as reason:
            with self._recording(revision) as tx:
                fits.withdraw(tx, self._model, revision, str(reason))
            return _MIN_REST
        except (Unavailable, lease.LeaseLost):
            raise
        except Exception as error:
            cause, foreseen = f"{type(error).__name__}: {error}", (Problem, ConnectionError)
            traceback = not isinstance(error, foreseen)
            log.error("The fit of %s failed: %s", self._model, cause, exc_info=traceback)
            with self._recording(revision) as tx:
                fits.fail(tx, self._model, revision, cause)
            return _RETRY
        self._previous = fit
        log.info("Fitted %s to revision %d in %.2f s.", self._model, revision, seconds)
        return max(_MIN_REST, _REST_PER_FIT_SECOND * seconds)

    def _saved(self) -> Fit[Any] | None:
        with self._store.read() as tx:
            for stamp in fits.stamps(tx, self._model):
                with suppress(archive.CorruptFit, archive.LaterFormat):
                    return archive.load(self._model, fits.read(tx, self._model, stamp.version))
        return None

    @contextmanager
    def _recording(self, revision: int) -> Iterator[Transaction]:
        with self._store.update() as tx:
            lease.hold(tx, self._holder)
            # The lease may have been lost and won back while this fit ran.
            if any(stamp.revision > revision for stamp in fits.stamps(tx, self._model)):
                raise lease.LeaseLost
            yield tx
