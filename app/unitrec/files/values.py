"""From a cell's text to a value that passes the rules in `records`."""

import json
import re
from collections.abc import Callable, Iterator
from functools import cached_property

import polars as pl

from unitrec.errors import InvalidFile
from unitrec.files.options import DecimalMark, Kind
from unitrec.files.table import TYPED
from unitrec.records import (
    MAX_TAGS,
    Scale,
    check_rating,
    clean_id,
    clean_label,
    clean_title,
)

_DOUBTFUL = r"[-+]?[1-9][0-9]{0,2}([.,])[0-9]{3}"
_MARKS = {"point": ".", "comma": ","}
_YES, _NO = ("true", "yes", "t", "y", "1"), ("false", "no", "f", "n", "0")


def _decoded(text: str) -> object:
    try:
        return json.loads(text.removeprefix(TYPED))
    except (ValueError, RecursionError):
        raise ValueError("is not valid JSON") from None


def _value(text: str) -> object:
    return _decoded(text) if text.startswith(TYPED) else text


def read_id(text: str) -> str:
    return clean_id(_value(text))


def read_title(text: str) -> str | None:
    if not isinstance(title := _value(text), str):
        raise ValueError("must be text")
    return clean_title(title)


def read_tags(text: str) -> list[str]:
    """From `a|b`, or from a JSON array."""
    tags = _decoded(text) if re.match(r"""\x00|\[\s*["'\]]""", text) else text
    if isinstance(tags, str):
        tags = [tag for tag in tags.split("|") if tag.strip()]
    if not isinstance(tags, list) or len(tags) > MAX_TAGS:
        raise ValueError(f"must be a list of at most {MAX_TAGS}")
    return list(dict.fromkeys(map(clean_label, tags)))


def read_available(text: str) -> bool | None:
    word = text.removeprefix(TYPED).lower()
    if word and word not in _YES + _NO:
        raise ValueError("must be true or false")
    return word in _YES if word else None


def read_feature(text: str) -> str | None:
    if (value := _value(text)) == "":
        return None
    return json.dumps(value) if isinstance(value, bool) else clean_label(value)


def read_features(text: str) -> dict[str, str]:
    features = _decoded(text or "{}")
    if not isinstance(features, dict):
        raise ValueError("must be a JSON object")
    return {clean_label(k): clean_label(v) for k, v in features.items() if v is not None}


RULES: dict[Kind, dict[str, Callable[[str], object]]] = {
    "ratings": {"user": read_id, "item": read_id},
    "users": {"user": read_id, "features": read_features},
    "items": {"item": read_id, "title": read_title, "tags": read_tags, "available": read_available},
}


class Numbers:
    """Reads a column of ratings, and looks through all of it where a comma is ambiguous."""

    def __init__(
        self,
        column: Callable[[], Iterator[pl.Series]],
        mark: DecimalMark | None,
        scale: Scale | None,
    ) -> None:
        self._column, self._mark, self._scale = column, mark, scale
        self.met_zero = False

    def parse(self, text: str) -> float:
        try:
            value = float(self._with_point(text).replace("\N{MINUS SIGN}", "-").replace("_", "?"))
        except ValueError:
            raise ValueError("is not a number") from None
        if self._scale is None and -float("inf") < value <= 0:
            self.met_zero = True
            raise ValueError("is not above zero, and no scale is declared")
        try:
            check_rating(value, self._scale)
        except ValueError as error:
            raise ValueError(str(error).partition(" ")[2]) from None  # the caller names the value
        return value

    def _with_point(self, text: str) -> str:
        mark = self._mark
        if mark is None and (doubtful := re.fullmatch(_DOUBTFUL, text)):
            mark = "comma" if self._has_decimal_commas else "point"
            if doubtful[1] != _MARKS[mark]:
                raise InvalidFile(
                    f"The {doubtful[1]!r} in {text!r} could mark decimals or thousands; "
                    "name the decimal mark with --decimal=comma or --decimal=point."
                )
        for name, point, group in (("point", ".", ","), ("comma", ",", ".")):
            grouped = rf"[-+]?[1-9][0-9]{{0,2}}([{group}][0-9]{{3}})+([{point}][0-9]+)?"
            if mark in (None, name) and group in text and re.fullmatch(grouped, text):
                return text.replace(group, "").replace(point, ".")
        return text if mark == "point" else text.replace(",", ".")

    @cached_property
    def _has_decimal_commas(self) -> bool:
        return any(
            (texts.str.contains("^[-+0-9.]+,[0-9]+$") & ~texts.str.contains(f"^{_DOUBTFUL}$")).any()
            for texts in self._column()
        )
