"""The arguments and flags that several commands share."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from sddpgym.cli import protocols
from sddpgym.envs.registry import BUILT_IN

_data_option = partial(typer.Option, rich_help_panel="Problem and data")

Problem = Annotated[
    str,
    typer.Argument(
        help=f"{', '.join(BUILT_IN)}, file.py:name, or a .sof.json file. For an agent of your own "
        "that learns on version 1, add -v1, as in inventory-v1."
    ),
]
Data = Annotated[
    list[str] | None,
    _data_option(
        metavar="NAME|FILE",
        help="A data set's name, or a CSV, Excel or Parquet file. Repeat it to join files on time. "
        "By default the data is generated.",
    ),
]
Columns = Annotated[
    str | None, _data_option(metavar="A,B", help="The files' columns to use, in order.")
]
Read = Annotated[
    list[str] | None,
    _data_option(
        metavar="KEY=VALUE",
        help="An option of read_table, such as values=prices, every=week, dates=day-first or "
        "where=area=DK2. Repeatable.",
    ),
]
Settings = Annotated[
    list[str] | None,
    _data_option(
        "--set",
        metavar="KEY=VALUE",
        help="A parameter of the problem, such as horizon=6 or preset=gao. Repeatable.",
    ),
]
System = Annotated[
    str | None,
    _data_option(
        metavar="NAME|FILE",
        help="A file of the system's figures, as sddpgym system writes, or brazil.",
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
        help="How many trajectories to play where they can be generated or drawn.",
        show_default=f"{protocols.FREE_PATHS}, or {protocols.SLOW_PATHS} where decisions are slow",
    ),
]
Margin = Annotated[
    float, typer.Option(help="A policy within this share of the best one's mean is as good.")
]
Backtest = Annotated[
    bool, typer.Option("--backtest", help="Play the paths as one run, with the state carried over.")
]
Out = Annotated[Path | None, typer.Option(metavar="FOLDER", help="Where to save the report.")]
