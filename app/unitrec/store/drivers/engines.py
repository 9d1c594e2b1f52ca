"""Connecting to SQLite and PostgreSQL so that both give snapshot reads and durable writes."""

import sqlite3
import time
from pathlib import Path
from typing import Any

import psycopg
from sqlalchemy import Connection, Engine, create_engine, event
from sqlalchemy.exc import DisconnectionError

from unitrec.store.drivers.address import Postgresql, SqliteFile

_LOCK_WAIT = 30.0  # seconds that a SQLite writer waits for its turn
_POOL: dict[str, Any] = {"pool_size": 5, "pool_timeout": 10, "hide_parameters": True}

# Settings last for one transaction, since a pooler hands the connection to others after it.
# Compiling takes longer than any of our statements. An index has each order that we ask for, and
# a plan that sorts instead, as suits the average user, would read all the rows of a busy one.
_POSTGRESQL_READ = (
    "BEGIN ISOLATION LEVEL REPEATABLE READ; SET LOCAL jit = off; SET LOCAL enable_sort = off"
)
# A process that is paused in a transaction must not hold the others up for good. Nor must one
# that scans a table, which the planner would for a step of a long delete.
_POSTGRESQL_WRITE = (
    "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL jit = off; SET LOCAL enable_seqscan = off; "
    "SET LOCAL idle_in_transaction_session_timeout = '15s'"
)


def connect(address: SqliteFile | Postgresql, *, writes: bool) -> Engine:
    """An engine whose connections are already in a transaction when they are handed out."""
    if isinstance(address, SqliteFile):
        return _sqlite(address, writes)
    # A plan that was prepared while a table was small would scan it once it is large.
    options = {"prepare_threshold": None, "client_encoding": "utf8", "autocommit": True}
    engine = create_engine("postgresql+psycopg://", connect_args=address.options | options, **_POOL)

    @event.listens_for(engine, "checkout")
    def begin(driver: psycopg.Connection, *_: object) -> None:
        try:
            driver.execute(_POSTGRESQL_WRITE if writes else _POSTGRESQL_READ)
        except psycopg.Error as error:
            if driver.closed:  # while it was idle. Nothing was done, so the pool may try another
                raise DisconnectionError from error
            raise

    return engine


def _sqlite(address: SqliteFile, writes: bool) -> Engine:
    engine = create_engine(address.url, **_POOL)
    opened = False

    @event.listens_for(engine, "do_connect")
    def refuse_to_create_it_again(*_: object) -> None:
        if opened and not address.path.exists():
            raise sqlite3.OperationalError(f"{address.path} is gone")

    @event.listens_for(engine, "connect")
    def set_up(driver: sqlite3.Connection, record: Any) -> None:
        nonlocal opened
        opened, record.info["inode"] = True, _inode(address.path)
        driver.isolation_level = None  # `begin` opens the transactions
        _take_turn(driver, "PRAGMA journal_mode = WAL")
        if writes:
            driver.execute("PRAGMA synchronous = FULL")
            driver.execute("PRAGMA cache_size = -32000")
            driver.execute("PRAGMA journal_size_limit = 67108864")
            driver.execute("PRAGMA busy_timeout = 0")

    @event.listens_for(engine, "checkout")
    def begin(driver: sqlite3.Connection, record: Any, _: object) -> None:
        if record.info["inode"] != _inode(address.path):  # a backup has taken the file's place
            raise DisconnectionError
        # A transaction that read first could not wait for the write lock, only fail.
        _take_turn(driver, "BEGIN IMMEDIATE" if writes else "BEGIN")

    return engine


def _inode(path: Path) -> int | None:
    try:
        return path.stat().st_ino
    except FileNotFoundError:
        return None


def _take_turn(driver: sqlite3.Connection, statement: str) -> None:
    """Retry often: SQLite's own wait backs off so far that a busy neighbour starves it."""
    deadline = time.monotonic() + _LOCK_WAIT
    while True:
        try:
            driver.execute(statement)
            return
        except sqlite3.OperationalError as error:
            if "BUSY" not in str(getattr(error, "sqlite_errorname", "")):
                raise
            if time.monotonic() > deadline:
                raise
            time.sleep(0.002)


def driver_of(connection: Connection) -> Any:
    """The sqlite3 or psycopg connection, for bulk work."""
    return connection.connection.driver_connection
