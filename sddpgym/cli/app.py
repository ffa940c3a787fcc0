"""The command. Its modules import what is heavy only when they run, so that help comes at once."""

import codecs
import io
import sys
import warnings
from typing import Any

import typer
from typer.core import TyperCommand

from sddpgym.cli.compare import compare
from sddpgym.cli.decide import decide
from sddpgym.cli.evaluate import evaluate
from sddpgym.cli.listing import list_choices
from sddpgym.cli.messages import READ_OPTIONS, in_flags, is_mistake, show_note, spell_out
from sddpgym.cli.reproduce import reproduce
from sddpgym.cli.train import train


class ProblemCommand(TyperCommand):
    """A command that takes a problem and data. Its usage errors say where a word belongs."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, args)
        except typer.TyperException as error:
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


app = typer.Typer(
    help="Train SDDP and RL policies on the same data, and compare them on data that neither saw.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command(cls=ProblemCommand)(compare)
app.command(cls=ProblemCommand)(train)
app.command(cls=ProblemCommand)(evaluate)
app.command()(decide)
app.command()(reproduce)
app.command("list")(list_choices)


def main() -> None:
    """Runs the command. A user's mistake gives one message and no traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        codecs.register_error("sddpgym", spell_out)
        sys.stdout.reconfigure(errors="sddpgym")
    with warnings.catch_warnings():
        warnings.showwarning = show_note
        try:
            app(prog_name="sddpgym")
        except Exception as error:
            if not is_mistake(error):
                raise
            print(f"Error: {in_flags(error)}", file=sys.stderr)
            sys.exit(1)
