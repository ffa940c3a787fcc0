"""`sddpgym train`."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

import sddpgym
from sddpgym.cli import flags
from sddpgym.cli.messages import loading, prepare_folder
from sddpgym.cli.problems import pose
from sddpgym.cli.trainers import TRAINERS, check_trainers, make_trainers


def train(
    problem: flags.Problem,
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where to save the policy.")],
    data: flags.Data = None,
    columns: flags.Columns = None,
    read: flags.Read = None,
    settings: flags.Settings = None,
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
    iterations: flags.Iterations = None,
    gap: Annotated[
        float | None, typer.Option(help="Stop once the bounds are this close, such as 0.01.")
    ] = None,
    steps: flags.Steps = None,
    seed: flags.Seed = 0,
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
    scheduler: flags.Scheduler = None,
) -> None:
    """Train one policy until a limit is met, or until Ctrl-C, and save it."""
    if out.is_dir():
        raise ValueError(f"{out} is a folder. Name the file, as in --out {out / 'best.policy'}.")
    with loading():
        check_trainers(policy)
        env = pose(problem, data, columns, read, settings).part(split)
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
    prepare_folder(out.parent)
    trained = trainer.train(env, **options)
    if not hasattr(trained, "save"):
        raise ValueError(f"The policy that {label} returns has no save method. Give it one.")
    trained.save(out)
    print(f"Saved {out}: {trained}")


def _taken_by(trainer: Any, label: str, defaults: dict[str, Any], **options: Any) -> dict[str, Any]:
    """The `defaults` that it takes, and the options given. One that it would ignore is refused."""
    from sddpgym.training.validation.rounds import takes

    given = {name: value for name, value in options.items() if value is not None}
    for name in given:
        if not takes(trainer, name):
            taken = ", ".join(f"--{each}" for each in options if takes(trainer, each))
            raise ValueError(f"{label} has no use for --{name}. It takes {taken or 'no limit'}.")
    return given | {name: value for name, value in defaults.items() if takes(trainer, name)}
