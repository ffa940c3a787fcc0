"""The command. Its modules import what is heavy only when they run, so that help comes at once."""

import codecs
import io
import sys
import warnings

import typer

from sddpgym.cli.compare import compare
from sddpgym.cli.decide import decide
from sddpgym.cli.evaluate import evaluate
from sddpgym.cli.listing import list_choices
from sddpgym.cli.messages import in_flags, is_mistake, show_note, spell_out
from sddpgym.cli.reproduce import reproduce
from sddpgym.cli.slips import ProblemCommand
from sddpgym.cli.train import train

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
