"""What a caller says about a file, and what is reported back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from unitrec.errors import Fault
from unitrec.records import Scale

Kind = Literal["ratings", "users", "items"]
Format = Literal["csv", "json", "jsonl", "parquet", "xlsx"]
ExportFormat = Literal["csv", "jsonl", "parquet"]
DateStyle = Literal["dmy", "mdy", "ymd", "unix", "spreadsheet"]
DecimalMark = Literal["point", "comma"]
Progress = Callable[[str, int, int | None], None]  # the stage, its rows done, its rows in all

MAX_BYTES = 2**30


@dataclass(frozen=True)
class Options:
    columns: Mapping[str, str] = field(default_factory=dict)
    scale: Scale | None = None
    user: str | None = None
    dates: DateStyle | None = None
    decimal: DecimalMark | None = None
    encoding: str | None = None
    sheet: str | None = None
    skip_invalid: bool = False
    dry_run: bool = False
    max_bytes: int = MAX_BYTES


@dataclass(frozen=True)
class Column:
    """A column of the file. `field` is what it is read as, or null if it is not read."""

    position: int
    name: str | None
    field: str | None

    def __str__(self) -> str:
        return repr(self.name) if self.name else f"column {self.position}"


@dataclass
class Report:
    """`rows` is always `stored + ignored + skipped`. A dry run counts each good row as stored."""

    format: Format
    gzip: bool
    encoding: str | None
    separator: str | None
    columns: list[Column]
    dry_run: bool
    warnings: list[str]
    errors: list[Fault] = field(default_factory=list)
    rows: int = 0
    stored: int = 0
    ignored: int = 0
    skipped: int = 0
    revision: int = 0

    def mapping(self) -> str:
        return ", ".join(f"{column.field} from {column}" for column in self.columns if column.field)


def quietly(stage: str, done: int, total: int | None) -> None:
    """The progress of a caller that shows none."""


def parse_columns(text: str) -> dict[str, str]:
    """From `user=name,item=3`, or from `user,item,,rating`, which names the columns in order."""
    columns: dict[str, str] = {}
    for position, part in enumerate(text.split(","), 1):
        name, equals, source = (piece.strip() for piece in part.partition("="))
        if name in columns or (equals and not name):
            raise ValueError("must name each field once, as in user=customer,item=2")
        if name:
            columns[name] = source if equals else str(position)
    return columns


def parse_scale(text: str) -> Scale:
    try:
        low, high = map(float, text.split(":"))
    except ValueError:
        raise ValueError("must be MIN:MAX, such as 0:10") from None
    return Scale(low, high)
