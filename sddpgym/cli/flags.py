"""The arguments and flags that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

from sddpgym.envs.registry import BUILT_IN

PANEL = "Problem and data"

Problem = Annotated[
    str, typer.Argument(help=f"{', '.join(BUILT_IN)}, file.py:name, or a .sof.json file.")
]
Data = Annotated[
    list[str] | None,
    typer.Option(
        "--data",
        metavar="NAME|FILE",
        help="A data set's name, or a CSV, Excel or Parquet file. Repeat it to join files on time. "
        "By default the data is generated.",
        rich_help_panel=PANEL,
    ),
]
Columns = Annotated[
    str | None,
    typer.Option(
        "--columns",
        metavar="A,B",
        help="The files' columns to use, in order.",
        rich_help_panel=PANEL,
    ),
]
Read = Annotated[
    list[str] | None,
    typer.Option(
        "--read",
        metavar="KEY=VALUE",
        help="An option of read_table, such as values=prices, every=week, dates=day-first or "
        "where=area=DK2. Repeatable.",
        rich_help_panel=PANEL,
    ),
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="A parameter of the problem, such as horizon=6 or preset=gao. Repeatable.",
        rich_help_panel=PANEL,
    ),
]

Iterations = Annotated[int | None, typer.Option(help="A limit for the cut trainers.")]
Steps = Annotated[int | None, typer.Option(help="A limit for the RL trainers.")]
Seed = Annotated[int, typer.Option(help="The seed of everything that is drawn.")]
Jobs = Annotated[int, typer.Option(help="How many trainings run at once, each in a process.")]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="A Dask scheduler, whose workers share the trainings."),
]
Episodes = Annotated[
    int | None,
    typer.Option(
        help="How many trajectories to draw where the law of the data is known.", show_default="200"
    ),
]
Out = Annotated[Path | None, typer.Option(metavar="FOLDER", help="Where to save the report.")]


def given(**options: Any) -> dict[str, Any]:
    """The flags that the user set, so that the others keep the function's own defaults."""
    return {name: value for name, value in options.items() if value is not None}
