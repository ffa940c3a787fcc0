"""`sddpgym reproduce`: the papers' experiments."""

import sys
import time
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

import sddpgym
from sddpgym import papers
from sddpgym.cli import flags


def reproduce(
    name: Annotated[
        str | None,
        typer.Argument(help="An experiment, a paper such as park, or all. Without it, the list."),
    ] = None,
    full: Annotated[
        bool,
        typer.Option(
            "--full/--quick", help="The paper's size, which can take hours, or a few minutes."
        ),
    ] = False,
    out: Annotated[
        Path, typer.Option(metavar="FOLDER", help="Files go to FOLDER/NAME/quick or full.")
    ] = Path("reproduced"),
    seed: flags.Seed = 0,
    jobs: flags.Jobs = 1,
    scheduler: flags.Scheduler = None,
) -> None:
    """Run a paper's experiment, write its tables and figures, and say which claims held."""
    if name is None:
        for each, (_, title) in papers.EXPERIMENTS.items():
            print(f"{each:<28}{title}")
        return
    names = papers.matching(name)

    from sddpgym.model import whole_number
    from sddpgym.papers.experiment import spelled
    from sddpgym.training.parallel.workers import Workers

    whole_number(seed, "seed", least=0)
    workers, label = Workers(jobs, scheduler), "full" if full else "quick"
    failures = []
    for each in names:
        experiment, folder = papers.load(each), out / each / label
        size, began = experiment.full if full else experiment.quick, time.monotonic()
        print(f"Running {each} in its {label} size.", file=sys.stderr)
        try:
            findings = experiment.run(size, seed, folder, workers, progress=True)
        except ValueError as error:
            failures.append(f"{each}: {error}")
            continue
        heading = (
            f"{each}: {papers.EXPERIMENTS[each][1]}\n"
            f"The {label} size: {spelled(asdict(size))}\n"
            f"Seed {seed}, sddpgym {sddpgym.__version__}, {time.monotonic() - began:,.0f} s"
        )
        findings.save(folder, heading)
        print(f"{heading}\n\n{findings}\n\nWritten to {folder}\n", flush=True)
    if failures:
        raise ValueError("\n".join(failures))
