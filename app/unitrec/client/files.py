"""The client's methods for files, which are streamed and never held whole."""

import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import IO, Any, Literal, TypedDict, Unpack

from unitrec import replies
from unitrec.client import wire
from unitrec.client.base import Base
from unitrec.client.connection import no_reply

Kind = Literal["ratings", "users", "items"]
File = str | os.PathLike[str] | IO[bytes]

_PIECE = 2**20


class ImportOptions(TypedDict, total=False):
    columns: Mapping[str, str | int]
    scale: tuple[float, float]
    user: wire.Id
    dates: Literal["dmy", "mdy", "ymd", "unix", "spreadsheet"]
    decimal: Literal["point", "comma"]
    encoding: str
    sheet: str
    skip_invalid: bool
    dry_run: bool


class Files(Base):
    def import_file(
        self, kind: Kind, file: File, **options: Unpack[ImportOptions]
    ) -> replies.Imported:
        """`file` is a path, or a binary file that is read from where it stands."""
        with _source(file) as source:
            start = source.tell()

            def upload() -> Iterator[bytes]:
                source.seek(start)
                while piece := source.read(_PIECE):
                    yield piece

            # An import whose reply was lost may be running still, so it is not repeatable.
            return self._write(
                replies.Imported,
                f"POST /v1/import/{kind}",
                query=_parameters(options),
                upload=upload,
                timeout=self._job_timeout,
                repeatable=False,
            )

    def export_file(
        self, kind: Kind, file: File, *, format: Literal["csv", "jsonl", "parquet"] | None = None
    ) -> None:
        """`file` is a binary file, or a path, which is replaced only once all has arrived.

        By default the format is the path's suffix, and CSV where there is none.
        """
        suffix = Path(file).suffix[1:].lower() if isinstance(file, str | os.PathLike) else ""
        query = {"format": format or suffix or None}
        with _target(file) as target:
            response = self._connection.send(
                f"GET /v1/export/{kind}", query=query, timeout=self._job_timeout, stream=True
            )
            with closing(response), no_reply(response.request):
                target.writelines(response.iter_bytes())


def _parameters(options: Mapping[str, Any]) -> dict[str, Any]:
    query = dict(options)
    if isinstance(columns := query.get("columns"), Mapping):
        query["columns"] = ",".join(f"{field}={source}" for field, source in columns.items())
    if isinstance(scale := query.get("scale"), tuple | list):
        query["scale"] = ":".join(map(str, scale))
    if query.get("user") is not None:
        query["user"] = wire.text(query["user"])
    return query


@contextmanager
def _source(file: File) -> Iterator[IO[bytes]]:
    """A file that can be read again, as a retry needs."""
    opened = Path(file).open("rb") if isinstance(file, str | os.PathLike) else nullcontext(file)  # noqa: SIM115
    with opened as source:
        if not isinstance(source.read(0), bytes):
            raise TypeError("Open the file in binary mode: open(path, 'rb').")
        if source.seekable():
            yield source
            return
        with TemporaryFile() as copy:
            shutil.copyfileobj(source, copy)
            copy.seek(0)
            yield copy


@contextmanager
def _target(file: File) -> Iterator[IO[bytes]]:
    if not isinstance(file, str | os.PathLike):
        yield file
    elif Path(file).exists() and not Path(file).is_file():  # a device or a pipe
        with Path(file).open("wb") as target:
            yield target
    else:
        path = Path(file).resolve()
        with TemporaryDirectory(dir=path.parent) as folder:
            partial = Path(folder, path.name)
            with partial.open("wb") as target:
                yield target
            partial.replace(path)
