"""CSV and its kin."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import count
from typing import IO, TextIO

import polars as pl

from unitrec.files.formats.table import MAX_ROW, Row, Table, frame
from unitrec.files.formats.text import BLOCK, check_line, opened, read_line

SEPARATORS = ("::", "\t", ";", ",", "|")  # the earlier wins a tie: it is rarer inside a value
FORMULA = r"'*[=+\-@\t\r]"  # how text starts that needs one more apostrophe in a spreadsheet
_ESCAPE = re.compile(r'\\(["\\])')

csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW))  # by default, an eighth of that


def read_delimited(file: IO[bytes], encoding: str, fewest: int) -> Table:
    """`fewest` is the number of fields that a row is expected to have at least."""
    with opened(file, encoding) as text:
        lines = [line for _ in range(200) if (line := read_line(text)).strip()]
    declared = re.fullmatch(r'"?sep=(::|[^"\r\n])"?[,;\s]*', "".join(lines[:1]), re.IGNORECASE)
    separator = declared[1] if declared else _separator(lines, fewest)
    batches = partial(_batches, file, encoding, separator, bool(declared))
    return Table(
        "csv", "line", batches, separator=separator, quoted="".join(lines[:1]).startswith('"')
    )


def _separator(lines: list[str], fewest: int) -> str:
    def agreement(separator: str) -> tuple[int, int]:
        """How many lines split into the same number of fields, and that number up to three."""
        widths = Counter(len(row[1]) for row in _rows(lines, io.StringIO(), separator, 1))
        return max(((n, min(w, 3)) for w, n in widths.items() if w >= fewest), default=(0, 0))

    best = max(SEPARATORS, key=agreement)
    rival = agreement(best)[0]
    # Spaces are common inside values, so they need a clear lead and the first line's support.
    if agreement(" ")[0] > 2 * rival and (fewest > 2 or " " in lines[0].strip()):
        return " "
    if not rival and fewest > 2:
        return _separator(lines, 2)
    return best if rival else ","


def _batches(
    file: IO[bytes], encoding: str, separator: str, declared: bool
) -> Iterator[pl.DataFrame]:
    with opened(file, encoding) as text:
        at = next(n for n in count(2) if read_line(text).strip()) if declared else 1
        while block := text.read(BLOCK) + read_line(text):
            if separator == " " or ('"' in block and separator != "::"):
                lines = io.StringIO(block, newline="").readlines()
                check_line(len(max(lines, key=len).rstrip("\r\n")))
                if rows := list(_rows(lines, text, separator, at)):
                    yield frame(rows)
                at += len(lines)
            else:
                block = block.replace("\r\n", "\n").replace("\r", "\n")
                yield _split(block, separator, at)
                at += block.count("\n")


def _split(block: str, separator: str, at: int) -> pl.DataFrame:
    """Without quotes a line is a row, and Polars splits them all at once."""
    lines = pl.DataFrame({"line": pl.Series([block]).str.split("\n")[0]}).with_row_index("at", at)
    check_line(lines.select(pl.col("line").str.len_chars().max()).item())
    filled = pl.col("line").str.contains(rf"[^\s\x{{{ord(separator[0]):x}}}]")
    cells = pl.col("line").str.split(separator)
    return lines.filter(filled).select("at", cells=cells, fault=pl.lit(None, pl.String))


def _rows(lines: list[str], rest: TextIO, separator: str, at: int) -> Iterator[Row]:
    """Rows that start in `lines`, which grows from `rest` if the last one runs on.

    A row with a wrong quote costs only its first line; reading resumes on the next.
    """

    def feed(start: int) -> Iterator[str]:
        for index in count(start):
            if index == len(lines):
                if not (line := read_line(rest)):
                    return
                lines.append(line)
            yield lines[index].rstrip() + "\n" if separator == " " else lines[index]

    def with_backslashes(source: Iterable[str]) -> tuple[int, list[str]] | None:
        """The first row, if it is sound once `\\"` is read as a quote, as databases write it."""
        doubled = (_ESCAPE.sub(lambda m: '""' if m[1] == '"' else m[1], line) for line in source)
        with suppress(csv.Error):
            return next(_records(doubled, separator), None)
        return None

    done, escapes = 0, separator != "::" and any('\\"' in line for line in lines)
    while done < len(lines):
        start = done
        try:
            for taken, cells in _records(feed(start), separator):
                if escapes and _split_at_escape(cells):
                    cells = (with_backslashes(lines[done : start + taken]) or (0, cells))[1]
                if "".join(cells).strip():
                    yield at + done, cells, None
                done = start + taken
                if done == len(lines):
                    return
        except csv.Error as error:
            row = with_backslashes(feed(done)) if escapes else None
            yield (at + done, row[1], None) if row else (at + done, [None], _fault(error))
            done += row[0] if row else 1


def _split_at_escape(cells: list[str]) -> bool:
    """In `"5\\", red"` a separator follows the quote, so the csv module sees nothing wrong."""
    return any(cell.endswith("\\") and '"' in "".join(cells[n:]) for n, cell in enumerate(cells))


def _fault(error: csv.Error) -> str:
    if "limit" in str(error):
        return f"has an unclosed quote, or a cell past the limit of {MAX_ROW:,} characters"
    return f"has a misplaced or unclosed quote ({error})"


def _records(lines: Iterator[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row, after the number of lines taken so far. `::` files know no quoting."""
    if separator == "::":
        return enumerate((line.split("::") for line in lines), 1)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    return ((reader.line_num, cells) for cells in reader)


def unguarded(cells: pl.Series) -> pl.Series:
    """Without the marks that keep text as text in a spreadsheet: `="007"` and `'=1+1`."""
    if not (cells.str.starts_with("'") | cells.str.starts_with('="')).any():
        return cells
    return cells.str.replace(rf"""^="([^"]*)"$|^'({FORMULA})""", "${1}${2}")
