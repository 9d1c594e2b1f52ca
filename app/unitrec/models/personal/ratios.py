"""Ratings over their user's mean. All that ranks items is learned from these alone."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from unitrec.models.dataset import Dataset
from unitrec.tensor.arrays import Floats, Ints
from unitrec.tensor.blocks import Block

CHUNK_ROWS = 2048


def unit_free(values: Floats, counts: Ints) -> tuple[Floats, Floats]:
    """The ratios, and each user's log mean, from runs of `counts` positive values.

    Single precision rounds away the last bits, which are all that a change of units leaves.
    """
    starts = counts.cumsum() - counts
    peaks = np.maximum.reduceat(values, starts)
    scaled = values / peaks.repeat(counts)  # so that the sums cannot overflow
    means = np.add.reduceat(scaled, starts) / counts
    return (scaled / means.repeat(counts)).astype(np.float32), np.log(peaks) + np.log(means)


def read(data: Dataset) -> tuple[sparse.csr_array, Ints, Floats]:
    """The ratios, with a row for each user who has ratings; those users' keys and log means."""
    parts, counts, logs = zip(*data.blocks.map(_read, data.n_items, data.shift), strict=True)
    keys = np.flatnonzero(np.concatenate(counts)).astype(np.int32)
    return sparse.vstack(parts, "csr"), keys, np.concatenate(logs)


def with_values(rows: sparse.csr_array, values: Floats) -> sparse.csr_array:
    return sparse.csr_array((values, rows.indices, rows.indptr), shape=rows.shape)


def chunks(rows: sparse.csr_array) -> Iterator[tuple[slice, sparse.csr_array]]:
    for start in range(0, rows.shape[0], CHUNK_ROWS):
        at = slice(start, start + CHUNK_ROWS)
        yield at, rows[at]


def _read(block: Block, n_items: int, shift: float) -> tuple[sparse.csr_array, Ints, Floats]:
    counts = np.diff(block.indptr)
    ratios, logs = unit_free(block.values + shift, counts[counts > 0])
    rows = (ratios, block.columns, np.unique(block.indptr))
    return sparse.csr_array(rows, shape=(len(logs), n_items)), counts, logs
