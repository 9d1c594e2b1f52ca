"""The `evaluate` command."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from unitrec.cli.common import open_store
from unitrec.cli.reading import reads_files
from unitrec.errors import InvalidRequest
from unitrec.files.options import Options
from unitrec.records import Scale
from unitrec.settings import load_settings

commands = typer.Typer()

_FILE: dict[str, Any] = {"exists": True}


@commands.command()
@reads_files("dry_run")
def evaluate(
    file: Annotated[
        Path | None, typer.Argument(help="Ratings; by default, the stored ones.", **_FILE)
    ] = None,
    users: Annotated[
        Path | None, typer.Option(help="The features of FILE's users.", **_FILE)
    ] = None,
    model: Annotated[list[str] | None, typer.Option(help="Repeatable; by default, all.")] = None,
    folds: Annotated[int, typer.Option(min=2)] = 5,
    liked: Annotated[float | None, typer.Option(help="The lowest rating that is a hit.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, not a table.")] = False,
    plot: Annotated[Path | None, typer.Option(help="Save error bars and convergence.")] = None,
    *,
    options: Options,
) -> None:
    """Cross-validate the models, beside the global mean and "most rated first"."""
    from rich.console import Console

    from unitrec import evaluation

    if plot:
        evaluation.check_plot(plot)
    if file is None and (users or options != Options(scale=options.scale)):
        raise typer.BadParameter("--users, --columns and the other reading options go with a FILE")
    data = _from_file(file, options, users) if file else _stored(options.scale)
    report = evaluation.evaluate(**data, models=model or (), folds=folds, liked=liked)  # type: ignore[arg-type]
    if as_json:
        typer.echo(json.dumps(report.as_json(), indent=2))
    else:
        Console().print(report)
    if plot:
        evaluation.save_plot(report, plot)


def _from_file(file: Path, options: Options, users: Path | None) -> dict[str, Any]:
    from unitrec.files.arrays import read_arrays

    data = read_arrays(file, options, users)._asdict()
    for warning in data.pop("warnings"):
        typer.echo(f"Warning: {warning}", err=True)
    return data | {"scale": options.scale}


def _stored(scale: Scale | None) -> dict[str, Any]:
    from unitrec.store import ratings, registry, state, users

    with open_store(load_settings()) as store, store.read() as tx:
        keys = range(registry.users.last_key(tx) + 1)
        rated, features = ratings.read(tx, keys), users.changed_features(tx, -1, keys)
        scale = scale or state.read(tx).scale
    if not len(rated):
        raise InvalidRequest(f"{store.name} holds no ratings. Name a FILE, or import one first.")
    return {
        "users": rated["user_key"],
        "items": rated["item_key"],
        "values": rated["rating"],
        "features": {key: found for key, found in features.items() if found},
        "scale": scale,
    }
