"""Opening a file of any format, recognised by its content."""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from tempfile import SpooledTemporaryFile, TemporaryFile
from typing import IO
from zipfile import BadZipFile

import polars as pl
from python_calamine import CalamineError

from unitrec.errors import InvalidFile
from unitrec.files.binary import check_size, read_parquet, read_xlsx
from unitrec.files.columns import REQUIRED, find_layout
from unitrec.files.delimited import read_delimited
from unitrec.files.objects import read_json
from unitrec.files.options import Kind, Options, Report, disk_space
from unitrec.files.rows import Checker
from unitrec.files.table import Spool, Table
from unitrec.files.text import BLOCK, detect_encoding

_DAMAGE = (
    *(gzip.BadGzipFile, zlib.error, EOFError, BadZipFile, NotImplementedError),
    *(CalamineError, pl.exceptions.PolarsError, pl.exceptions.PanicException),
)


def scratch() -> IO[bytes]:
    return SpooledTemporaryFile(2**26)


@contextmanager
def reading(file: IO[bytes], kind: Kind, options: Options) -> Iterator[Checker]:
    """`file` must be seekable. Whatever is wrong with it is raised as a `Problem`."""
    if kind != "ratings" and (options.user or options.scale):
        raise InvalidFile(f"--user and --scale apply to ratings, not to {kind}.")
    with disk_space(), _explained(), ExitStack() as stack:
        packed = _head(file).startswith(b"\x1f\x8b")
        if packed:
            file = _unpack(file, stack.enter_context(TemporaryFile()), options.max_bytes)
        table, encoding = _table(file, kind, options, stack)
        layout = find_layout(table, kind, options)
        warnings = list(layout.warnings)
        if encoding == "cp1252" and not options.encoding:
            warnings.append(
                "The file is not UTF-8, so it was read as Windows-1252. "
                "If accents come out wrong, import it again with --encoding=NAME."
            )
        found = (table.format, packed, encoding, table.separator, layout.columns())
        yield Checker(table, layout, kind, options, Report(*found, options.dry_run, warnings))


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except UnicodeError as error:
        raise InvalidFile(
            f"The file is not valid {getattr(error, 'encoding', 'text')}. "
            "Save it as UTF-8, or name its encoding with --encoding=NAME."
        ) from None
    except _DAMAGE as error:
        cause = str(error).partition("\n")[0][:200]
        raise InvalidFile(f"The file is damaged or cut short ({cause}).") from error


def _head(file: IO[bytes]) -> bytes:
    file.seek(0)
    head = file.read(8)
    file.seek(0)
    return head


def _unpack(file: IO[bytes], into: IO[bytes], limit: int) -> IO[bytes]:
    """Measured before it is written, so that a file past the limit costs no disk."""
    with gzip.GzipFile(fileobj=file, mode="rb") as packed:
        while packed.read(BLOCK):
            check_size(packed.tell(), limit)
        packed.seek(0)
        while block := packed.read(BLOCK):
            into.write(block)
    return into


def _table(
    file: IO[bytes], kind: Kind, options: Options, stack: ExitStack
) -> tuple[Table, str | None]:
    head = _head(file)
    if head.startswith(b"PAR1\x15"):
        return read_parquet(file, options.max_bytes), None
    if head.startswith(b"PK\x03\x04"):
        return read_xlsx(file, kind, options), None
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InvalidFile("This is an old or a locked Excel workbook; save it as xlsx or CSV.")
    encoding = options.encoding or detect_encoding(file)
    fewest = max(2, len(REQUIRED[kind]) - bool(options.user))
    table = read_json(file, encoding, Spool(stack.enter_context(scratch())))
    return table or read_delimited(file, encoding, fewest), encoding
