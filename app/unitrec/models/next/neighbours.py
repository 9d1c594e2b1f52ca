"""Item × item tables: what comes after an item, before it, and in the same spell of a history.

A whole table can be far larger than the log. So it is summed a stripe of rows at a time, and only
the strongest entries of each row are kept.
"""

from itertools import pairwise

import numpy as np
from scipy import sparse

from unitrec.models.next.groups import Groups, moments_and_spells
from unitrec.models.next.rows import Reading, rows_of
from unitrec.models.next.runs import numbered, spans, starts_of, sums_by
from unitrec.models.strongest import strongest
from unitrec.models.timeline import TimelineBlock
from unitrec.tensor.arrays import Floats, Ints
from unitrec.tensor.blocks import Blocks

KEPT = {"after": 48, "before": 24, "together": 64}  # of each row
VISIT = 3600e6  # microseconds: a pause of this length weakens a link by a quarter
DOUBT = 5  # added to an item's weight, so that a few rows make no strong link
STRIPE = 4_000_000  # entries
MOMENTS, SPELLS = 0, 1
DAMPING = {MOMENTS: 0.5, SPELLS: 0.3}  # how far a neighbour's own popularity is taken out


def count_neighbours(blocks: Blocks, reading: Reading) -> dict[str, sparse.csr_array]:
    after = _table(blocks, reading, MOMENTS, 2 * KEPT["after"])
    return {
        "after": strongest(after, KEPT["after"]),
        "before": strongest(after.T.tocsr(), KEPT["before"]),
        "together": _table(blocks, reading, SPELLS, KEPT["together"]),
    }


def _table(blocks: Blocks, reading: Reading, kind: int, kept: int) -> sparse.csr_array:
    """Entries are count / (the row's mass ** 0.5 × the column's ** DAMPING)."""
    loads = np.zeros((2, reading.n_items))
    for items, load in blocks.map(_load, reading, kind):
        loads[:, items] += load
    masses, stripes = loads[0] + DOUBT, starts_of(loads[1].astype(np.int64).cumsum() // STRIPE)
    scales, parts = masses ** -DAMPING[kind], []
    for first, end in pairwise(stripes.tolist()):
        part = _added(list(blocks.map(_stripe, reading, kind, first, end)))
        # Single precision hides the order in which the blocks were added.
        part.data = (part.data * scales.take(part.indices)).astype(np.float32)
        part.data[part.indices == first + numbered(part.indptr)] = 0
        parts.append(strongest(part, kept))
    table = sparse.vstack(parts, "csr")
    table.data /= np.sqrt(masses).repeat(np.diff(table.indptr))
    return table


def _added(parts: list[sparse.csr_array]) -> sparse.csr_array:
    """In one product, where adding them in turn would copy the sum for each."""
    if len(parts) == 1:
        return parts[0]
    each = sparse.eye_array(parts[0].shape[0], format="csr")
    return sparse.hstack([each] * len(parts), "csr") @ sparse.vstack(parts, "csr")


def _groups(block: TimelineBlock, reading: Reading, kind: int) -> Groups:
    return rows_of(block, reading).derive(moments_and_spells)[kind]


def _load(block: TimelineBlock, reading: Reading, kind: int) -> tuple[Ints, Floats]:
    """The block's items, with the mass of each and a bound on the entries that its row takes."""
    groups = _groups(block, reading, kind)
    starts, holders = groups.items.indptr, groups.holders
    widths = starts[np.arange(len(groups.reach)) + groups.reach] - starts[:-1]
    terms = holders.data, widths[holders.indices], groups.reach[holders.indices]
    masses, entries, links = (sums_by(numbered(holders.indptr), term) for term in terms)
    items = np.flatnonzero(entries)
    return items, np.array([masses, np.minimum(entries, reading.n_items) + links])[:, items]


def _stripe(
    block: TimelineBlock, reading: Reading, kind: int, first: int, end: int
) -> sparse.csr_array:
    groups = _groups(block, reading, kind)
    holders = groups.holders[first:end]
    return (_onward(groups, holders) if kind == MOMENTS else holders) @ groups.items


def _onward(moments: Groups, holders: sparse.csr_array) -> sparse.csr_array:
    """Items × moments: each item's own and those that follow them, the nearer the heavier."""
    own, starts = holders.indices.astype(np.intp), moments.items.indptr
    reach = moments.reach.take(own).astype(np.intp)
    later, firsts = spans(own, reach), np.r_[0, reach.cumsum()]
    steps = (starts.take(later) + starts[1:].take(later)) / 2  # between the moments' middles
    steps -= steps.take(firsts[:-1]).repeat(reach)
    steps[firsts[:-1]] = 1 + (starts[own + 1] - starts[own]) / 3
    pauses = moments.times.take(later) - moments.times.take(own).repeat(reach)
    weights = holders.data.repeat(reach) / steps * (0.5 + 0.5 * VISIT / (VISIT + pauses))
    indices = later.astype(np.int32), firsts[holders.indptr].astype(np.int32)
    return sparse.csr_array((weights, *indices), shape=holders.shape)
