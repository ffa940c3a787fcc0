"""`sddpgym reproduce`: the papers' experiments."""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

import sddpgym
from sddpgym import papers
from sddpgym.cli.flags import Jobs, Scheduler, Seed


def reproduce(
    name: Annotated[
        str | None,
        typer.Argument(help="An experiment, a paper such as park, or all. Without it, the list."),
    ] = None,
    full: Annotated[
        bool | None,
        typer.Option(
            "--full/--quick",
            help="The paper's size, which can take hours, or by default a few minutes.",
            show_default=False,
        ),
    ] = None,
    medium: Annotated[
        bool,
        typer.Option(
            "--medium",
            help="The largest size that takes up to twenty minutes with two jobs. For some "
            "experiments that is the full one.",
        ),
    ] = False,
    out: Annotated[
        Path,
        typer.Option(
            metavar="FOLDER",
            help="Files go to FOLDER/NAME/SIZE. A run goes on from the cases that it finds there.",
        ),
    ] = Path("reproduced"),
    seed: Seed = 0,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
) -> None:
    """Run a paper's experiment, write its tables and figures, and say which claims held."""
    if name is None:
        for each, (_, title) in papers.EXPERIMENTS.items():
            print(f"{each:<28}{title}")
        return
    names = papers.matching(name)
    if medium and full is not None:
        raise ValueError("Give only one of --quick, --medium and --full.")

    from sddpgym.model import whole_number
    from sddpgym.papers.experiment import spelled
    from sddpgym.papers.journal import Journal
    from sddpgym.training.parallel.workers import Workers

    whole_number(seed, "seed", least=0)
    workers, wanted = Workers(jobs, scheduler), "medium" if medium else "full" if full else "quick"
    failures = []
    for each in names:
        experiment = papers.load(each)
        label = wanted if getattr(experiment, wanted) else "full"
        size, folder = getattr(experiment, label), out / each / label
        print(f"Running {each} in its {label} size.", file=sys.stderr)
        if kept := Journal(folder, size, seed):
            print(
                f"{len(kept)} of {len(experiment.cases(size))} cases are done already. To measure "
                f"them again, delete {kept.file}.",
                file=sys.stderr,
            )
        try:
            findings = experiment.run(size, seed, folder, workers, progress=True)
        except ValueError as error:
            failures.append(f"{each}: {error}")
            continue
        spent = Journal(folder, size, seed)
        heading = (
            f"{each}: {papers.EXPERIMENTS[each][1]}\n"
            f"The {label} size: {spelled(asdict(size))}\n"
            f"Seed {seed}, sddpgym {sddpgym.__version__}, {spent.seconds:,.0f} s "
            f"({spent.cpu_seconds:,.0f} CPU s)"
        )
        findings.save(folder, heading)
        print(f"{heading}\n\n{findings}\n\nWritten to {folder}\n", flush=True)
    if failures:
        raise ValueError("\n".join(failures))
