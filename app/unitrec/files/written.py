"""Files with every row as it was written, for replaying a log."""

from pathlib import Path
from typing import Literal, cast

import polars as pl

from unitrec.files.arrays import Log, _beside, _log, _reading, _whole
from unitrec.files.options import Options
from unitrec.records import User, now


def read_log(path: Path, kind: Literal["ratings", "events"], options: Options) -> Log:
    """With the rows that a store would replace, since they count towards where a cut falls.

    A rating that was changed later also stood until then.
    """
    with _reading(path, kind, options) as (checker, warnings):
        if kind == "events":
            [rows] = checker.dated([_whole(path, kind, list(checker.events()))])
            undated = checker.undated
        else:
            rows = _whole(path, kind, list(checker.ratings())).rename({"rating": "value"})
            undated = rows["timestamp"].null_count()
    rows = rows.with_columns(pl.col("timestamp").fill_null(now()), number=pl.int_range(len(rows)))
    return _log(rows, ["number"], undated, warnings)


def read_users(path: Path, options: Options) -> tuple[list[User], list[str]]:
    """One record for each id, and warnings. `options` are those of the file that it goes with."""
    records, warnings = _beside(path, "users", options.beside("users"))
    return cast(list[User], records), warnings
