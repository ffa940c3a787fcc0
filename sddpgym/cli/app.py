"""The command's entry point, which rewords errors and warnings for a shell.

The commands import heavy modules only when they run, so that help comes at once.
"""

import atexit
import codecs
import gc
import io
import re
import shlex
import sys
import warnings
from typing import Any

import typer
from typer.core import TyperCommand

from sddpgym.cli.commands import compare, evaluate, train
from sddpgym.cli.decide import decide
from sddpgym.cli.listing import list_choices
from sddpgym.cli.reproduce import reproduce
from sddpgym.cli.systems import inspect_data, write_system

READ_OPTIONS = (
    "time|by|table|sheet|values|every|combine|fill|missing|dates|timezone|decimal|separator|"
    "encoding|columns|where|scale|stamps|clock|years|span"
)
# The signs in formulas that `list` shows, and the ellipsis with which help shortens a word.
SIGNS = {"·": "*", "Σ": "sum", "²": "^2", "½": "1/2", "‖": "||", "₁": "_1", "₂": "_2", "…": "~"}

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
app.command("inspect", cls=ProblemCommand)(inspect_data)
app.command("system", cls=ProblemCommand)(write_system)
app.command()(reproduce)
app.command("list")(list_choices)


def main() -> None:
    """Runs the command. A user's mistake gives one message and no traceback."""
    # Imports make a million objects that live to the end. Searching them for garbage, as they come
    # and again on exit, would take a third of a short command's time.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        codecs.register_error("sddpgym", _spell_out)
        sys.stdout.reconfigure(errors="sddpgym")
    with warnings.catch_warnings():
        warnings.showwarning = _show_note
        try:
            app(prog_name="sddpgym")
        except Exception as error:
            if not _is_mistake(error):
                raise
            print(f"Error: {in_flags(error)}", file=sys.stderr)
            sys.exit(1)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """An encoder's error handler: ASCII or an escape for a character that the console lacks."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    char = error.object[error.start]
    return SIGNS.get(char, ascii(char)[1:-1]), error.start + 1


def _is_mistake(error: Exception) -> bool:
    """Whether the cause lies in what the user gave. Any other error keeps its traceback."""
    if isinstance(error, ValueError | OSError | ImportError):
        return True
    from sddpgym.solver import SolverError

    return isinstance(error, SolverError)


def in_flags(message: object) -> str:
    """The message with the reader's options spelled as flags."""
    # Some messages give the flag as well, which would then stand twice.
    text = re.sub(r" \(--(?:read|columns)[^()]*\)", "", str(message))
    text = re.sub(r"read=\{'(\w+)': (?:'([^']*)'|\[\.\.\.\])\}", _flag, text)
    text = re.sub(r"\b(where|scale|stamps|clock)=\{'([^']*)': '?([^'}]*)'?\}", _flag, text)
    text = re.sub(
        r"^(episodes|seed|seconds|iterations|steps)=(?=\S+ has no effect)", r"--\1 ", text
    )
    text = re.sub(r"^bounds=True(?= has no effect)", "--bounds", text)
    # A name before a bracket is one of the problem's quantities, and no option.
    option = rf"(?<![\w-])(?<!--read )({READ_OPTIONS})=(?!\[)(?:'([^']*)'|(-?\d+(?:\.\d+)?))?"
    return re.sub(option, _flag, text).replace("with system=", "with --system")


def _flag(match: re.Match[str]) -> str:
    option, *given = match.groups()
    text = "=".join(filter(None, given))
    if option == "columns":
        return f"--columns {shlex.quote(text)}" if text else "--columns"
    return f"--read {shlex.quote(f'{option}={text}')}"


def _show_note(message: Warning | str, *_: object, **__: object) -> None:
    """Stands in for `warnings.showwarning`."""
    print("Note:", *in_flags(message).split(), file=sys.stderr)
