"""Ratios: ratings over their user's mean. Whatever orders items is learned from these alone."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from unitrec.models.dataset import Dataset
from unitrec.tensor.arrays import Floats, Ints
from unitrec.tensor.blocks import Block

CHUNK_ROWS = 16_384
CHUNK_RATINGS = 2_000_000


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


def with_values(rows: sparse.csr_array, values: Floats) -> sparse.csr_array:
    single = values.astype(np.float32, copy=False)
    return sparse.csr_array((single, rows.indices, rows.indptr), shape=rows.shape)


def row_counts(rows: sparse.csr_array) -> Ints:
    counts: Ints = np.diff(rows.indptr)
    return counts


def column_counts(rows: sparse.csr_array) -> Ints:
    parts = (np.bincount(part.indices, minlength=rows.shape[1]) for _, part in chunks(rows))
    return sum(parts, np.zeros(rows.shape[1], np.int64))


def chunks(rows: sparse.csr_array) -> Iterator[tuple[slice, sparse.csr_array]]:
    """Runs of rows that are short enough for a dense table with a line for each."""
    start = 0
    while start < rows.shape[0]:
        full = int(rows.indptr.searchsorted(int(rows.indptr[start]) + CHUNK_RATINGS))
        at = slice(start, min(start + CHUNK_ROWS, full, rows.shape[0]))
        yield at, rows[at]
        start = at.stop


def _read(block: Block, n_items: int, shift: float) -> tuple[sparse.csr_array, Ints, Floats]:
    counts = np.diff(block.indptr)
    ratios, logs = unit_free(block.values + shift, counts[counts > 0])
    rows = (ratios, block.columns, np.unique(block.indptr))
    return sparse.csr_array(rows, shape=(len(logs), n_items)), counts, logs
