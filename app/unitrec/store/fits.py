"""Saved fits, and how each model's last attempt went."""

from collections.abc import Collection
from typing import NamedTuple

from sqlalchemy import Connection, delete, func, insert, select, update

from unitrec.records import ModelName, now
from unitrec.store import tables

KEPT_VERSIONS = 3
NO_RATINGS = "There are no ratings yet. Send some to POST /v1/ratings."
_PART_BYTES = 16 << 20  # neither database holds a value of more than 1 GB

_models, _fits, _parts = tables.models.c, tables.fits.c, tables.fit_parts.c
_LATEST = select(func.max(_fits.version)).where(_fits.model == _models.model).scalar_subquery()
_STATUSES = select(
    _models.model, _LATEST, _models.attempted, _models.wanted, _models.error, _models.idle
)


class Status(NamedTuple):
    version: int | None  # the latest saved
    attempted: int  # the revision that the last attempt read, or -1
    wanted: int  # the revision that a client is waiting for, or -1
    error: str | None  # why the last attempt failed
    idle: str | None  # why the last attempt found nothing to fit


class Stamp(NamedTuple):
    version: int
    revision: int
    fitted_at: int
    seconds: float


def statuses(tx: Connection) -> dict[ModelName, Status]:
    return {model: Status(*fields) for model, *fields in tx.execute(_STATUSES).all()}


def stamps(tx: Connection, model: ModelName) -> list[Stamp]:
    """The saved versions, newest first."""
    query = select(*(_fits[name] for name in Stamp._fields)).where(_fits.model == model)
    return [Stamp(*row) for row in tx.execute(query.order_by(_fits.version.desc()))]


def read(tx: Connection, model: ModelName, version: int) -> bytes:
    parts = select(_parts.data).where(_parts.model == model, _parts.version == version)
    return b"".join(tx.scalars(parts.order_by(_parts.part)))


def publish(tx: Connection, model: ModelName, revision: int, seconds: float, data: bytes) -> None:
    """Save the next version, and prune the old ones."""
    counted = update(tables.models).where(_models.model == model).returning(_models.version)
    done = counted.values(version=_models.version + 1, attempted=revision, error=None, idle=None)
    key = {"model": model, "version": tx.execute(done).scalar_one()}
    stamp = {"revision": revision, "fitted_at": now(), "seconds": seconds}
    tx.execute(insert(tables.fits), key | stamp)
    for part, start in enumerate(range(0, len(data), _PART_BYTES)):
        piece = {"part": part, "data": data[start : start + _PART_BYTES]}
        tx.execute(insert(tables.fit_parts), key | piece)
    _drop(tx, model, [old.version for old in stamps(tx, model)[KEPT_VERSIONS:]])


def fail(tx: Connection, model: ModelName, revision: int, error: str) -> None:
    _set(tx, model, attempted=revision, error=error, idle=None)


def withdraw(tx: Connection, model: ModelName, revision: int, reason: str) -> None:
    """Record that there is nothing to fit. Fits of data that is gone go too."""
    _set(tx, model, attempted=revision, error=None, idle=reason)
    _drop(tx, model, [stamp.version for stamp in stamps(tx, model)])


def discard(tx: Connection, model: ModelName, version: int, error: str) -> None:
    """Drop a version that cannot be read, and ask for a new one."""
    if any(stamp.version == version for stamp in stamps(tx, model)):
        _set(tx, model, attempted=-1, error=error)
        _drop(tx, model, [version])


def request(tx: Connection, models: Collection[ModelName], revision: int) -> None:
    """Ask for fits that cover the revision, without the usual pause; failed ones are retried."""
    for model in sorted(models):
        mine = update(tables.models).where(_models.model == model)
        tx.execute(mine.where(_models.wanted < revision).values(wanted=revision))
        tx.execute(mine.where(_models.error.is_not(None)).values(attempted=-1))


def _set(tx: Connection, model: ModelName, **values: object) -> None:
    tx.execute(update(tables.models).where(_models.model == model).values(values))


def _drop(tx: Connection, model: ModelName, versions: list[int]) -> None:
    for table in (tables.fits, tables.fit_parts) if versions else ():
        tx.execute(delete(table).where(table.c.model == model, table.c.version.in_(versions)))
