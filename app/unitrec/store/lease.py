"""The row that elects one refit task among many."""

from sqlalchemy import Connection, or_, select, update

from unitrec.store import tables
from unitrec.store.drivers.sql import Clock

_lease = tables.lease.c


class LeaseLost(Exception):
    """Another process has become the refit task."""


def take(tx: Connection, holder: str, seconds: float) -> bool:
    """Take the lease if it is free, or renew it."""
    free = or_(_lease.holder == holder, _lease.expires < Clock())
    taken = update(tables.lease).where(free).values(holder=holder, expires=Clock() + seconds)
    return bool(tx.execute(taken).rowcount)


def hold(tx: Connection, holder: str) -> None:
    """Keep anyone from taking over until the transaction ends."""
    if tx.scalar(select(_lease.holder).with_for_update()) != holder:
        raise LeaseLost


def release(tx: Connection, holder: str) -> None:
    tx.execute(update(tables.lease).where(_lease.holder == holder).values(holder=None, expires=0))
