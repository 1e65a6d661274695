"""Groups of flags, which several commands share.

A group is a function with no body, whose arguments are the flags. Nothing here may import a heavy
library, so that `--help` answers at once.
"""

import inspect
from collections.abc import Callable
from typing import Annotated, Any, get_args

import typer


def panel(title: str) -> Any:
    """A maker of options that `--help` lists under this title."""

    def option(text: str, metavar: str | None = None, *names: str) -> Any:
        return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=title)

    return option


def with_flags(*groups: Callable[..., None]) -> Callable[[Any], Any]:
    """Give a command the flags of these groups, which it receives as its `**keywords`."""

    def decorate(command: Any) -> Any:
        flags = [
            flag.replace(kind=flag.KEYWORD_ONLY)
            for source in (command, *groups)
            for flag in inspect.signature(source).parameters.values()
            if flag.kind is not flag.VAR_KEYWORD
        ]
        return _declaring(command, flags)

    return decorate


def hidden(*groups: Callable[..., None], but: tuple[str, ...]) -> Callable[..., None]:
    """A group of these groups' flags, which `--help` does not list."""

    def group() -> None: ...

    flags = [
        flag.replace(annotation=Annotated[get_args(flag.annotation)[0], typer.Option(hidden=True)])
        for source in groups
        for flag in inspect.signature(source).parameters.values()
        if flag.name not in but
    ]
    return _declaring(group, flags)


def _declaring(function: Any, flags: list[inspect.Parameter]) -> Any:
    function.__signature__ = inspect.Signature(flags)
    function.__annotations__ = {flag.name: flag.annotation for flag in flags}
    return function
