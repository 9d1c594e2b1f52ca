"""The `import` and `export` commands."""

import gzip
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Annotated, cast

import typer

from unitrec import streams
from unitrec.cli.common import open_store
from unitrec.cli.reading import reads_files
from unitrec.errors import InvalidFile
from unitrec.files.options import ExportFormat, Kind, Options, Progress, Report, named
from unitrec.settings import load_settings

commands = typer.Typer()

_BY_SUFFIX: dict[str, ExportFormat] = {
    "": "csv",
    ".csv": "csv",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".parquet": "parquet",
}


@commands.command("import")
@reads_files("users_columns", "items_columns")
def import_(
    kind: Kind,
    file: Annotated[
        Path,
        typer.Argument(
            help="Any usual format, or a folder of Spark's parts; - reads standard input."
        ),
    ],
    *,
    options: Options,
) -> None:
    """Check a file of ratings, events, users or items, and store it."""
    from unitrec.files.importing import import_file

    with (
        open_source(file) as source,
        open_store(load_settings()) as store,
        progress_bar() as progress,
    ):
        report = import_file(store, source, kind, options, progress)
    _show(report)


@commands.command()
def export(
    kind: Kind,
    file: Annotated[Path, typer.Argument(help="Gzipped if it ends in .gz; - is standard output.")],
    format: Annotated[ExportFormat | None, typer.Option(help="By default, FILE's ending.")] = None,
) -> None:
    """Write all ratings, events, users or items to a file that imports to the same data."""
    from unitrec.files.exporting import export_file

    format = format_of(file, format)
    with (
        open_target(file) as target,
        open_store(load_settings()) as store,
        progress_bar() as progress,
    ):
        rows = export_file(store, target, kind, format, progress)
    typer.echo(f"Exported {rows:,} {kind} as {format}.", err=True)


def format_of(file: Path, given: ExportFormat | None) -> ExportFormat:
    format = given or _BY_SUFFIX.get(Path(file.name.lower().removesuffix(".gz")).suffix)
    if format is None:
        raise typer.BadParameter("FILE must end in .csv, .jsonl or .parquet, or give --format")
    return format


@contextmanager
def _named(path: Path) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InvalidFile(f"{path}: {error.strerror}.") from None


@contextmanager
def open_source(path: Path) -> Iterator[IO[bytes]]:
    with _named(path), streams.source(sys.stdin.buffer if str(path) == "-" else path) as file:
        yield file


@contextmanager
def open_target(path: Path) -> Iterator[IO[bytes]]:
    with _named(path), streams.target(sys.stdout.buffer if str(path) == "-" else path) as file:
        if path.suffix.lower() != ".gz":
            yield file
            return
        with gzip.GzipFile(path.name, "wb", fileobj=file) as packed:
            yield cast(IO[bytes], packed)


@contextmanager
def progress_bar() -> Iterator[Progress]:
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    columns = ("{task.description}", progress.BarColumn(), "{task.completed:,} rows")
    remaining, hidden = progress.TimeRemainingColumn(), not console.is_terminal
    with progress.Progress(
        *columns, remaining, console=console, transient=True, redirect_stdout=False, disable=hidden
    ) as bar:
        task = bar.add_task("", total=None)
        yield lambda stage, done, rows: bar.update(
            task, description=stage, completed=done, total=rows
        )


def _show(report: Report) -> None:
    separator = report.separator and f"separated by {report.separator!r}"
    traits = (
        report.format,
        "zipped" * report.zip,
        "gzipped" * report.gzip,
        report.encoding,
        separator,
    )
    typer.echo(f"Format:  {', '.join(filter(None, traits))}")
    typer.echo(f"Columns: {report.mapping() or 'none'}")
    if unused := [named(column) for column in report.columns if not column.field]:
        typer.echo(f"Unused:  {', '.join(unused)}")
    for fault in report.errors:
        typer.echo(f"Skipped {fault.at}: {fault.message}", err=True)
    for warning in report.warnings:
        typer.echo(f"Warning: {warning}", err=True)
    rows, stored, skipped = f"{report.rows:,}", f"{report.stored:,}", f"{report.skipped:,}"
    if report.dry_run:
        typer.echo(f"Rows:    {rows} = {stored} good + {skipped} skipped. Dry run: nothing stored.")
    else:
        typer.echo(
            f"Rows:    {rows} = {stored} stored + {report.ignored:,} ignored + {skipped} skipped"
        )
