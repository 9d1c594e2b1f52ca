"""Turning bytes into text."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, TextIO

from unitrec.errors import InvalidFile
from unitrec.files.table import MAX_ROW

BLOCK = 2**21

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAY = re.compile("[\udc80-\udcff]+")  # bytes that are not UTF-8, under surrogateescape
_MULTIBYTE = re.compile("[^\x00-\x7f\udc80-\udcff]")
_DOCUMENT = re.compile(rb"\s*(<!doctype|<html|<\?xml|%pdf)", re.IGNORECASE)
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1a]")


@contextmanager
def opened(file: IO[bytes], encoding: str, errors: str = "strict") -> Iterator[TextIO]:
    """The file from its start, with a position of its own, so that passes may overlap."""
    with io.TextIOWrapper(io.BufferedReader(_View(file)), encoding, errors, newline="") as text:
        if text.read(1) != "\ufeff":
            text.seek(0)
        yield text


class _View(io.RawIOBase):
    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._position = file, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (self._position if whence else 0)
        return self._position

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        self._file.seek(self._position)
        data = self._file.read(len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


def read_line(text: TextIO) -> str:
    line = text.readline(MAX_ROW)
    if len(line) == MAX_ROW:
        raise InvalidFile(f"The file has a line of over {MAX_ROW:,} characters; is it a table?")
    return line


def detect_encoding(file: IO[bytes]) -> str:
    file.seek(0)
    head = file.read(4096)
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if _DOCUMENT.match(head) or len(_CONTROL.findall(head)) > 8 + len(head) / 20:
        raise InvalidFile(
            "The file is not CSV, JSON, JSON Lines, Parquet or xlsx, plain or gzipped."
        )
    return _utf8_or_western(file)


def _utf8_or_western(file: IO[bytes]) -> str:
    """Western text has accents in ones and twos; other code pages fill whole words with them."""
    runs: list[int] = []
    line, multibyte = 1, False
    with opened(file, "utf-8", "surrogateescape") as text:
        while block := text.read(BLOCK):
            before = block
            if not block.isascii():
                multibyte = multibyte or bool(_MULTIBYTE.search(block))
                before = _STRAY.split(block, 1)[0]
            line += 0 if runs else before.count("\n")
            if len(before) < len(block) and not runs:
                runs = [len(run) for run in _STRAY.findall(block)]
    if runs and (multibyte or sum(run for run in runs if run > 2) > sum(runs) / 2):
        raise InvalidFile(
            f"Line {line} is not UTF-8, and the file does not look like Windows-1252 either. "
            "Save it as UTF-8, or name its encoding, as in --encoding=cp1251."
        )
    return "cp1252" if runs else "utf-8"
