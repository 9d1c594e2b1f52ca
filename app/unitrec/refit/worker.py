"""The refit task: hold the lease, watch the revision, and start the fits that are due."""

import logging
import threading
import time
from contextlib import ExitStack, closing, suppress

from unitrec.errors import Problem
from unitrec.logs import Outage
from unitrec.records import ModelName
from unitrec.refit.mirror import Mirror
from unitrec.refit.refitter import Refitter, Snapshot
from unitrec.settings import Settings
from unitrec.store import fits, lease, state
from unitrec.store.database import Store

log = logging.getLogger(__name__)

_POLL = 0.05  # seconds


class Worker:
    def __init__(self, store: Store, settings: Settings, holder: str) -> None:
        self._store, self._settings, self._holder = store, settings, holder
        self._refitters: dict[ModelName, Refitter] = {}  # none while another holds the lease
        self._term = ExitStack()  # what to close when the lease goes
        self._renew_at = 0.0

    def run(self, stop: threading.Event) -> None:
        outage = Outage(log)
        try:
            while not stop.wait(_POLL):
                try:
                    if self._holds_lease():
                        self._start_due_fits()
                        outage.recover()
                except Problem as problem:
                    outage.fail(problem)
                    stop.wait(10 * _POLL)
        finally:
            with suppress(Problem), self._store.update() as tx:
                lease.release(tx, self._holder)
            self._term.close()

    def _holds_lease(self) -> bool:
        if time.monotonic() >= self._renew_at:
            seconds = self._settings.lease_seconds
            with self._store.update() as tx:
                held = lease.take(tx, self._holder, seconds)
            self._renew_at = time.monotonic() + (seconds / 4 if held else 0.5)
            if held and not self._refitters:
                log.info("This process refits %s.", ", ".join(self._settings.models))
                self._refitters = self._new_refitters()
            elif self._refitters and not held:
                log.warning("Lost the lease; standing by.")
                self._refitters = {}
                self._term.close()
        return bool(self._refitters)

    def _new_refitters(self) -> dict[ModelName, Refitter]:
        snapshots: dict[ModelName, Snapshot]
        snapshots = dict.fromkeys(self._settings.models, Mirror(self._store).snapshot)
        if self._settings.dask_scheduler and "lli" in snapshots:
            from unitrec.refit.cluster import Cluster

            cluster = Cluster(self._store, self._settings.dask_scheduler)
            snapshots["lli"] = self._term.enter_context(closing(cluster)).snapshot
        for snapshot in set(snapshots.values()):
            threading.Thread(
                target=_preload, name="refit-preload", args=[snapshot], daemon=True
            ).start()
        return {
            model: Refitter(self._store, model, self._holder, snapshot)
            for model, snapshot in snapshots.items()
        }

    def _start_due_fits(self) -> None:
        read_at = time.monotonic()
        with self._store.read() as tx:
            now, statuses = state.read(tx), fits.statuses(tx)
        for model, refitter in self._refitters.items():
            refitter.start_if_due(now, statuses[model], read_at)


def _preload(snapshot: Snapshot) -> None:
    """Read the ratings before the first write needs them. The first fit reports any failure."""
    with suppress(Exception):
        snapshot()
