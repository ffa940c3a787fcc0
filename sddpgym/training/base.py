"""What the package's own trainers share, and their progress display."""

import sys
import time
from abc import ABC
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NoReturn

# In stable-baselines3 and scikit-learn one object both learns and predicts. Here there are two.
HABITS = {"learn", "fit", "predict", "decide", "save", "bounds", "history"}
Show = Callable[[float | None, Callable[[], str]], None]
"""Takes the share of the run that is done, if known, and a function that describes its state."""


class BaseTrainer(ABC):  # noqa: B024
    """Holds options, and never changes: its `train` returns the policy."""

    if not TYPE_CHECKING:  # Type checkers would take any attribute for granted.

        def __getattr__(self, name: str) -> NoReturn:
            kind = type(self).__name__
            message = f"{kind!r} object has no attribute {name!r}"
            if name in HABITS:
                message += f". It is a trainer: policy = {kind}(...).train(env) gives the policy."
            raise AttributeError(message, name=name, obj=self)


@contextmanager
def progress_display(title: str, enabled: bool | None) -> Iterator[Show]:
    """A bar on a terminal, or a line every few seconds in a log. By default only on a terminal."""
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if not (terminal if enabled is None else enabled):
        yield lambda share, describe: None
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = (
        TextColumn(title),
        BarColumn(20),
        TimeElapsedColumn(),
        TextColumn("{task.description}"),
    )
    bar = Progress(
        *columns, console=Console(stderr=True), auto_refresh=False, redirect_stdout=False
    )
    task = bar.add_task("", total=None)
    interval = 0.1 if terminal else 5.0
    shown, latest, logged = time.monotonic(), str, None

    def log(state: str) -> None:
        nonlocal logged
        if state != logged:
            logged = state
            print(f"{title}: {state}", file=sys.stderr, flush=True)

    def show(share: float | None, describe: Callable[[], str]) -> None:
        nonlocal shown, latest
        latest = describe  # type: ignore[assignment]
        if time.monotonic() - shown >= interval:
            shown = time.monotonic()
            total = None if share is None else 1.0
            bar.update(
                task, total=total, completed=share or 0.0, description=describe(), refresh=True
            )
            if not terminal:
                log(describe())

    if not terminal:
        yield show
        log(latest() or "done")
        return
    with bar:
        yield show
        bar.update(task, total=1.0, completed=1.0, description=latest())
