"""What a command puts out: errors and warnings as lines for a shell, and its results' files."""

from __future__ import annotations

import os
import re
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sddpgym.evaluation.report import Report

READ_OPTIONS = (
    "time|by|table|sheet|values|every|combine|fill|missing|dates|timezone|decimal|separator|"
    "encoding|columns|where"
)
# The signs in formulas that `list` shows, and the one with which help ends a cut word.
SIGNS = {"·": "*", "Σ": "sum", "²": "^2", "½": "1/2", "‖": "||", "₁": "_1", "₂": "_2", "…": "~"}


def spell_out(error: UnicodeError) -> tuple[str, int]:
    """An encoder's error handler: ASCII or an escape for a character that the console lacks."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    char = error.object[error.start]
    return SIGNS.get(char, ascii(char)[1:-1]), error.start + 1


def is_mistake(error: Exception) -> bool:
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
    text = re.sub(r"\b(where)=\{'([^']*)': '([^']*)'\}", _flag, text)
    text = re.sub(
        r"^(episodes|seed|seconds|iterations|steps)=(?=\S+ has no effect)", r"--\1 ", text
    )
    text = re.sub(r"^bounds=True(?= has no effect)", "--bounds", text)
    # A name before a bracket is one of the problem's quantities, and no option.
    option = rf"(?<![\w-])(?<!--read )({READ_OPTIONS})=(?!\[)(?:'([^']*)'|(-?\d+(?:\.\d+)?))?"
    return re.sub(option, _flag, text).replace("with system=", "with --set system=")


def _flag(match: re.Match[str]) -> str:
    option, *given = match.groups()
    text = "=".join(filter(None, given))
    if option == "columns":
        return f"--columns {shlex.quote(text)}" if text else "--columns"
    return f"--read {shlex.quote(f'{option}={text}')}"


def show_note(message: Warning | str, *_: object, **__: object) -> None:
    """Stands in for `warnings.showwarning`."""
    print("Note:", *in_flags(message).split(), file=sys.stderr)


@contextmanager
def loading() -> Iterator[None]:
    """A sign of life on a terminal, for the seconds that imports and the problem take."""
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.live import Live
    from rich.spinner import Spinner

    spinner, console = Spinner("line", "Loading"), Console(stderr=True)
    with Live(spinner, console=console, transient=True, redirect_stdout=False):
        yield


def prepare_folder(folder: Path | None) -> None:
    if folder is None:
        return
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(
            f"{folder} cannot be made a folder ({error.strerror}). Choose another --out."
        ) from None
    if not os.access(folder, os.W_OK):
        raise ValueError(f"The folder {folder} is read-only. Choose another --out.")


def deliver(report: Report, folder: Path | None) -> None:
    """Prints and saves the report. A policy that failed then makes the command fail."""
    try:
        print(report, flush=True)
    finally:
        # Whoever reads the output may have stopped, as `head` does.
        if folder is not None:
            report.save(folder)
    if report.failures:
        raise ValueError(f"{', '.join(report.failures)} failed. The report says why.")
