"""Connecting to SQLite and PostgreSQL so that both give snapshot reads and durable writes."""

import sqlite3
import time
from pathlib import Path
from typing import Any

from psycopg import pq
from sqlalchemy import URL, Connection, Engine, create_engine, event, make_url
from sqlalchemy.exc import ArgumentError

from unitrec.errors import BadSetting

_LOCK_WAIT = 30.0  # seconds that a SQLite writer waits for its turn
_POSTGRESQL_OPTIONS = {
    "connect_timeout": "3",
    "keepalives_idle": "5",
    "keepalives_interval": "2",
    "tcp_user_timeout": "10000",
    "application_name": "unitrec",
}


def parse_url(text: str) -> URL:
    try:
        url = make_url(text)
    except (ArgumentError, ValueError):
        url = URL.create("unreadable")
    if url.get_backend_name() in ("postgres", "postgresql"):
        if unknown := set(url.query) - {o.keyword.decode() for o in pq.Conninfo.get_defaults()}:
            raise BadSetting(f"UNITREC_DATABASE_URL has an unknown option, {min(unknown)!r}.")
        return url.set(drivername="postgresql+psycopg", query={**_POSTGRESQL_OPTIONS, **url.query})
    if url.get_backend_name() == "sqlite" and url.database and url.database != ":memory:":
        return url.set(drivername="sqlite", database=str(Path(url.database).absolute()))
    raise BadSetting(
        "UNITREC_DATABASE_URL must be sqlite:///FILE or postgresql://USER:PASSWORD@HOST/DATABASE."
    )


def connect(url: URL, *, writes: bool) -> Engine:
    options: dict[str, Any] = {"pool_size": 5, "pool_timeout": 10, "hide_parameters": True}
    if url.drivername == "sqlite":
        engine = create_engine(url, **options)
        event.listen(engine, "connect", _set_up_sqlite_writer if writes else _set_up_sqlite)
        event.listen(engine, "begin", _begin_immediate if writes else _begin)
        return engine
    engine = create_engine(
        url,
        isolation_level="READ COMMITTED" if writes else "REPEATABLE READ",
        # A plan that was prepared while a table was small would scan it once it is large.
        connect_args={"prepare_threshold": None, "client_encoding": "utf8"},
        **options,
    )
    event.listen(engine, "connect", _set_up_postgresql_writer if writes else _set_up_postgresql)
    return engine


def _set_up_postgresql(driver: Any, _: object) -> None:
    driver.execute("SET jit = off")  # compiling takes longer than any of these statements
    driver.commit()


def _set_up_postgresql_writer(driver: Any, record: object) -> None:
    # A process that is paused in a transaction must not hold the others up for good.
    driver.execute("SET idle_in_transaction_session_timeout = '15s'")
    _set_up_postgresql(driver, record)


def _set_up_sqlite(driver: sqlite3.Connection, _: object) -> None:
    driver.isolation_level = None  # the begin events open the transactions
    _take_turn(driver, "PRAGMA journal_mode = WAL")
    # SQLite's own lower() knows only ASCII.
    driver.create_function("lower", 1, lambda text: text and text.lower(), deterministic=True)


def _set_up_sqlite_writer(driver: sqlite3.Connection, record: object) -> None:
    _set_up_sqlite(driver, record)
    driver.execute("PRAGMA synchronous = FULL")
    driver.execute("PRAGMA cache_size = -32000")
    driver.execute("PRAGMA journal_size_limit = 67108864")
    driver.execute("PRAGMA busy_timeout = 0")


def _begin(connection: Connection) -> None:
    driver_of(connection).execute("BEGIN")


def _begin_immediate(connection: Connection) -> None:
    # A transaction that read first could not wait for the write lock, only fail.
    _take_turn(driver_of(connection), "BEGIN IMMEDIATE")


def _take_turn(driver: sqlite3.Connection, statement: str) -> None:
    """Retry often: SQLite's own wait backs off so far that a busy neighbour starves it."""
    deadline = time.monotonic() + _LOCK_WAIT
    while True:
        try:
            driver.execute(statement)
            return
        except sqlite3.OperationalError as error:
            if "BUSY" not in error.sqlite_errorname or time.monotonic() > deadline:
                raise
            time.sleep(0.002)


def driver_of(connection: Connection) -> Any:
    """The sqlite3 or psycopg connection, for bulk work."""
    return connection.connection.driver_connection
