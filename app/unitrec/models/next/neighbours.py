"""Item × item tables: what comes after an item, before it, and in the same spell of a history.

A whole table can be far larger than the log. So it is summed a stripe of rows at a time, and only
the strongest entries of each row are kept.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from unitrec.models.next.rows import Reading, Rows, rows_of
from unitrec.models.next.runs import numbered, scattered, starts_of
from unitrec.models.strongest import strongest
from unitrec.models.timeline import TimelineBlock
from unitrec.tensor.arrays import Floats, Ints
from unitrec.tensor.blocks import Blocks

KEPT = {"after": 48, "before": 32, "together": 64}  # of each row
STEPS = 10  # the rows that may lie between an item and one that comes after it
GROUP = 64  # a larger moment is split, since its cost is its size squared
SPELL = 128  # rows
VISIT = 3600e6  # microseconds: a pause of this length weakens a link by a quarter
DOUBT = 5  # added to an item's weight, so that a few rows make no strong link
STRIPE = 4_000_000  # entries


class Groups(NamedTuple):
    """A block's moments, or its spells."""

    items: sparse.csr_array  # groups × items
    holders: sparse.csr_array  # items × groups, with the weight of each group
    users: Ints
    times: Ints
    starts: Ints  # in rows


def count_neighbours(blocks: Blocks, reading: Reading) -> dict[str, sparse.csr_array]:
    loads = np.zeros((2, 2, reading.n_items))
    for items, part in blocks.map(_loads, reading):
        loads[:, :, items] += part
    tables = {}
    for name, kept in KEPT.items():
        given, entries = loads[int(name == "together")]
        stripes = starts_of((entries.cumsum() // STRIPE).astype(np.int64)).tolist()
        rows, columns = (
            (given + DOUBT) ** -0.5,
            (given + DOUBT) ** (-0.25 if name == "after" else -0.5),
        )
        parts = []
        for first, end in pairwise(stripes):
            part = _added(list(blocks.map(_stripe, reading, name, first, end)))
            part.data = (part.data * columns[part.indices]).astype(np.float32)
            parts.append(strongest(part, kept))
        table = tables[name] = sparse.vstack(parts, "csr")
        table.data *= rows.repeat(np.diff(table.indptr))
    return tables


def _added(parts: list[sparse.csr_array]) -> sparse.csr_array:
    """In one product, where adding them in turn would copy the sum for each."""
    if len(parts) == 1:
        return parts[0]
    each = sparse.eye_array(parts[0].shape[0], format="csr")
    return sparse.hstack([each] * len(parts), "csr") @ sparse.vstack(parts, "csr")


def _loads(block: TimelineBlock, reading: Reading) -> tuple[Ints, Floats]:
    """In moments and in spells, each item's weight and about how many entries its row has."""
    loads = []
    for groups in _groups(rows_of(block, reading)):
        holders = groups.holders
        reach = np.add.reduceat(
            np.r_[np.diff(groups.starts)[holders.indices] + STEPS, 0], holders.indptr[:-1]
        )
        reach = np.minimum(reach, reading.n_items) * (np.diff(holders.indptr) > 0)
        loads.append([holders.sum(axis=1), reach])
    items = np.flatnonzero(loads[0][1])
    return items, np.array(loads)[:, :, items]


def _stripe(
    block: TimelineBlock, reading: Reading, name: str, first: int, end: int
) -> sparse.csr_array:
    moments, spells = _groups(rows_of(block, reading))
    if name == "together":
        part = spells.holders[first:end] @ spells.items
    else:
        part = _nearby(moments, first, end, 1 if name == "after" else -1) @ moments.items
    own = np.arange(first, end, dtype=np.int32).repeat(np.diff(part.indptr))
    part.data[part.indices == own] = 0
    return part


def _nearby(moments: Groups, first: int, end: int, direction: int) -> sparse.csr_array:
    """Items × moments: an item's own and those that follow or precede, the nearer the heavier."""
    holders = moments.holders[first:end]
    own = holders.indices[:, None]
    others = own + direction * np.arange(STEPS + 1, dtype=np.int32)
    inside = (others >= 0) & (others < len(moments.users))
    others = np.where(inside, others, own)
    early, late = (own, others) if direction > 0 else (others, own)
    starts = moments.starts
    near = inside & (moments.users[others] == moments.users[own])
    near &= starts[late] - starts[early + 1] < STEPS
    entry = near.nonzero()[0]
    own, others = holders.indices[entry], others[near]
    size = starts[own + 1] - starts[own]
    steps = np.abs(starts[others] + starts[others + 1] - 2 * starts[own] - size) / 2
    steps = np.where(others == own, 1 + size / 3, steps)
    pauses = np.abs(moments.times[others] - moments.times[own])
    weights = holders.data[entry] / steps * (0.5 + 0.5 / (1 + pauses / VISIT))
    indptr = entry.searchsorted(holders.indptr).astype(np.int32)
    return sparse.csr_array((weights, others, indptr), shape=holders.shape)


def _groups(rows: Rows) -> tuple[Groups, Groups]:
    if "groups" not in rows.derived:
        rows.derived["groups"] = _moments_and_spells(rows)
    return rows.derived["groups"]  # type: ignore[return-value]


def _moments_and_spells(rows: Rows) -> tuple[Groups, Groups]:
    order, pairs = rows.pairs
    weights = rows.worths.astype(np.float64)
    weights[order] /= np.sqrt(np.diff(pairs)).repeat(np.diff(pairs))  # repeats say less and less
    kept = np.flatnonzero(weights)
    starts = starts_of(rows.users[kept], rows.times[kept])
    moment = numbered(starts)
    large = np.flatnonzero(np.diff(starts)[moment] > GROUP)
    draws = scattered(rows.items[kept[large]] + (rows.sizes[kept[large]].astype(np.int64) << 32))
    kept[large] = kept[large[np.argsort(moment[large] + draws)]]
    starts = starts_of(moment, (np.arange(len(kept)) - starts[moment]) // GROUP)

    users = rows.users[kept]
    back = users.searchsorted(users[starts[:-1]], "right") - starts[1:]
    spells = starts[starts_of(users[starts[:-1]], back // SPELL)]

    def grouped(starts: Ints, emphasis: Floats) -> Groups:
        last = kept[starts[1:] - 1]
        shape = (len(last), rows.reading.n_items)
        items = sparse.csr_array((weights[kept], rows.items[kept], starts.astype(np.int32)), shape)
        emphasis = emphasis * rows.voices[last] * (0.2 + np.exp2(-rows.ages[last] / 0.1))
        holders = items.copy()
        holders.data *= emphasis.repeat(np.diff(starts))
        return Groups(items, holders.T.tocsr(), rows.users[last], rows.times[last], starts)

    return grouped(starts, np.ones(len(starts) - 1)), grouped(spells, 3 * np.diff(spells) ** -0.5)
