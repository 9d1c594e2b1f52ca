"""Transactions, and database failures as problems that a user can act on."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager

import psycopg
from sqlalchemy import Connection, Engine, exc

from unitrec.errors import Problem, StorageFull, Unavailable
from unitrec.store import engines, state

Transaction = Connection

_FAILURES = (
    sqlite3.OperationalError,
    psycopg.OperationalError,
    psycopg.InterfaceError,
    psycopg.errors.IdleInTransactionSessionTimeout,
    psycopg.errors.InsufficientPrivilege,
    psycopg.errors.ReadOnlySqlTransaction,
    exc.TimeoutError,
)
_SQLITE_FULL = ("SQLITE_FULL", "SQLITE_IOERR_WRITE", "SQLITE_IOERR_SHMSIZE")
_SQLITE_DAMAGED = ("SQLITE_NOTADB", "SQLITE_CORRUPT")


class Store:
    """The database. The modules beside this one hold the statements to run in its transactions."""

    def __init__(self, url: str) -> None:
        parsed = engines.parse_url(url)
        self.name = parsed.set(drivername=parsed.get_backend_name(), query={}).render_as_string()
        self.url = parsed.render_as_string(hide_password=False)  # `name` is the one to show
        self._reader = engines.connect(parsed, writes=False)
        self._writer = engines.connect(parsed, writes=True)
        self._closed = False

    @contextmanager
    def read(self) -> Iterator[Transaction]:
        """One consistent snapshot."""
        with self._begin(self._reader) as connection:
            yield connection

    @contextmanager
    def write(self) -> Iterator[state.Write]:
        """A change to clients' data under a new revision, durable when the block ends."""
        with self.update() as connection:
            tx = state.bump(connection)
            yield tx
            state.save(tx)

    @contextmanager
    def update(self) -> Iterator[Transaction]:
        """A change to the service's own records, which takes no revision."""
        with self._begin(self._writer) as connection:
            yield connection

    def close(self) -> None:
        self._closed = True
        self._drop_connections()

    def _drop_connections(self) -> None:
        self._reader.dispose()
        self._writer.dispose()

    @contextmanager
    def _begin(self, engine: Engine) -> Iterator[Connection]:
        pool = engine.pool
        try:
            with engine.begin() as connection:
                yield connection
        except (exc.SQLAlchemyError, sqlite3.Error, psycopg.Error) as error:
            problem = _problem(getattr(error, "orig", None) or error)
            if problem is None:
                raise
            if getattr(error, "connection_invalidated", False):
                self._drop_connections()  # the other pool's connections are as dead as this one
            raise problem from error
        finally:
            if self._closed or pool is not engine.pool:  # this one was in use when the rest went
                pool.dispose()


def _problem(error: BaseException) -> Problem | None:
    sqlite_error = getattr(error, "sqlite_errorname", None)
    if sqlite_error in _SQLITE_FULL or isinstance(error, psycopg.errors.DiskFull):
        return StorageFull("The database's disk is full or cannot be written. Free some space.")
    if sqlite_error in _SQLITE_DAMAGED or isinstance(error, _FAILURES):
        cause = str(error).partition("\n")[0]
        return Unavailable(f"The database is unavailable ({cause}). Check it, and try again.")
    return None
