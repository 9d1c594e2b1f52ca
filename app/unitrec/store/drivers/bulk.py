"""Rows in bulk, between NumPy records and each driver's fastest path.

A record's fields are named after the table's columns.
"""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray
from sqlalchemy import Connection, Table

from unitrec.store.drivers.engines import driver_of

Rows = NDArray[np.void]

_GROUP = 100  # rows in one of SQLite's statements, and the fewest that are worth a COPY
SQL_TYPES = {"<i2": "int2", "<i4": "int4", "<i8": "int8", "<f8": "float8"}
_COPY_HEADER, _COPY_TRAILER = b"PGCOPY\n\xff\r\n\0" + bytes(8), b"\xff\xff"


def dtype_of(table: Table, names: Iterable[str] = ()) -> np.dtype[np.void]:
    """For those columns; by default, all."""
    kinds = {"SMALLINT": "<i2", "INTEGER": "<i4", "BIGINT": "<i8", "DOUBLE": "<f8"}
    return np.dtype([(name, kinds[str(table.c[name].type)]) for name in names or table.c.keys()])


def insert(tx: Connection, table: str, columns: list[str], rows: Iterable[Sequence[Any]]) -> None:
    """Python's rows, of any types."""
    driver, target = driver_of(tx), f"{table} ({', '.join(columns)})"
    if tx.dialect.name == "sqlite":
        driver.executemany(f"INSERT INTO {target} VALUES ({','.join('?' * len(columns))})", rows)
        return
    with driver.cursor() as cursor, cursor.copy(f"COPY {target} FROM STDIN") as copy:
        for row in rows:
            copy.write_row(row)


def write(tx: Connection, table: Table, new: Rows, replacing: Rows) -> None:
    """Whole rows. Only those that are `replacing` have a primary key that is stored."""
    whole = len(new) - len(new) % _GROUP
    if whole:
        (_insert if tx.dialect.name == "sqlite" else _copy)(driver_of(tx), table, new[:whole])
    if len(rest := np.concatenate([new[whole:], replacing])):
        changes = (f"{c.name} = excluded.{c.name}" for c in table.c if not c.primary_key)
        conflict = f"ON CONFLICT ({', '.join(key_of(table))}) DO UPDATE SET {', '.join(changes)}"
        if tx.dialect.name == "sqlite":
            statement = f"INSERT INTO {table.name} VALUES {_places(table)} {conflict}"
            driver_of(tx).executemany(statement, rest.tolist())
        else:
            given, arrays = _unnested(rest, table.c.keys())
            statement = f"INSERT INTO {table.name} SELECT * FROM {given} {conflict}"
            driver_of(tx).execute(statement, arrays)


def rivals(tx: Connection, table: Table, rows: Rows) -> Rows:
    """The stored rows that have the primary key of one of these."""
    key = key_of(table)
    if tx.dialect.name == "sqlite":
        columns = ", ".join(f"stored.{name}" for name in table.c.keys())  # noqa: SIM118
        same = " AND ".join(f"stored.{name} = column{n}" for n, name in enumerate(key, 1))
        # A statement takes a full group, so the last one is filled up with a key that nothing has.
        padded = np.concatenate([rows, np.zeros(-len(rows) % _GROUP, rows.dtype)])
        values = ",".join([f"({','.join('?' * len(key))})"] * _GROUP)
        query = f"SELECT {columns} FROM (VALUES {values}) CROSS JOIN {table.name} stored ON {same}"
        found = (driver_of(tx).execute(query, group) for group in _groups(padded, key))
        return np.fromiter(chain.from_iterable(found), rows.dtype)
    given, arrays = _unnested(rows, key)
    # The limit keeps the planner from scanning the table, whose statistics lag behind an import.
    same = " AND ".join(f"{name} = given.{name}" for name in key)
    each = f"LATERAL (SELECT * FROM {table.name} WHERE {same} LIMIT 1) stored"
    query = f"SELECT {packing(rows.dtype)} FROM (SELECT stored.* FROM {given}, {each}) found"
    return unpacked(driver_of(tx).execute(query, arrays, binary=True), rows.dtype)


def key_of(table: Table) -> list[str]:
    return table.primary_key.columns.keys()


def _places(table: Table) -> str:
    return f"({','.join('?' * len(table.c))})"


def _groups(rows: Rows, names: Sequence[str]) -> list[list[Any]]:
    """The parameters of statements that each take `_GROUP` rows."""
    cells = np.empty((len(rows), len(names)), object)
    for at, name in enumerate(names):
        cells[:, at] = rows[name]
    groups: list[list[Any]] = cells.reshape(-1, _GROUP * len(names)).tolist()
    return groups


def _insert(driver: Any, table: Table, rows: Rows) -> None:
    # OR FAIL spares the journal that a statement of many rows would otherwise keep to undo itself.
    statement = f"INSERT OR FAIL INTO {table.name} VALUES {','.join([_places(table)] * _GROUP)}"
    driver.executemany(statement, _groups(rows, table.c.keys()))


def _copy(driver: Any, table: Table, rows: Rows) -> None:
    """In COPY's binary form a row is its number of fields, and then each one's size and value."""
    names, layout = table.c.keys(), [("fields", np.dtype(">i2"))]
    for name in names:
        layout += [(f"{name} size", np.dtype(">i4")), (name, rows.dtype[name].newbyteorder(">"))]
    packed = np.empty(len(rows), layout)
    packed["fields"] = len(names)
    for name in names:
        packed[f"{name} size"], packed[name] = rows.dtype[name].itemsize, rows[name]
    with driver.cursor() as cursor, cursor.copy(f"COPY {table.name} FROM STDIN BINARY") as copy:
        copy.write(_COPY_HEADER + packed.tobytes() + _COPY_TRAILER)


def _unnested(rows: Rows, names: Sequence[str]) -> tuple[str, list[str]]:
    """These columns as PostgreSQL's table `given`, and its parameters."""
    arrays = ", ".join(f"%s::{SQL_TYPES[rows.dtype[name].str]}[]" for name in names)
    return f"unnest({arrays}) given({', '.join(names)})", [array(rows[n].tolist()) for n in names]


def array(numbers: list[Any]) -> str:
    """A PostgreSQL array literal; psycopg adapts a long list many times more slowly."""
    return "{" + orjson.dumps(numbers).decode()[1:-1] + "}"


def packing(dtype: np.dtype[np.void]) -> str:
    """PostgreSQL's rows as one value, which spares making a Python object of each field."""
    fields = (f"{SQL_TYPES[dtype[name].str]}send({name})" for name in dtype.names or ())
    return f"string_agg({' || '.join(fields)}, '')"


def unpacked(cursor: Any, dtype: np.dtype[np.void]) -> Rows:
    data = b"".join(packed or b"" for (packed,) in cursor.fetchall())
    return np.frombuffer(data, dtype.newbyteorder(">")).astype(dtype)
