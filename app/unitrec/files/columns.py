"""Which column of a table holds which field."""

import re
from dataclasses import dataclass, field

from unitrec.errors import InvalidFile
from unitrec.files import positions
from unitrec.files.header import Header, are_stand_ins, find_header
from unitrec.files.options import AS_EVENTS, Kind, Options, columns_flag
from unitrec.files.sample import Rows, all_match, filled
from unitrec.files.spellings import (
    ANY_VALUE,
    EVENT_TYPES,
    ORDERS,
    REQUIRED,
    SPELLINGS,
    TITLES,
    VAGUE,
    bare,
    plain,
)
from unitrec.files.table import Table
from unitrec.records import clean_label
from unitrec.replies import Column

ATTRIBUTE = "attributes."  # starts the field of a column that is read as an attribute

_SAMPLE = 200  # rows
_ROW_NUMBERS = re.compile(r"Unnamed: \d+|__index_level_\d+__|\.\.\.1|")  # pandas' and R's
_DEEDS = re.compile(r"view|click|cart|purchase|buy|order|play|like|dismiss|shown", re.IGNORECASE)
# The columns that an export starts with, and what it writes in the last of them.
_EXPORTS = {
    ("item", "title", "tags", "available"): r"\x00?(true|false)",
    ("user", "item", "type", "value", "timestamp"): r".+T.+Z",
}


@dataclass
class Layout:
    names: list[str]  # of all columns; blank where there is no header
    header_at: int = 0  # the last line that is not data
    warnings: list[str] = field(default_factory=list)
    fields: dict[str, int] = field(default_factory=dict)  # also each feature and attribute
    others: dict[str, int] = field(default_factory=dict)  # the next best column for a field
    exported: bool = False  # by unitrec, so its text means just what it says

    def columns(self) -> list[Column]:
        return [
            Column(index + 1, name or None, field or None)
            for index, name in enumerate(self.names)
            for field in [f for f, i in self.fields.items() if i == index] or [""]
        ]

    def unused(self) -> list[int]:
        return [index for index in range(len(self.names)) if index not in self.fields.values()]

    def flag(self, field: str, index: int, options: Options) -> str:
        """The option that reads a field from another column."""
        name = self.names[index]
        typeable = re.fullmatch(r"[^\W\d]\w*", name) and self.names.count(name) == 1
        return columns_flag({**options.columns, field: name if typeable else str(index + 1)})


def find_layout(table: Table, kind: Kind, options: Options) -> Layout:
    """It has no names if the table is empty."""
    rows, at = _sample(table)
    if not rows and not table.names:
        return Layout([])
    header = Header(table.names, 0, []) if table.names else None
    header = header or find_header(table, rows, at, kind, options)
    names, above, warnings = header or Header([], 0, [])
    layout, rows = Layout(names, at[above - 1] if above else 0, warnings), rows[above:]
    if names and not are_stand_ins(names):
        _by_name(layout, rows, kind, options)
    else:
        _by_position(layout, rows, kind, options)
    _check_complete(layout, kind, options)
    _add_attributes(layout, options)
    # A decimal comma could spill unseen into the column that a trailing comma makes.
    while names and table.separator == "," and not names[-1] and len(names) - 1 in layout.unused():
        names.pop()
    return layout


def _sample(table: Table) -> tuple[list[list[str]], list[int]]:
    sample = next((batch.head(_SAMPLE) for batch in table.batches() if len(batch)), None)
    if sample is None:
        return [], []
    if sample["fault"].null_count() == 0 and not table.names:
        raise InvalidFile(
            f"No row can be read: {table.unit} {sample['at'][0]} {sample['fault'][0]}."
        )
    rows = [[(text or "").strip() for text in row] for row in sample["cells"].to_list()]
    return rows, sample["at"].to_list()


def _by_name(layout: Layout, rows: Rows, kind: Kind, options: Options) -> None:
    names = layout.names
    layout.fields = _given(names, kind, options)
    for field_ in SPELLINGS[kind]:
        if field_ not in options.columns:
            _choose(layout, rows, kind, field_, options)
    if "timestamp" not in layout.fields and "time" not in options.columns:
        layout.fields.pop("time", None)
    if kind == "users" and options.columns.keys() <= {"user"}:
        _add_features(layout, names)
    if kind in ("ratings", "events"):
        _check_log(layout, rows, kind, options)
    layout.exported = any(
        tuple(names) in (start, (*start, "attributes")) and all_match(rows, len(start) - 1, last)
        for start, last in _EXPORTS.items()
    )


def _choose(layout: Layout, rows: Rows, kind: Kind, field: str, options: Options) -> None:
    spelled = _spelled(layout.names)
    free = [
        n
        for n in layout.unused()
        if (field, spelled[n]) not in VAGUE or all_match(rows, n, VAGUE[field, spelled[n]])
    ]
    ranks = [[n for n in free if spelled[n] in rank.split()] for rank in SPELLINGS[kind][field]]
    ranks = [rank for rank in ranks if rank]
    if field in ("item", "tags"):  # exporters write every column that they know, used or not
        ranks = [used for rank in ranks if (used := [n for n in rank if filled(rows, n)])] or ranks
    if ranks and len(ranks[0]) > 1:
        both = " and ".join(f"{layout.names[n]!r} (column {n + 1})" for n in ranks[0])
        raise InvalidFile(
            f"{both} could each be the {field}; choose one with "
            f"{' or '.join(layout.flag(field, n, options) for n in ranks[0])}."
        )
    if ranks:
        layout.fields[field] = ranks[0][0]
    if len(ranks) > 1 and spelled[ranks[1][0]] not in f"{ORDERS} {TITLES}".split():
        layout.others[field] = ranks[1][0]


def _spelled(names: list[str]) -> list[str]:
    """A database may put the table's name before each column's."""
    tables = {name.rpartition(".")[0] for name in names}
    qualified = len(tables) == 1 and len(names) > 1
    return [plain(name.rpartition(".")[2] if qualified else name) for name in names]


def _check_log(layout: Layout, rows: Rows, kind: Kind, options: Options) -> None:
    """Of ratings or events: speak up where a column may only be standing in for a field."""
    names, spelled = layout.names, _spelled(layout.names)
    guessed = {f: n for f, n in layout.fields.items() if f not in options.columns}
    if (item := guessed.get("item")) is not None:
        worded = sum(" " in text for text in filled(rows, item)) > len(rows) / 2
        if worded or spelled[item] in TITLES.split():
            layout.warnings.append(
                f"The titles in {names[item]!r} serve as item ids, so two things with one title "
                "are one item. If another column has ids, name it with --columns item=NAME."
            )
    if (user := guessed.get("user")) is not None and spelled[user] in ORDERS.split():
        layout.warnings.append(
            f"Each {names[user]!r} serves as a user. "
            "If another column names the customer, use --columns user=NAME."
        )
    if (rating := guessed.get("rating")) is not None and spelled[rating] in ANY_VALUE.split():
        for n in layout.unused():
            deeds = spelled[n] == "type" and any(map(_DEEDS.search, filled(rows, n)))
            if deeds or spelled[n] in EVENT_TYPES.split():
                raise InvalidFile(
                    f"The column {names[n]!r} suggests that these are no ratings. "
                    f"{AS_EVENTS} If they are, use {layout.flag('rating', rating, options)}."
                )


def _by_position(layout: Layout, rows: Rows, kind: Kind, options: Options) -> None:
    stand_ins = layout.names
    width = len(stand_ins) or positions.usual_width(rows, kind, options)
    layout.names = [""] * width
    # Digits in --columns count from 1, as the advice does, though pandas names columns from 0.
    layout.fields = _given(
        [n * (not n.isdecimal()) for n in stand_ins] or layout.names, kind, options
    )
    numbered = stand_ins[:1] == [""]
    free = [index for index in layout.unused() if index or not numbered]
    placed, warnings = positions.place(
        rows or [[""]], free, layout.fields, kind, options, bool(stand_ins)
    )
    layout.fields |= placed
    layout.warnings += warnings
    if kind == "users" and width > 1 and options.columns.keys() <= {"user"}:
        _add_features(layout, [f"column{n + 1}" * (n in free) for n in range(width)])
        example = {f.replace("column", "name"): str(n + 1) for f, n in layout.fields.items()}
        layout.warnings.append(
            "The columns have no names, so each feature is named after its place, such as "
            f"'column2'. To name them, use {columns_flag(example)}."
            + " If the first row is a header, use --header=yes."
            * (not stand_ins)
        )


def _add_features(layout: Layout, names: list[str]) -> None:
    for index in layout.unused():
        if not _ROW_NUMBERS.fullmatch(names[index].strip()):
            if (label := _label(names[index])) in layout.fields:
                raise InvalidFile(f"Two columns give {label!r}; choose with --columns NAME=NUMBER.")
            layout.fields[label] = index


def _add_attributes(layout: Layout, options: Options) -> None:
    if options.attributes == "all":
        named = [n for n in layout.unused() if not _ROW_NUMBERS.fullmatch(layout.names[n].strip())]
        chosen = [(layout.names[n], n) for n in named]
        if not any(layout.names):
            raise InvalidFile("The columns have no names; give some, as in --attributes=price=4.")
    else:
        pairs = options.attributes.items()
        chosen = [(name, _find(layout.names, source, "--attributes")) for name, source in pairs]
    for name, index in chosen:
        if (field := ATTRIBUTE + _label(name)) in layout.fields or field == f"{ATTRIBUTE}tag":
            raise InvalidFile(
                f"An attribute cannot be named {name!r}, which is taken; "
                f"name the ones to read, as in --attributes=NAME={index + 1}."
            )
        layout.fields[field] = index


def _given(names: list[str], kind: Kind, options: Options) -> dict[str, int]:
    for field_ in options.columns:
        if kind != "users" and field_ not in SPELLINGS[kind]:
            more = " Other columns are read with --attributes=NAME,NAME." * (kind == "items")
            listed = ", ".join(SPELLINGS[kind])
            raise InvalidFile(
                f"--columns names {field_!r}, but the fields of {kind} are {listed}.{more}"
            )
    return {
        _label(field) if kind == "users" else field: _find(names, source, "--columns")
        for field, source in options.columns.items()
        if source
    }


def _find(names: list[str], source: str, flag: str) -> int:
    found = (
        [i for i, name in enumerate(names) if name == source]
        or [i for i, name in enumerate(names) if plain(name) == plain(source) != ""]
        or [i for i in range(len(names)) if str(i + 1) == source]
    )
    if len(found) != 1:
        raise InvalidFile(f"{flag} needs one column {source!r}. {_listing(names)}")
    return found[0]


def _listing(names: list[str]) -> str:
    if not any(names):
        return f"The file has no header; its columns are numbered 1 to {len(names)}."
    more = f" and {len(names) - 40} more" * (len(names) > 40)
    return f"The columns are {', '.join(repr(name[:40]) for name in names[:40])}{more}."


def _check_complete(layout: Layout, kind: Kind, options: Options) -> None:
    constant = [field for field in ("user", "type") if getattr(options, field)]
    for field_ in constant:
        if field_ in layout.fields:
            unread = columns_flag({**options.columns, field_: ""})
            raise InvalidFile(
                f"The file has a {field_} column; drop --{field_}, or add {unread} too."
            )
    if missing := [field for field in REQUIRED[kind] if field not in (*layout.fields, *constant)]:
        flag = columns_flag({**options.columns, **dict.fromkeys(missing, "…")})
        remedy = f"Give a name or a number with {flag}"
        if kind != "users" and missing == ["user"]:
            remedy += f", or read one person's {kind} with --user=ID"
        if "rating" in missing:
            grid = "A users × items grid must first be reshaped to one rating a row"
            remedy = f"{AS_EVENTS} {remedy}. {grid}"
        raise InvalidFile(
            f"Found no {' or '.join(missing)} column. {_listing(layout.names)} {remedy}."
        )


def _label(name: str) -> str:
    try:
        return clean_label(bare(name))
    except ValueError as error:
        raise InvalidFile(f"The name {name[:40]!r} {error}.") from None
