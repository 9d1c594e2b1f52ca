"""Parquet and xlsx. The libraries get an open file, never a name that they could expand."""

import re
from collections.abc import Iterator
from functools import partial
from typing import IO
from zipfile import ZipFile

import polars as pl
from python_calamine import CalamineSheet, CalamineWorkbook, SheetVisibleEnum

from unitrec.errors import InvalidFile, TooLarge
from unitrec.files.options import Kind, Options
from unitrec.files.table import BATCH, Table, batched, cell, frame
from unitrec.files.text import BLOCK

MAX_SHEET_CELLS = 10_000_000
_REFERENCE = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]+)([0-9]+)""")


def check_size(size: int, limit: int) -> None:
    if size > limit:
        raise TooLarge(
            f"The file unpacks to over {limit:,} bytes; "
            "split it, or use `unitrec import` with a higher --max-bytes."
        )


def read_parquet(file: IO[bytes], limit: int) -> Table:
    scan = pl.scan_parquet(file)
    names, rows = scan.collect_schema().names(), scan.select(pl.len()).collect().item()
    check_size(rows * len(names), limit)
    return Table("parquet", "row", partial(_parquet_batches, scan, rows, limit), names)


def _parquet_batches(scan: pl.LazyFrame, rows: int, limit: int) -> Iterator[pl.DataFrame]:
    size, step = 0, 4 * BATCH
    for start in range(0, rows, step):
        columns = scan.slice(start, step).collect().get_columns()
        texts = pl.DataFrame([_text(column.alias(str(n))) for n, column in enumerate(columns)])
        size += sum(int((text.str.len_bytes().cast(pl.Int64) + 1).sum()) for text in texts)
        check_size(size, limit)
        batch = texts.select(cells=pl.concat_list(pl.all()), fault=pl.lit(None, pl.String))
        yield batch.with_row_index("at", start + 1)


def _text(column: pl.Series) -> pl.Series:
    """As `cell` gives it, a column at a time."""
    if column.dtype.is_nested() or column.dtype in (pl.Boolean, pl.Duration):
        return pl.Series(column.name, map(cell, column.to_list()), pl.String)
    if column.dtype == pl.Datetime:
        column = column.dt.convert_time_zone("UTC").dt.to_string("%Y-%m-%dT%H:%M:%S%.6fZ")
    elif column.dtype.is_float() or column.dtype.is_decimal():
        column = column.cast(pl.String).str.replace(r"\.0+$|^NaN$", "")
    return column.cast(pl.String, strict=False).fill_null("")


def read_xlsx(file: IO[bytes], kind: Kind, options: Options) -> Table:
    _check_workbook(file, options.max_bytes)
    file.seek(0)
    with CalamineWorkbook.from_filelike(file) as workbook:
        sheet = _sheet(workbook, kind, options.sheet)
    return Table("xlsx", "row", partial(_sheet_batches, sheet))


def _check_workbook(file: IO[bytes], limit: int) -> None:
    """Calamine allocates a sheet's whole rectangle, however few of its cells are filled."""
    with ZipFile(file) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InvalidFile("The file is a zip archive but no xlsx workbook; unpack it first.")
        check_size(sum(member.file_size for member in archive.infolist()), limit)
        for member in archive.infolist():
            width, height, block = 0, 0, b""
            with archive.open(member) as part:
                while more := part.read(BLOCK):
                    block = block[-32:] + more
                    if found := _REFERENCE.findall(block):
                        width = max(width, *map(_column_number, {ref[0] for ref in found}))
                        height = max(height, *(int(ref[1]) for ref in found))
                    if width * height > MAX_SHEET_CELLS:
                        raise TooLarge(f"A sheet spans over {MAX_SHEET_CELLS:,} cells; use CSV.")


def _column_number(letters: bytes) -> int:
    return sum(26**place * (code - 64) for place, code in enumerate(letters.upper()[:-9:-1]))


def _sheet(workbook: CalamineWorkbook, kind: Kind, wanted: str | None) -> CalamineSheet:
    names = [s.name for s in workbook.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
    chosen = [name for name in names if name.casefold() == (wanted or kind).casefold()]
    if not chosen and not wanted:
        chosen = [name for name in names if workbook.get_sheet_by_name(name).height] or names[:1]
    if len(chosen) != 1:
        listed = ", ".join(map(repr, names))
        raise InvalidFile(f"The workbook has the sheets {listed}; choose one with --sheet=NAME.")
    return workbook.get_sheet_by_name(chosen[0])


def _sheet_batches(sheet: CalamineSheet) -> Iterator[pl.DataFrame]:
    rows = enumerate(([*map(cell, row)] for row in (sheet.iter_rows() if sheet.height else ())), 1)
    return map(frame, batched((at, cells, None) for at, cells in rows if "".join(cells).strip()))
