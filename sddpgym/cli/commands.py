"""The commands that train or play policies: `compare`, `train` and `evaluate`."""

import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

import sddpgym
from sddpgym import extras
from sddpgym.cli import protocols
from sddpgym.cli.flags import (
    Backtest,
    Columns,
    Data,
    Episodes,
    Iterations,
    Jobs,
    Margin,
    Out,
    Problem,
    Read,
    Scheduler,
    Seed,
    Settings,
    Steps,
    System,
)
from sddpgym.cli.problems import Posed, pose
from sddpgym.cli.spinner import loading
from sddpgym.cli.trainers import TRAINERS, check_trainers, make_trainers, trainer_class

if TYPE_CHECKING:
    from sddpgym.evaluation.report import Report

SECONDS = 20


def compare(
    problem: Problem,
    data: Data = None,
    columns: Columns = None,
    read: Read = None,
    settings: Settings = None,
    policies: Annotated[
        str | None,
        typer.Option(
            help=f"Any of {', '.join(TRAINERS)} and file.py:name, with commas between. Options "
            "follow a colon, as in ddr-sddp:radius=0.2.",
            show_default="sddp,ar-sddp,dd-sddp,ddr-sddp,ppo",
        ),
    ] = None,
    seconds: Annotated[
        float | None,
        typer.Option(
            help="The time of each training.", show_default=f"{SECONDS} without another limit"
        ),
    ] = None,
    iterations: Iterations = None,
    steps: Steps = None,
    holdout: Annotated[
        bool, typer.Option("--holdout", help="Train once, and test on the last third of the paths.")
    ] = False,
    folds: Annotated[
        int | None, typer.Option(help="Hold out each of this many blocks of time.")
    ] = None,
    walk_forward: Annotated[
        int | None, typer.Option(help="Test on this many windows, each trained only on its past.")
    ] = None,
    seed: Seed = 0,
    seeds: Annotated[int, typer.Option(help="How many seeds each trainer is run with.")] = 1,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    episodes: Episodes = None,
    margin: Margin = 0.01,
    bounds: Annotated[
        bool,
        typer.Option(
            "--bounds", help="Trace both bounds for the report. It takes several times as long."
        ),
    ] = False,
    out: Out = None,
    curves: Annotated[
        bool, typer.Option("--curves", help="Also report each policy's mean by training time.")
    ] = False,
    backtest: Backtest = False,
    system: System = None,
) -> None:
    """Train policies, play them on data that they have not seen, and say who did best."""
    with loading():
        from sddpgym.model.errors import Default
        from sddpgym.training.validation.rounds import Allowance

        if policies is not None:
            check_trainers(policies)
        posed = pose(problem, data, columns, read, settings, system)
        trainers = make_trainers(policies or _usual_policies(posed), posed.env)
        protocol = protocols.for_trainers(
            posed,
            seed=seed,
            episodes=episodes,
            holdout=holdout,
            folds=folds,
            walk_forward=walk_forward,
        )
    _prepare_folder(out)
    if protocol.reason:
        Allowance(seconds, iterations, steps)  # A faulty limit is said first, and alone.
        print(protocol.reason, file=sys.stderr)
    report = sddpgym.compare(
        trainers,
        posed.env,
        seconds=Default(SECONDS) if (seconds, iterations, steps) == (None, None, None) else seconds,
        iterations=iterations,
        steps=steps,
        seed=seed,
        seeds=seeds,
        jobs=jobs,
        scheduler=scheduler,
        bounds=bounds,
        curves=curves,
        backtest=backtest or None,
        margin=margin,
        progress=True,
        **protocol.arguments,
    )
    _deliver(report, out, protocol.reason)


def _usual_policies(posed: Posed) -> str:
    policies = "sddp,mpc" if posed.env.source.is_known else "sddp,ar-sddp,dd-sddp,ddr-sddp"
    if not extras.installed("rl"):
        warnings.warn("PPO is left out, as sddpgym's rl extra is not installed.", stacklevel=1)
        return policies
    return f"{policies},ppo"


def train(
    problem: Problem,
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where to save the policy.")],
    data: Data = None,
    columns: Columns = None,
    read: Read = None,
    settings: Settings = None,
    policy: Annotated[
        str,
        typer.Option(
            "--policy",
            "--policies",
            help=f"One of {', '.join(TRAINERS)}. Options follow a colon, as in "
            "ddr-sddp:radius=0.2.",
        ),
    ] = "sddp",
    split: Annotated[
        Literal["train", "all"],
        typer.Option(help="The earlier two thirds of the paths, or all for a policy to deploy."),
    ] = "train",
    seconds: Annotated[float | None, typer.Option(help="A limit on the time.")] = None,
    iterations: Iterations = None,
    gap: Annotated[
        float | None, typer.Option(help="Stop once the bounds are this close, such as 0.01.")
    ] = None,
    steps: Steps = None,
    seed: Seed = 0,
    threads: Annotated[int | None, typer.Option(help="The most threads to use.")] = None,
    checkpoint: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Keeps the run's state, and resumes from it if it exists."
        ),
    ] = None,
    start: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A cut policy to go on from, also on newer data."),
    ] = None,
    scheduler: Scheduler = None,
    system: System = None,
) -> None:
    """Train one policy until a limit is met, or until Ctrl-C, and save it."""
    if out.is_dir():
        raise ValueError(f"{out} is a folder. Name the file, as in --out {out / 'best.policy'}.")
    with loading():
        check_trainers(policy)
        env = pose(problem, data, columns, read, settings, system).part(split)
        (label, trainer), *others = make_trainers(policy, env).items()
    if others:
        raise ValueError("train makes one policy. Run it for each, or use sddpgym compare.")
    options = _taken_by(
        trainer,
        label,
        seconds=seconds,
        iterations=iterations,
        gap=gap,
        steps=steps,
        threads=threads,
        checkpoint=checkpoint,
        start=start and sddpgym.load(start),
        scheduler=scheduler,
        defaults={"seed": seed, "progress": True},
    )
    _prepare_folder(out.parent)
    if assumed := env._assumed():
        from sddpgym.evaluation.text import assumptions

        print(assumptions(assumed), file=sys.stderr)
    trained = trainer.train(env, **options)
    if not hasattr(trained, "save"):
        raise ValueError(f"The policy that {label} returns has no save method. Give it one.")
    trained.save(out)
    print(f"Saved {out}: {trained}")


def _taken_by(trainer: Any, label: str, defaults: dict[str, Any], **options: Any) -> dict[str, Any]:
    """The options given, and the `defaults` that the trainer takes. Others given are refused."""
    from sddpgym.training.validation.rounds import takes

    given = _given(**options)
    for name in given:
        if not takes(trainer, name):
            taken = ", ".join(f"--{each}" for each in options if takes(trainer, each))
            raise ValueError(f"{label} has no use for --{name}. It takes {taken or 'no limit'}.")
    return given | {name: value for name, value in defaults.items() if takes(trainer, name)}


def evaluate(
    problem: Problem,
    files: Annotated[
        list[Path] | None, typer.Argument(help="Policy files.", show_default=False)
    ] = None,
    data: Data = None,
    columns: Columns = None,
    read: Read = None,
    settings: Settings = None,
    policies: Annotated[
        str, typer.Option(help="The same files, with commas between.", show_default=False)
    ] = "",
    split: Annotated[
        Literal["test", "train", "all"] | None,
        typer.Option(
            help="The last third of the paths, those before, or all for new data.",
            show_default="test, or fresh paths where the data is generated",
        ),
    ] = None,
    seed: Seed = 0,
    episodes: Episodes = None,
    margin: Margin = 0.01,
    bounds: Annotated[
        bool, typer.Option("--bounds", help="Compute each cut policy's inner bound.")
    ] = False,
    out: Out = None,
    backtest: Backtest = False,
    system: System = None,
) -> None:
    """Play saved policies on the held-out data, and say who did best."""
    listed = [Path(name.strip()) for name in policies.split(",") if name.strip()]
    if problem.endswith(".policy"):
        raise ValueError(f"Name the problem first, as in sddpgym evaluate inventory {problem}.")
    with loading():
        loaded = _by_name([*(files or []), *listed])
        posed = pose(problem, data, columns, read, settings, system, next(iter(loaded.values())))
    _prepare_folder(out)
    protocol = protocols.for_policies(posed, seed=seed, episodes=episodes, split=split)
    options = {"backtest": backtest or None, **protocol.arguments}
    report = sddpgym.evaluate(loaded, bounds=bounds, margin=margin, **options)
    if out is not None and posed.file is not None and split in (None, "test"):
        from sddpgym.evaluation.stochoptformat import result_of
        from sddpgym.io.stochoptformat.writing import write_json

        for name in loaded.keys() - report.failures.keys():
            plain = re.sub(r"[/\\:]", "_", name)
            write_json(result_of(loaded[name], posed.file), out / f"{plain}.result.json")
    _deliver(report, out, protocol.reason)


def _by_name(files: Sequence[Path]) -> dict[str, Any]:
    """The policies under their files' names, or their whole paths where names are shared."""
    if not files:
        raise ValueError("Name the policy files after the problem. sddpgym train makes them.")
    for file in files:
        if ".py:" in file.name or (not file.exists() and trainer_class(str(file))):
            raise ValueError(f"evaluate plays saved policies. For {file}, use sddpgym compare.")
    stems = [file.stem for file in files]
    return {
        file.stem if stems.count(file.stem) == 1 else str(file): sddpgym.load(file)
        for file in files
    }


def _given(**options: Any) -> dict[str, Any]:
    """The flags that the user set, so that the others keep the function's own defaults."""
    return {name: value for name, value in options.items() if value is not None}


def _prepare_folder(folder: Path | None) -> None:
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


def _deliver(report: "Report", folder: Path | None, reason: str | None) -> None:
    """Prints and saves the report. A policy that failed then makes the command fail."""
    if reason:
        report.notes.insert(0, reason)
    try:
        print(report, flush=True)
    finally:
        # Whoever reads the output may have stopped, as `head` does.
        if folder is not None:
            report.save(folder)
    if report.failures:
        raise ValueError(f"{', '.join(report.failures)} failed. The report says why.")
