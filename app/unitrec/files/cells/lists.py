"""Lists in a cell: parted by a mark, or in brackets as a programming language prints them."""

import ast
import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

from unitrec.files.formats.table import TYPED
from unitrec.files.options import ListStyle

Cells = Counter[str]  # how often each text occurs in a column

# The earlier is rarer inside a value. WooCommerce writes `&amp;`, and `\,` for a comma that stays.
MARKS: dict[ListStyle, re.Pattern[str]] = {
    "bar": re.compile(r"\|"),
    "semicolon": re.compile(r"(?<!&amp)(?<!&quot)(?<!&#039)(?<!&#39)(?<!&[lg]t);"),
    "comma": re.compile(r"(?<!\\),|[、\uff0c]"),
    "space": re.compile(r"\s+"),
}
_QUOTED = r"""u?'(?:\\.|[^'\\])*'|u?"(?:\\.|[^"\\])*\""""
_ELEMENT = re.compile(rf"""\s*(?:({_QUOTED})\s*,?|([^,'"\[{{\s][^,]*),?)""", re.DOTALL)
_BRACKETS = re.compile(r"\[(.*)\]|\{(.*)\}|(?:c|WrappedArray|ArraySeq)?\((.*)\)", re.DOTALL)
_JSON = re.compile(r"""\x00|\[\s*["'\]]""")
_LITERAL = re.compile(
    r"""\x00|\[\s*(u?["']|[\]{\[])|(\{|c?\()u?["'].*[})]$|character\(0\)$""", re.DOTALL
)
_NAMES = ("name", "title", "label", "tag", "description")  # where an object keeps its own


class Lists:
    """Reads one column, all of it in one way."""

    def __init__(self, cells: Cells, style: ListStyle | None, exported: bool = False) -> None:
        cells = Counter({text: n for text, n in cells.items() if not text.startswith(TYPED)})
        self._literal = _JSON if exported else _LITERAL
        self.bracketed = not exported and bool(cells) and all(map(_is_bracketed, cells))
        if style == "none":
            self._literal, self.bracketed = re.compile(TYPED), False
        self.has_literals = self.bracketed or any(map(self._literal.match, cells))
        self._plain = Counter({text: n for text, n in cells.items() if not self._is_literal(text)})
        self.style = style or ("bar" if exported or self.has_literals else self._likeliest())

    def parse(self, text: str) -> list[object]:
        if not self._is_literal(text):
            return [*split(text, self.style)]
        return list(_flattened(_elements(text)))

    def warning(self, field: str) -> str | None:
        """What was decided, unless there was nothing to decide."""
        held = [style for style in ("semicolon", "comma") if self._cells_with(style)]
        if self.style not in ("bar", "none"):
            done, remedy = f"split at each {self.style}", "keep them whole, use --lists=none"
        elif held:
            done, remedy = f"not split at each {held[0]}", f"split them, use --lists={held[0]}"
        elif self.has_literals and self._literal is not _JSON:
            done, remedy = "read as lists in brackets", "keep them as text, use --lists=none"
        else:
            return None
        return f"The cells of {field} were {done}. To {remedy}."

    def _is_literal(self, text: str) -> bool:
        return bool(self._literal.match(text) or (self.bracketed and _BRACKETS.fullmatch(text)))

    def _cells_with(self, style: ListStyle) -> int:
        return sum(n for text, n in self._plain.items() if MARKS[style].search(text))

    def _likeliest(self) -> ListStyle:
        styles: tuple[ListStyle, ...] = ("bar", "semicolon", "comma")
        counts = {style: self._cells_with(style) for style in styles}
        # A rare mark beats a common one, unless it is so rare as to be a stray.
        style = next(style for style in styles if counts[style] >= max(counts.values()) / 10)
        if style == "comma":
            # "Health, Mind & Body" is one name: it recurs whole, and its parts never do apart.
            parts = Counter(part for text in self._plain for part in set(split(text, style)))
            distinct = sum(bool(MARKS[style].search(text)) for text in self._plain)
            few = 2 * distinct < len(self._plain) and counts[style] >= 3 * distinct
            if few and max(parts.values(), default=0) == 1:
                return "none"
        return style


def split(text: str, style: ListStyle) -> list[str]:
    parts = MARKS[style].split(text) if style in MARKS else [text]
    parts = [part.replace("\\,", ",") for part in parts] if style == "comma" else parts
    return [part.strip() for part in parts if part.strip()]


def decoded(text: str) -> object:
    """From JSON, or from Python's own spelling, which pandas writes."""
    with suppress(ValueError, RecursionError):
        return json.loads(text.removeprefix(TYPED))
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        raise ValueError("is not valid JSON") from None


def _is_bracketed(text: str) -> bool:
    """A note such as "(none listed)" is no list."""
    return bool(_BRACKETS.fullmatch(text)) and (text[0] != "(" or bool(_LITERAL.match(text)))


def _elements(text: str) -> object:
    with suppress(ValueError, RecursionError):
        value = json.loads(text.removeprefix(TYPED))
        return value if value != {} else []
    if text == "character(0)":  # R's empty list
        return []
    if brackets := _BRACKETS.fullmatch(text):
        # By hand, as NumPy writes no commas, and PostgreSQL and Spark few quotes or none.
        inner, position, found = brackets[brackets.lastindex or 0].strip(), 0, list[object]()
        while (element := _ELEMENT.match(inner, position)) and inner[position] != ":":
            if element[1] or element[2].strip() not in ("None", "NULL", "null", "nan", "NA"):
                found.append(decoded(element[1]) if element[1] else element[2])
            position = element.end()
        if position == len(inner):
            return found
    return decoded(text)


def _flattened(value: object, depth: int = 0) -> Iterator[object]:
    if isinstance(value, list | tuple) and depth < 3:
        for element in value:
            yield from _flattened(element, depth + 1)
    elif isinstance(value, dict):
        names = [value[key] for key in _NAMES if key in value]
        if not names:
            raise ValueError("must be a list of names, or of objects with a name")
        yield names[0]
    elif value is not None and value != "":
        yield value
