"""Every item, in memory."""

from collections.abc import Iterable, Mapping

import numpy as np

from unitrec.models.dataset import UNKNOWN
from unitrec.records import Item
from unitrec.tensor.arrays import Ints

Tag = str | None  # None stands for all items

NO_KEYS: Ints = np.empty(0, np.int32)


class Catalogue:
    def __init__(self) -> None:
        self.items: dict[int, Item] = {}
        self._keys: dict[str, int] = {}
        self._listable: dict[Tag, set[int]] = {}
        self._arrays: dict[Tag, Ints] = {}

    def apply(self, changes: Mapping[int, Item | None]) -> None:
        for key, item in changes.items():
            old = self.items.pop(key, None)
            if old and self._keys[old["item"]] == key:  # the id may have a new key already
                del self._keys[old["item"]]
            if item:
                self.items[key], self._keys[item["item"]] = item, key
            self._relist(key, _listings(old), _listings(item))

    def key(self, item: str) -> int:
        return self._keys.get(item, UNKNOWN)

    def keys(self, items: Iterable[str]) -> Ints:
        return np.array([self._keys.get(item, UNKNOWN) for item in items], np.int32)

    def listable(self, tag: Tag) -> Ints:
        """The ascending keys of the available items: the same array until they change."""
        if tag not in self._listable:
            return NO_KEYS
        if tag not in self._arrays:
            self._arrays[tag] = np.sort(np.fromiter(self._listable[tag], np.int32))
        return self._arrays[tag]

    def _relist(self, key: int, before: set[Tag], after: set[Tag]) -> None:
        for tag in before ^ after:
            self._arrays.pop(tag, None)
            self._listable.setdefault(tag, set()).symmetric_difference_update([key])
            if not self._listable[tag]:
                del self._listable[tag]


def _listings(item: Item | None) -> set[Tag]:
    return {None, *item["tags"]} if item and item["available"] else set()
