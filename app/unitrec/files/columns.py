"""Finding the header, and which column holds which field."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from unitrec.errors import InvalidFile
from unitrec.files.options import Kind, Options
from unitrec.files.table import Table
from unitrec.records import clean_label
from unitrec.replies import Column

# Spellings in ranks: a better rank wins, and two columns of one rank are ambiguous.
_USER = "user userid uid customer customerid memberid reviewerid clientid visitorid accountid"
_NAME = "username reviewer member rater"
_ITEM = "item itemid iid movieid filmid productid bookid jokeid animeid gameid songid trackid"
_ITEM += " businessid articleid sku asin const letterboxduri"
_THING = "isbn isbn13 movie film product book joke"
SPELLINGS: dict[Kind, dict[str, list[str]]] = {
    "ratings": {
        "user": [_USER, _NAME],
        "item": [_ITEM, _THING, "title"],
        "rating": [
            "yourrating myrating",
            "rating ratings bookrating movierating userrating stars starrating score overall",
            "value rate vote",
        ],
        "timestamp": [
            "timestamp ratedat daterated ratingdate reviewdate unixreviewtime",
            "date datetime ts",
            "time createdat dateadded",
        ],
    },
    "users": {"user": [_USER, "id", _NAME], "features": ["features"]},
    "items": {
        "item": [_ITEM, "id", _THING],
        "title": ["title movietitle booktitle producttitle", "name productname itemname"],
        "tags": ["tags genres categories", "tag genre category"],
        "available": ["available instock"],
    },
}
REQUIRED = {"ratings": ("user", "item", "rating"), "users": ("user",), "items": ("item",)}
_NUMBER = re.compile(r"[-+]?[0-9]*[.,]?[0-9]+([eE][-+]?[0-9]+)?")

Rows = list[list[str]]


class Layout(NamedTuple):
    fields: dict[str, int]  # each one's index in a row; for users, also each feature's
    names: list[str]  # of all columns; blank where there is no header
    header_at: int  # 0 without a header
    warnings: list[str]

    def columns(self) -> list[Column]:
        return [
            Column(index + 1, name or None, field or None)
            for index, name in enumerate(self.names)
            for field in [f for f, i in self.fields.items() if i == index] or [""]
        ]


def find_layout(table: Table, kind: Kind, options: Options) -> Layout:
    if table.names:
        return Layout(_by_name(table.names, kind, options), table.names, 0, [])
    sample = next((batch.head(200) for batch in table.batches() if len(batch)), None)
    if sample is None:
        return Layout({}, [], 0, [])
    if sample["fault"].null_count() == 0:
        raise InvalidFile(
            f"No row can be read: {table.unit} {sample['at'][0]} {sample['fault'][0]}."
        )
    rows = [[(text or "").strip() for text in row] for row in sample["cells"].to_list()]
    header = _header(rows, kind, options.columns)
    if header is None:
        return _by_position(rows, kind, options)
    at, names = sample["at"][header], rows[header]
    warnings = [f"The header is {table.unit} {at}; what is above it is not read."] * bool(header)
    fields = _by_name(names, kind, options)
    # A decimal comma could spill unseen into the column that a trailing comma makes.
    while table.separator == "," and not names[-1] and len(names) - 1 not in fields.values():
        names.pop()
    return Layout(fields, names, at, warnings)


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def _header(rows: Rows, kind: Kind, given: Mapping[str, str]) -> int | None:
    known = {name for ranks in SPELLINGS[kind].values() for name in " ".join(ranks).split()}
    known |= {_plain(name) for name in given.values() if _plain(name) and not name.isdecimal()}
    filled = [sum(map(bool, row)) for row in rows[:30]]
    worded = [not any(map(_NUMBER.fullmatch, row)) for row in rows[:30]]
    # One known word may be a value, so it counts only in a row of words that is the widest yet.
    scores = [
        hits if hits > 1 or (worded[n] and filled[n] > max(filled[:n], default=0)) else 0
        for n, hits in enumerate(sum(_plain(text) in known for text in row) for row in rows[:30])
    ]
    if any(scores):
        return max(range(len(scores)), key=lambda n: (scores[n], filled[n]))
    below = (column[1:] for column in zip(*rows, strict=False) if column[0])
    numeric = any(values and all(map(_NUMBER.fullmatch, values)) for values in below)
    return 0 if worded[0] and numeric and filled[0] > 1 else None


def _by_name(names: list[str], kind: Kind, options: Options) -> dict[str, int]:
    fields = _given(names, kind, options)
    for field, ranks in SPELLINGS[kind].items():
        if field in options.columns:
            continue
        free = [(i, _plain(name)) for i, name in enumerate(names) if i not in fields.values()]
        ranked = ([i for i, name in free if name in rank.split()] for rank in ranks)
        if len(found := next(filter(None, ranked), [])) > 1:
            both = " and ".join(f"{names[i]!r} (column {i + 1})" for i in found)
            raise InvalidFile(
                f"{both} could each be the {field}; choose with --columns {field}=NAME or NUMBER."
            )
        fields |= dict.fromkeys([field], found[0]) if found else {}
    if kind == "users" and options.columns.keys() <= {"user"}:
        _add_features(fields, names)
    return _complete(fields, names, kind, options)


def _add_features(fields: dict[str, int], names: list[str]) -> None:
    for index, name in enumerate(names):
        if name.strip() and index not in fields.values():
            if _label(name) in fields:
                raise InvalidFile(f"Two columns give {name!r}; choose with --columns NAME=NUMBER.")
            fields[_label(name)] = index


def _given(names: list[str], kind: Kind, options: Options) -> dict[str, int]:
    fields = {}
    for field, source in options.columns.items():
        if kind != "users" and field not in SPELLINGS[kind]:
            listed = ", ".join(SPELLINGS[kind])
            raise InvalidFile(f"--columns names {field!r}, but the fields of {kind} are {listed}.")
        if not source:
            continue
        found = (
            [i for i, name in enumerate(names) if name == source]
            or [i for i, name in enumerate(names) if _plain(name) == _plain(source) != ""]
            or [i for i in range(len(names)) if str(i + 1) == source]
        )
        if len(found) != 1:
            raise InvalidFile(f"--columns needs one column {source!r}. {_listing(names)}")
        fields[_label(field)] = found[0]
    return fields


def _listing(names: list[str]) -> str:
    if not any(names):
        return f"The file has no header; its columns are numbered 1 to {len(names)}."
    return f"The columns are {', '.join(repr(name[:40]) for name in names[:20])}."


def _complete(
    fields: dict[str, int], names: list[str], kind: Kind, opts: Options
) -> dict[str, int]:
    if opts.user and "user" in fields:
        raise InvalidFile("The file has a user column; drop --user, or add --columns user= too.")
    missing = [f for f in REQUIRED[kind] if f not in fields and not (f == "user" and opts.user)]
    if missing:
        pairs = ",".join(f"{field}=…" for field in missing)
        remedy = f"Give a name or a number with --columns {pairs}"
        if kind == "ratings" and missing == ["user"]:
            remedy += ", or read one person's ratings with --user=ID"
        elif kind == "ratings" and "rating" in missing:
            remedy += ". A users × items grid must first be reshaped to one rating a row"
        raise InvalidFile(f"Found no {' or '.join(missing)} column. {_listing(names)} {remedy}.")
    return fields


def _label(name: str) -> str:
    try:
        return clean_label(name)
    except ValueError as error:
        raise InvalidFile(f"The name {name[:40]!r} {error}.") from None


def _by_position(rows: Rows, kind: Kind, options: Options) -> Layout:
    """Without a header the fields come in their usual order, but for those that are placed."""
    usual = [field for field in SPELLINGS[kind] if field not in ("features", "available")]
    usual = usual[bool(options.user) :]
    width = max(Counter(map(len, rows)).items(), key=lambda pair: pair[::-1])[0]
    while width > len(usual) and not any(row[width - 1] for row in rows if len(row) >= width):
        width -= 1
    names, warnings = [""] * width, []
    fields = _given(names, kind, options)
    if kind != "users" and not fields:
        warnings = _check_usual_order(rows, usual, width)
    if not all(field in fields for field in REQUIRED[kind] if field in usual):
        free = (index for index in range(width) if index not in fields.values())
        fields |= zip((f for f in usual if f not in options.columns), list(free), strict=False)
    if kind == "users" and width > 1 and options.columns.keys() <= {"user"}:
        _add_features(fields, [f"column{n}" for n in range(1, width + 1)])
        warnings = [
            "The file has no header, so each feature is named after its column, such as "
            "'column2'. To name them, import with --columns user=1,gender=2,age=3."
        ]
    return Layout(_complete(fields, names, kind, options), names, 0, warnings)


def _check_usual_order(rows: Rows, usual: list[str], width: int) -> list[str]:
    """Refuse rows that do not look like the usual fields, and warn of those that may not be."""
    pairs = ",".join(f"{field}={n}" for n, field in enumerate(usual[:width], 1))
    remedy = f"say which column is which, as in --columns {pairs}."
    grid = "it may be a users × items grid, which must be reshaped to one rating a row"
    small_items = usual[0] == "user" and _numbers(rows, 1, -10, 10)
    if width > len(usual) or (small_items and _is_grid(rows)):
        doubt = grid if "rating" in usual else "their order is unknown"
        raise InvalidFile(
            f"The file has {width} columns and no header, so {doubt}. To read it as it is, {remedy}"
        )
    if "rating" in usual and _numbers(rows, usual.index("rating"), 1e8, 1e13):
        raise InvalidFile(f"With no header, the ratings would be what look like times; {remedy}")
    return [f"The item ids look like ratings; {grid}."] if small_items and width == 3 else []


def _is_grid(rows: Rows) -> bool:
    """Whether the cells that should be ids or times behave like more ratings."""
    ids = _numbers(rows, 0, -10, 10) + _numbers(rows, 1, -10, 10)
    gaps = sum(not all(row[:3]) for row in rows) > max(1, len(rows) / 5)
    repeats = len({tuple(row[:2]) for row in rows}) < 0.75 * len(rows) - 1
    return any(_numbers(rows, 3, -10, 10)) or any(n < 0 or n % 1 for n in ids) or gaps or repeats


def _numbers(rows: Rows, index: int, low: float, high: float) -> list[float]:
    """A column's values, if all of them are numbers in the range."""
    texts = [row[index] for row in rows if len(row) > index and row[index]]
    found = [float(text.replace(",", ".")) for text in texts if _NUMBER.fullmatch(text)]
    return found if len(found) == len(texts) and all(low <= n <= high for n in found) else []
