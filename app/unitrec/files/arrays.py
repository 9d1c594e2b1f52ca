"""A ratings file as arrays, for work that needs no database."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from unitrec.errors import InvalidFile
from unitrec.files.options import Options
from unitrec.files.reader import reading
from unitrec.records import now


class Arrays(NamedTuple):
    """One row for each pair, in the file's order. Keys count from 0 as ids first appear."""

    users: NDArray[np.int32]
    items: NDArray[np.int32]
    values: NDArray[np.float64]  # as rated, before any shift
    features: dict[int, dict[str, str]]  # by user key, of the users who have any
    warnings: list[str]


def read_arrays(
    ratings: Path, options: Options, users: Path | None = None, user_options: Options | None = None
) -> Arrays:
    """Where a pair is repeated, the row that the store would keep is the one that is kept."""
    with ratings.open("rb") as file, reading(file, "ratings", options) as checker:
        batches = list(checker.ratings())
    if not sum(map(len, batches)):
        raise InvalidFile(f"{ratings} holds no ratings.")
    rows = pl.concat(batches)
    user_ids, item_ids = (rows[name].unique(maintain_order=True) for name in ("user", "item"))
    user_keys, item_keys = _keys(rows["user"], user_ids), _keys(rows["item"], item_ids)
    pairs = user_keys.astype(np.int64) << 32 | item_keys
    kept = _newest(pairs, rows["timestamp"].fill_null(now()).to_numpy())
    warnings = checker.report.warnings
    if skipped := checker.report.skipped:
        warnings.append(f"Bad rows that were skipped: {skipped:,}.")
    features = _features(users, user_options or Options(), user_ids, warnings) if users else {}
    values = rows["rating"].to_numpy()
    return Arrays(user_keys[kept], item_keys[kept], values[kept], features, warnings)


def _keys(ids: pl.Series, distinct: pl.Series) -> NDArray[np.int32]:
    keys = pl.int_range(len(distinct), dtype=pl.Int32, eager=True)
    return ids.replace_strict(distinct, keys).to_numpy()


def _newest(pairs: NDArray[np.int64], timestamps: NDArray[np.int64]) -> NDArray[np.intp]:
    order = np.lexsort((timestamps, pairs))  # stable, so a tie goes to the later row
    last = np.append(np.diff(pairs[order]) != 0, True)
    return np.sort(order[last])


def _features(
    path: Path, options: Options, ids: pl.Series, warnings: list[str]
) -> dict[int, dict[str, str]]:
    with path.open("rb") as file, reading(file, "users", options) as checker:
        by_id = {user["user"]: user.get("features") for b in checker.records() for user in b}
    warnings += (f"{path.name}: {warning}" for warning in checker.report.warnings)
    features = {key: found for key, id_ in enumerate(ids.to_list()) if (found := by_id.get(id_))}
    if not features:
        warnings.append(f"{path.name} gives features to none of the users who have ratings.")
    return features
