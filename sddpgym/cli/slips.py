"""Advice on the command lines that people mistype most."""

from typing import Any

import typer
from typer.core import TyperCommand

from sddpgym.cli.messages import READ_OPTIONS

# Typer does not export it. It is click's in an older Typer, and Typer's own in a newer one.
UsageError: Any = typer.BadParameter.__base__


class ProblemCommand(TyperCommand):
    """A command that takes a problem and data. Its usage errors say where a word belongs."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, args)
        except UsageError as error:
            _advise(error)
            raise


def _advise(error: Any) -> None:
    name = getattr(error, "option_name", "").removeprefix("--")
    if name in READ_OPTIONS.split("|"):
        error.message += f". Write --read {name}=..."
        error.possibilities = None
    elif name.replace("-", "_").isidentifier() and name[0] != "-" and not error.possibilities:
        error.message += f". If it is a parameter of the problem, write --set {name}=..."
    elif "extra argument" in error.message:
        error.message += (
            ". A data file follows --data, a name with spaces needs quotes, and a list has commas "
            "and no spaces."
        )
