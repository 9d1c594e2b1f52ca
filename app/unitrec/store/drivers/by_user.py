"""Reading many users' rows at once, without a Python object for each field."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
import orjson
from sqlalchemy import Connection, Table

from unitrec.store.drivers import bulk
from unitrec.store.drivers.bulk import Rows
from unitrec.store.drivers.engines import driver_of

_USERS_IN_A_TEXT = 500  # SQLite's texts end at a gigabyte


class Reader:
    def __init__(self, table: Table, columns: list[str], rest: str, source: str = "") -> None:
        """Rows have `user_key` and the columns. `rest` follows the condition on the user.

        They come from the table, or from a `source` in which `{0}` stands for the user.
        """
        self.dtype = dtype = bulk.dtype_of(table, ["user_key", *columns])
        self._columns, source = columns, source or table.name
        rows = f"SELECT user_key, {', '.join(columns)} FROM {source} WHERE user_key = {{0}} {rest}"
        packed = f"SELECT {bulk.packing(dtype)} FROM ({rows.format('given')}) theirs"
        self._postgresql = f"SELECT ({packed}) FROM unnest(%s::int[]) given"
        self._sqlite_rows = rows.format("?1")
        # SQLite writes only integers exactly, so the text serves values that are whole once
        # doubled, as nearly all ratings and amounts are.
        doubled = "iif({0} * 2 = CAST({0} * 2 AS INTEGER), CAST({0} * 2 AS INTEGER), '?')"
        numbers = (doubled.format(name) if dtype[name].kind == "f" else name for name in columns)
        lists = "".join(f" || ';' || coalesce(group_concat({each}), '')" for each in numbers)
        text = f"SELECT count(*){lists} FROM ({rows.format('given.value')})"
        self._sqlite_text = f"SELECT group_concat(({text}), ';') FROM json_each(?) given"

    def read(self, tx: Connection, users: Sequence[int]) -> Rows:
        """Each user's rows in turn."""
        if not users:
            return np.empty(0, self.dtype)
        execute = driver_of(tx).execute
        if tx.dialect.name == "postgresql":
            found = execute(self._postgresql, [bulk.array(list(users))], binary=True)
            return bulk.unpacked(found, self.dtype)
        parts, exact = [], True
        for start in range(0, len(users), _USERS_IN_A_TEXT):
            some = list(users[start : start + _USERS_IN_A_TEXT])
            if exact and (part := self._from_text(execute, some)) is not None:
                parts.append(part)
            else:
                exact, rows = False, (execute(self._sqlite_rows, [user]) for user in some)
                parts.append(np.fromiter(chain.from_iterable(rows), self.dtype))
        return np.concatenate(parts) if len(parts) > 1 else parts[0]

    def _from_text(self, execute: Any, users: list[int]) -> Rows | None:
        """The text has, for each user, the number of rows and then a list for each column."""
        (text,) = execute(self._sqlite_text, [orjson.dumps(users).decode()]).fetchone()
        if "?" in text:
            return None
        fields, width = text.split(";"), 1 + len(self._columns)
        counts = list(map(int, fields[::width]))
        rows = np.empty(sum(counts), self.dtype)
        rows["user_key"] = np.repeat(users, counts)
        for at, name in enumerate(self._columns, 1):
            numbers = np.fromstring(",".join(filter(None, fields[at::width])), np.int64, sep=",")
            rows[name] = numbers / 2 if self.dtype[name].kind == "f" else numbers
        return rows
