"""`sddpgym compare`."""

from __future__ import annotations

import warnings
from typing import Annotated

import typer

import sddpgym
from sddpgym import extras
from sddpgym.cli import flags
from sddpgym.cli.messages import deliver, loading, prepare_folder
from sddpgym.cli.problems import Posed, pose
from sddpgym.cli.trainers import TRAINERS, check_trainers, make_trainers
from sddpgym.model.errors import Default

SECONDS = Default(20)


def compare(
    problem: flags.Problem,
    data: flags.Data = None,
    columns: flags.Columns = None,
    read: flags.Read = None,
    settings: flags.Settings = None,
    policies: Annotated[
        str | None,
        typer.Option(
            help=f"Any of {', '.join(TRAINERS)} and file.py:name, with commas between. Options "
            "follow a colon, as in ddr-sddp:radius=0.2.",
            show_default="sddp,dd-sddp,ddr-sddp,ppo",
        ),
    ] = None,
    seconds: Annotated[
        float | None,
        typer.Option(
            help="The time of each training.", show_default=f"{SECONDS:g} without another limit"
        ),
    ] = None,
    iterations: flags.Iterations = None,
    steps: flags.Steps = None,
    folds: Annotated[
        int | None,
        typer.Option(help="Hold out each of this many blocks of time, not just the last third."),
    ] = None,
    walk_forward: Annotated[
        int | None, typer.Option(help="Test on this many windows, each trained only on its past.")
    ] = None,
    seed: flags.Seed = 0,
    seeds: Annotated[int, typer.Option(help="How many seeds each trainer is run with.")] = 1,
    jobs: flags.Jobs = 1,
    scheduler: flags.Scheduler = None,
    episodes: flags.Episodes = None,
    bounds: Annotated[
        bool,
        typer.Option(
            "--bounds", help="Trace both bounds for the report. It takes several times as long."
        ),
    ] = False,
    out: flags.Out = None,
) -> None:
    """Train policies on the earlier data, play them on the later data, and say who did best."""
    with loading():
        if policies is not None:
            check_trainers(policies)
        posed = pose(problem, data, columns, read, settings)
        trainers = make_trainers(policies or _usual_policies(posed), posed.env)
    prepare_folder(out)
    report = sddpgym.compare(
        trainers,
        posed.env,
        test=posed.test if folds is walk_forward is None else None,
        folds=folds,
        walk_forward=walk_forward,
        seconds=SECONDS if (seconds, iterations, steps) == (None, None, None) else seconds,
        iterations=iterations,
        steps=steps,
        seed=seed,
        seeds=seeds,
        jobs=jobs,
        scheduler=scheduler,
        bounds=bounds,
        progress=True,
        **flags.given(episodes=episodes),
    )
    deliver(report, out)


def _usual_policies(posed: Posed) -> str:
    policies = "sddp,mpc" if posed.env.source.is_known else "sddp,dd-sddp,ddr-sddp"
    if not extras.installed("rl"):
        warnings.warn("PPO is left out, as sddpgym's rl extra is not installed.", stacklevel=1)
        return policies
    return f"{policies},ppo"
