"""The options with which every command reads files."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

import typer

from unitrec.files.options import Option, Options, offered

Command = Callable[..., None]


def reads_files(*left_out: str) -> Callable[[Command], Command]:
    """Gives a command a flag for each field of `Options`, in place of its parameter `options`."""
    flags = {name: _flag(name, *described) for name, *described in offered(*left_out)}

    def decorate(command: Command) -> Command:
        @wraps(command)
        def with_flags(**given: Any) -> None:
            chosen = {name: value for name in flags if (value := given.pop(name)) is not None}
            command(**given, options=Options(**chosen))

        own = [p for p in inspect.signature(command).parameters.values() if p.name != "options"]
        with_flags.__signature__ = inspect.Signature([*own, *flags.values()])  # type: ignore[attr-defined]
        return with_flags

    return decorate


def _flag(name: str, type_: Any, default: Any, option: Option) -> inspect.Parameter:
    def parser(text: str) -> Any:
        try:
            return option.parse and option.parse(text)
        except ValueError as error:
            raise typer.BadParameter(str(error)) from None

    flag = typer.Option(
        "--" + name.replace("_", "-"),
        help=option.help,
        metavar=option.metavar,
        parser=option.parse and parser,
        rich_help_panel="Reading files",
    )
    annotation = Annotated[Any if option.parse else type_, flag]  # type: ignore[valid-type]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
    )
