"""Importing: the whole file is checked first, and then written in short transactions."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import IO, Any

from unitrec.errors import InvalidRequest, ScaleConflict, StorageFull, Unavailable
from unitrec.files.options import Kind, Options, Progress, Report, quietly
from unitrec.files.reader import reading, scratch
from unitrec.files.table import Spool
from unitrec.records import Ratings
from unitrec.store import items, ratings, state, users
from unitrec.store.database import Store

CHUNK = {"ratings": 50_000, "users": 5_000, "items": 5_000}  # rows in a transaction
_PAUSE = 0.003  # seconds between transactions, for a waiting writer to take SQLite's lock


def import_file(
    store: Store, file: IO[bytes], kind: Kind, options: Options, progress: Progress = quietly
) -> Report:
    """`file` must be seekable. Writing a row twice changes nothing, so a re-run is safe."""
    with store.read() as tx:
        before = state.read(tx)
        if options.scale:  # tried on a state that is never saved, to meet a conflict at once
            state.set_scale(state.Write(tx, replace(before)), options.scale)
    scale = options.scale or (before.scale if kind == "ratings" else None)
    with scratch() as spare:
        chunks: Spool[Any] = Spool(spare)
        report = _check(file, kind, replace(options, scale=scale), chunks, progress)
        report.revision = before.revision
        if options.dry_run:
            report.stored = report.rows - report.skipped
            return report
        if options.scale:
            with store.write() as write:
                state.set_scale(write, options.scale)
            report.revision = write.revision
        try:
            _write(store, kind, chunks, report, progress)
        except (StorageFull, Unavailable) as failure:
            done = f"{report.stored:,} rows were stored; import the file again to finish."
            raise type(failure)(f"{failure.detail} {done}") from failure
    return report


def _check(
    file: IO[bytes], kind: Kind, options: Options, chunks: Spool[Any], progress: Progress
) -> Report:
    progress("Checking", 0, None)
    with reading(file, kind, options) as checker:
        batches: Iterator[Any] = checker.ratings() if kind == "ratings" else checker.records()
        for batch in batches:
            for start in range(0, 0 if options.dry_run else len(batch), CHUNK[kind]):
                chunks.add(batch[start : start + CHUNK[kind]])
            progress("Checking", checker.report.rows, None)
    return checker.report


def _write(
    store: Store, kind: Kind, chunks: Spool[Any], report: Report, progress: Progress
) -> None:
    for chunk in chunks:
        batch: Any = Ratings(*(c.to_list() for c in chunk)) if kind == "ratings" else chunk
        with store.write() as tx:
            stored = _put(tx, kind, batch)
        report.stored += stored
        report.ignored += len(chunk) - stored
        report.revision = tx.revision
        progress("Writing", report.stored + report.ignored, report.rows - report.skipped)
        time.sleep(_PAUSE)


def _put(tx: state.Write, kind: Kind, batch: Any) -> int:
    """The number of rows that were stored, and did not lose to another."""
    if kind != "ratings":
        (users if kind == "users" else items).put(tx, batch)
        return len({record[kind[:-1]] for record in batch})
    try:
        return ratings.put(tx, [batch])[0].stored
    except InvalidRequest:
        raise ScaleConflict(
            "The scale changed during the import, which stopped part-way. Import the file again."
        ) from None
