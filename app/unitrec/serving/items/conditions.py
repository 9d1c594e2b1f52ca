"""The conditions of `where` and the limits of `max_per`, as clients write them."""

import math
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

TAG = "tag"  # the name of an item's tags

_CONDITION = re.compile(r"((?:\\.|[^\\<>=!]|!(?!=))+)(<=|>=|!=|<|>|=)((?:\\.|[^\\])*)", re.DOTALL)
_ALTERNATIVE = re.compile(r"((?:\\.|[^\\|])*)\|", re.DOTALL)
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_LIMIT = re.compile(r"(.+):\s*([1-9][0-9]{0,8})\s*", re.DOTALL)


class Condition(NamedTuple):
    name: str
    operator: str
    values: tuple[str, ...]  # alternatives

    @property
    def compares(self) -> bool:
        return self.operator not in ("=", "!=")

    @property
    def numbers(self) -> list[float]:
        found = (float(value) for value in self.values if _NUMBER.fullmatch(value))
        return [number for number in found if math.isfinite(number)]


class Limit(NamedTuple):
    name: str
    most: int


@lru_cache(1_024)
def parse_condition(text: str) -> Condition:
    parts = _CONDITION.fullmatch(text)
    if not parts or not parts[1].strip() or parts[3].lstrip().startswith(("=", "<", ">")):
        raise ValueError(
            f"{text[:80]!r} is not a condition. Write a name, one of =, !=, <, <=, >, >= and a "
            "value, as in price<20 or brand=acme|zed; a backslash escapes"
        )
    values = tuple(map(_plain, _ALTERNATIVE.findall(f"{parts[3]}|")))
    condition = Condition(_plain(parts[1]), parts[2], values)
    if not all(values):
        raise ValueError(f"{text[:80]!r} lacks a value. Write one, as in brand=acme|zed")
    if condition.compares and not len(values) == len(condition.numbers) == 1:
        raise ValueError(
            f"{text[:80]!r} needs one number after {condition.operator}, as in price<20.5. "
            "For text, write = or !="
        )
    return condition


def parse_limit(text: str) -> Limit:
    if not (parts := _LIMIT.fullmatch(text)):
        raise ValueError("must be a name and a whole number from 1, as in brand:2 or tag:2")
    return Limit(unicodedata.normalize("NFC", parts[1].strip()), int(parts[2]))


def _plain(text: str) -> str:
    return unicodedata.normalize("NFC", re.sub(r"(?s)\\(.)", r"\1", text).strip())
