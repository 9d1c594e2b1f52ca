"""Rows in bulk, on each driver's fastest path.

A pair is one integer, `user_key << 32 | item_key`, which sorts as the primary key does.
"""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray
from sqlalchemy import Connection

from unitrec.store.engines import driver_of

ITEM_BITS = 0xFFFFFFFF
RATING = np.dtype([("user", "i4"), ("item", "i4"), ("value", "f8")])
Entry = tuple[int, int, float, int]  # user key, item key, rating, timestamp

_SQLITE_TIMESTAMPS = f"""
    SELECT value, timestamp FROM json_each(?)
    CROSS JOIN ratings ON user_key = value >> 32 AND item_key = value & {ITEM_BITS}"""
_POSTGRESQL_TIMESTAMPS = f"""
    SELECT pair, timestamp FROM unnest(%s::bigint[]) AS pair
    JOIN ratings ON user_key = pair >> 32 AND item_key = pair & {ITEM_BITS}"""
_SQLITE_ROWS = 100
# OR FAIL spares the journal that a statement of many rows would otherwise keep to undo itself.
_SQLITE_INSERT = "INSERT OR FAIL INTO ratings VALUES " + ",".join(["(?, ?, ?, ?)"] * _SQLITE_ROWS)
_SQLITE_UPSERT = """
    INSERT INTO ratings VALUES (?, ?, ?, ?)
    ON CONFLICT (user_key, item_key)
    DO UPDATE SET rating = excluded.rating, timestamp = excluded.timestamp"""
_POSTGRESQL_UPSERT = """
    INSERT INTO ratings SELECT * FROM unnest(%s::int[], %s::int[], %s::float8[], %s::bigint[])
    ON CONFLICT (user_key, item_key)
    DO UPDATE SET rating = excluded.rating, timestamp = excluded.timestamp"""
_SQLITE_READ = """
    SELECT user_key, item_key, rating FROM ratings
    WHERE user_key IN (SELECT value FROM json_each(?)) ORDER BY user_key, item_key"""
_POSTGRESQL_READ = """
    SELECT string_agg(
        int4send(user_key) || int4send(item_key) || float8send(rating), '' ORDER BY item_key)
    FROM ratings WHERE user_key = ANY(%s::int[]) GROUP BY user_key ORDER BY user_key"""


def insert(tx: Connection, table: str, columns: list[str], rows: Iterable[Sequence[Any]]) -> None:
    driver, target = driver_of(tx), f"{table} ({', '.join(columns)})"
    if tx.dialect.name == "sqlite":
        driver.executemany(f"INSERT INTO {target} VALUES ({','.join('?' * len(columns))})", rows)
        return
    with driver.cursor() as cursor, cursor.copy(f"COPY {target} FROM STDIN") as copy:
        for row in rows:
            copy.write_row(row)


def timestamps(tx: Connection, pairs: Sequence[int]) -> dict[int, int]:
    """The timestamps of those pairs that are stored."""
    if not pairs:
        return {}
    if tx.dialect.name == "sqlite":
        return dict(driver_of(tx).execute(_SQLITE_TIMESTAMPS, [_json(pairs)]))
    return dict(driver_of(tx).execute(_POSTGRESQL_TIMESTAMPS, [_array(pairs)]).fetchall())


def write(tx: Connection, new: Sequence[Entry], replacing: Sequence[Entry]) -> None:
    writer = _write_sqlite if tx.dialect.name == "sqlite" else _write_postgresql
    writer(driver_of(tx), new, replacing)


def _write_sqlite(driver: Any, new: Sequence[Entry], replacing: Sequence[Entry]) -> None:
    whole = len(new) - len(new) % _SQLITE_ROWS
    if starts := range(0, whole, _SQLITE_ROWS):
        groups = ([*chain.from_iterable(new[at : at + _SQLITE_ROWS])] for at in starts)
        driver.executemany(_SQLITE_INSERT, groups)
    driver.executemany(_SQLITE_UPSERT, [*new[whole:], *replacing])


def _write_postgresql(driver: Any, new: Sequence[Entry], replacing: Sequence[Entry]) -> None:
    if new:
        with driver.cursor() as cursor, cursor.copy("COPY ratings FROM STDIN BINARY") as copy:
            copy.set_types(["int4", "int4", "float8", "int8"])
            for entry in new:
                copy.write_row(entry)
    if replacing:
        columns = zip(*replacing, strict=True)
        driver.execute(_POSTGRESQL_UPSERT, [_array(column) for column in columns])


def read(tx: Connection, users: Sequence[int]) -> NDArray[np.void]:
    """Every rating of these users as `RATING` records, ordered by user and then item."""
    if tx.dialect.name == "sqlite":
        return np.fromiter(driver_of(tx).execute(_SQLITE_READ, [_json(users)]), RATING)
    rows = driver_of(tx).execute(_POSTGRESQL_READ, [_array(users)], binary=True).fetchall()
    return np.frombuffer(b"".join(row[0] for row in rows), RATING.newbyteorder(">")).astype(RATING)


def _json(numbers: Iterable[float]) -> str:
    return orjson.dumps(list(numbers)).decode()


def _array(numbers: Iterable[float]) -> str:
    """A PostgreSQL array literal; psycopg adapts a long list many times more slowly."""
    return "{" + _json(numbers)[1:-1] + "}"
