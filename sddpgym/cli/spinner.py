"""What a command shows while it starts."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def loading() -> Iterator[None]:
    """Shows a spinner on a terminal, while the imports load and the problem compiles."""
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.live import Live
    from rich.spinner import Spinner

    spinner, console = Spinner("line", "Loading"), Console(stderr=True)
    with Live(spinner, console=console, transient=True, redirect_stdout=False):
        yield
