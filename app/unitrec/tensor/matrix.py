"""LLI for a matrix, by conjugate gradients on the column factors.

In logs, LLI is least squares on `log a_ij + row_i + column_j = 0`. Given the columns, each row has
a closed form; eliminating the rows leaves a system in the columns alone, whose product with a
vector is a sum over blocks of rows.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from unitrec.tensor.arrays import Floats, Ints
from unitrec.tensor.blocks import Block, Blocks

TOLERANCE = 1e-10  # the paper's epsilon


@dataclass(frozen=True, eq=False)
class MatrixFit:
    """Log factors; an empty row or column has 0. Column logs average 0 in each component."""

    row_logs: Floats
    column_logs: Floats
    row_counts: Ints
    column_counts: Ints
    column_components: Ints  # numbered from 0; -1 for an empty column
    trace: list[float]  # the squared corrections of one more sweep, before each step and at the end
    converged: bool


def fit_matrix(
    blocks: Blocks, n_columns: int, shift: float = 0.0, start: Floats | None = None
) -> MatrixFit:
    """Fit the entries plus `shift`, starting from the column logs `start`."""
    counts = sum(blocks.map(_column_counts, n_columns), np.zeros(n_columns, np.int64))
    weights = 1.0 / np.maximum(counts, 1)
    logs = np.zeros(n_columns) if start is None else np.where(counts > 0, start, 0.0)
    residual = -sum(blocks.map(_column_sums, logs, shift), np.zeros(n_columns))
    direction = correction = residual * weights
    trace = [float(correction @ correction)]
    while trace[-1] >= TOLERANCE and len(trace) < 10 * n_columns + 100:
        product = counts * direction - sum(blocks.map(_coupling, direction))
        energy = residual @ correction
        step = energy / (direction @ product)
        logs = logs + step * direction
        residual = residual - step * product
        correction = residual * weights
        direction = correction + (residual @ correction) / energy * direction
        trace.append(float(correction @ correction))

    links = sum(blocks.map(_links, n_columns))
    labels = connected_components(links, directed=False)[1]
    components = np.full(n_columns, -1, np.int32)
    components[counts > 0] = np.unique(labels[counts > 0], return_inverse=True)[1]
    means = np.bincount(labels, counts * logs) / np.maximum(np.bincount(labels, counts), 1)
    logs = logs - means[labels]
    return MatrixFit(
        row_logs=np.concatenate(list(blocks.map(_row_logs, logs, shift))),
        column_logs=logs,
        row_counts=np.concatenate(list(blocks.map(_row_counts))),
        column_counts=counts,
        column_components=components,
        trace=trace,
        converged=trace[-1] < TOLERANCE,
    )


def _row_counts(block: Block) -> Ints:
    return np.diff(block.indptr)


def _column_counts(block: Block, n_columns: int) -> Ints:
    return np.bincount(block.columns, minlength=n_columns)


def _csr(block: Block, values: Floats, n_columns: int) -> sparse.csr_array:
    shape = (len(block.indptr) - 1, n_columns)
    return sparse.csr_array((values, block.columns, block.indptr), shape=shape)


def _row_logs(block: Block, logs: Floats, shift: float) -> Floats:
    scaled = _csr(block, np.log(block.values + shift) + logs[block.columns], len(logs))
    return np.asarray(-scaled.sum(axis=1) / np.maximum(_row_counts(block), 1))


def _column_sums(block: Block, logs: Floats, shift: float) -> Floats:
    rows = np.repeat(_row_logs(block, logs, shift), _row_counts(block))
    scaled = np.log(block.values + shift) + logs[block.columns] + rows
    return np.asarray(np.bincount(block.columns, scaled, len(logs)), np.float64)


def _coupling(block: Block, vector: Floats) -> Floats:
    pattern = _csr(block, np.ones(len(block.columns)), len(vector))
    return np.asarray(pattern.T @ (pattern @ vector / np.maximum(_row_counts(block), 1)))


def _links(block: Block, n_columns: int) -> sparse.csr_array:
    counts = _row_counts(block)
    first = np.repeat(block.columns[block.indptr[:-1][counts > 0]], counts[counts > 0])
    ones = np.ones(len(first), bool)
    return sparse.csr_array((ones, (first, block.columns)), shape=(n_columns, n_columns))
