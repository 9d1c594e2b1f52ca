"""Ratios: ratings over their user's mean. Whatever orders items is learned from these alone."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from unitrec.models.dataset import Dataset
from unitrec.tensor.arrays import Floats, Ints
from unitrec.tensor.blocks import Block

CHUNK_ROWS = 4096


def unit_free(values: Floats, counts: Ints) -> tuple[Floats, Floats]:
    """The ratios, and each user's log mean, from runs of `counts` positive values.

    Single precision rounds away the last bits, which are all that a change of units leaves.
    """
    starts = counts.cumsum() - counts
    peaks = np.maximum.reduceat(values, starts)
    scaled = values / peaks.repeat(counts)  # so that the sums cannot overflow
    means = np.add.reduceat(scaled, starts) / counts
    scaled /= means.repeat(counts)
    return scaled.astype(np.float32), np.log(peaks) + np.log(means)


def read(data: Dataset) -> tuple[sparse.csr_array, Ints, Floats]:
    """The ratios, with a row for each user who has ratings; those users' keys and log means."""
    parts, counts, logs = zip(*data.blocks.map(_read, data.n_items, data.shift), strict=True)
    keys = np.flatnonzero(np.concatenate(counts)).astype(np.int32)
    return sparse.vstack(parts, "csr"), keys, np.concatenate(logs)


def with_values(rows: sparse.sparray, values: Floats) -> sparse.sparray:
    single = values.astype(np.float32, copy=False)
    return type(rows)((single, rows.indices, rows.indptr), shape=rows.shape)


def row_counts(rows: sparse.csr_array) -> Ints:
    counts: Ints = np.diff(rows.indptr)
    return counts


def column_counts(rows: sparse.csr_array) -> Ints:
    return np.bincount(rows.indices, minlength=rows.shape[1])


def chunks(rows: sparse.csr_array) -> Iterator[tuple[slice, sparse.csc_array]]:
    """Runs of rows, stored by column, for products with dense tables.

    The users' table then stays in the processor's cache while the items' is read once, in order.
    A run of light users is made longer, so that reading the items' table is worth it.
    """
    start = 0
    while start < rows.shape[0]:
        worth = int(rows.indptr.searchsorted(int(rows.indptr[start]) + 8 * rows.shape[1]))
        stop = min(max(start + CHUNK_ROWS, worth), start + 8 * CHUNK_ROWS, rows.shape[0])
        yield slice(start, stop), rows[start:stop].tocsc()
        start = stop


def _read(block: Block, n_items: int, shift: float) -> tuple[sparse.csr_array, Ints, Floats]:
    counts = np.diff(block.indptr)
    ratios, logs = unit_free(block.values + shift, counts[counts > 0])
    rows = (ratios, block.columns, np.unique(block.indptr))
    return sparse.csr_array(rows, shape=(len(logs), n_items)), counts, logs
