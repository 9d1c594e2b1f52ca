"""The one row that holds the revision, the counts and the scale."""

from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, Row, func, select, update

from unitrec.errors import ScaleConflict
from unitrec.records import Scale
from unitrec.store import tables

_READ = select(tables.state)
_BUMP = update(tables.state).values(revision=tables.state.c.revision + 1).returning(tables.state)
_SAVE = update(tables.state)


@dataclass
class State:
    revision: int
    data_revision: int  # the last revision that changed ratings, features or the scale
    ratings: int
    users: int
    items: int
    scale: Scale | None


@dataclass
class Write:
    """A transaction that holds the next revision. Changes to `state` are saved with it."""

    connection: Connection
    state: State

    @property
    def revision(self) -> int:
        return self.state.revision

    def outdate_fits(self) -> None:
        self.state.data_revision = self.state.revision


def read(tx: Connection) -> State:
    return _from_row(tx.execute(_READ).one())


def bump(connection: Connection) -> Write:
    """Take the next revision. The row stays locked, so revisions commit in order."""
    return Write(connection, _from_row(connection.execute(_BUMP).one()))


def save(tx: Write) -> None:
    values = dict(vars(tx.state))
    scale = values.pop("scale")
    values |= {"scale_min": scale and scale.min, "scale_max": scale and scale.max}
    tx.connection.execute(_SAVE, values)


def set_scale(tx: Write, scale: Scale) -> None:
    if scale == tx.state.scale:
        return
    rating = tables.ratings.c.rating
    low, high = tx.connection.execute(select(func.min(rating), func.max(rating))).one()
    if low is not None and (low < scale.min or high > scale.max):
        raise ScaleConflict(
            f"Stored ratings run from {low:g} to {high:g}, outside {scale.min:g} to {scale.max:g}. "
            "Declare a scale that holds them, or delete them first."
        )
    tx.state.scale = scale
    tx.outdate_fits()


def _from_row(row: Row[Any]) -> State:
    scale = None if row.scale_min is None else Scale(row.scale_min, row.scale_max)
    return State(row.revision, row.data_revision, row.ratings, row.users, row.items, scale)
