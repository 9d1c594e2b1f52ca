"""The stored ratings as compact arrays, kept current by re-reading only the users who changed."""

import threading
from collections.abc import Sequence

import numpy as np

from unitrec.models.dataset import Dataset, Features
from unitrec.store import bulk, items, state, users
from unitrec.store.database import Store, Transaction
from unitrec.store.state import State
from unitrec.tensor.blocks import Block, Blocks, LocalBlocks

BLOCK_USERS = 16_384
EMPTY = Block(np.zeros(1, np.int32), np.empty(0, np.int32), np.empty(0))


class Mirror:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._lock = threading.Lock()
        self._revision = -1
        self._blocks: list[Block] = []
        self._features: dict[int, Features] = {}

    def snapshot(self) -> tuple[State, Dataset]:
        """The data as it is now. Later changes make new blocks, and leave these as they are."""
        with self._lock, self._store.read() as tx:
            now = state.read(tx)
            if now.data_revision > self._revision:
                self._refresh(tx)
                self._revision = now.revision
            return now, dataset(tx, now, LocalBlocks(list(self._blocks)), self._features)

    def _refresh(self, tx: Transaction) -> None:
        self._features = dict(self._features)
        for number, keys in enumerate(key_ranges(tx)):
            if number == len(self._blocks):
                self._blocks.append(EMPTY)
            changed = users.changed_features(tx, self._revision, keys)
            if changed or len(keys) >= len(self._blocks[number].indptr):
                self._blocks[number] = reread(tx, self._blocks[number], keys, list(changed))
            for key, features in changed.items():
                if features:
                    self._features[key] = features
                else:
                    self._features.pop(key, None)


def dataset(tx: Transaction, now: State, blocks: Blocks, features: dict[int, Features]) -> Dataset:
    shift = now.scale.shift if now.scale else 0.0
    return Dataset(blocks, items.registry.last_key(tx) + 2, shift, features)


def key_ranges(tx: Transaction) -> list[range]:
    """The user keys of each block."""
    end = users.registry.last_key(tx) + 1
    return [range(first, min(first + BLOCK_USERS, end)) for first in range(0, end, BLOCK_USERS)]


def reread(tx: Transaction, block: Block, keys: range, changed: Sequence[int]) -> Block:
    """A block for `keys` with the changed users' rows as stored now, and the others as they are."""
    fresh = bulk.read(tx, changed)
    is_changed = np.zeros(len(keys), bool)
    is_changed[np.array(changed, int) - keys.start] = True
    old_counts = np.pad(np.diff(block.indptr), (0, len(keys) + 1 - len(block.indptr)))
    fresh_counts = np.bincount(fresh["user"] - keys.start, minlength=len(keys))
    counts = np.where(is_changed, fresh_counts, old_counts)

    kept, is_fresh = np.repeat(~is_changed, old_counts), np.repeat(is_changed, counts)
    columns, values = np.empty(len(is_fresh), np.int32), np.empty(len(is_fresh))
    columns[is_fresh], columns[~is_fresh] = fresh["item"], block.columns[kept]
    values[is_fresh], values[~is_fresh] = fresh["value"], block.values[kept]
    return Block(np.r_[0, counts.cumsum()].astype(np.int32), columns, values)
