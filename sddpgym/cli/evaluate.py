"""`sddpgym evaluate`."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

import sddpgym
from sddpgym.cli import flags
from sddpgym.cli.messages import deliver, loading, prepare_folder
from sddpgym.cli.problems import pose
from sddpgym.cli.trainers import trainer_class


def evaluate(
    problem: flags.Problem,
    files: Annotated[
        list[Path] | None, typer.Argument(help="Policy files.", show_default=False)
    ] = None,
    data: flags.Data = None,
    columns: flags.Columns = None,
    read: flags.Read = None,
    settings: flags.Settings = None,
    policies: Annotated[
        str, typer.Option(help="The same files, with commas between.", show_default=False)
    ] = "",
    split: Annotated[
        Literal["test", "train", "all"],
        typer.Option(help="The last third of the paths, those before, or all for new data."),
    ] = "test",
    seed: flags.Seed = 0,
    episodes: flags.Episodes = None,
    bounds: Annotated[
        bool, typer.Option("--bounds", help="Compute each cut policy's second bound.")
    ] = False,
    out: flags.Out = None,
) -> None:
    """Play saved policies on the held-out data, and say who did best."""
    listed = [Path(name.strip()) for name in policies.split(",") if name.strip()]
    if problem.endswith(".policy"):
        raise ValueError(f"Name the problem first, as in sddpgym evaluate inventory {problem}.")
    with loading():
        loaded = _by_name([*(files or []), *listed])
        posed = pose(problem, data, columns, read, settings)
    prepare_folder(out)
    env = posed.part(split)
    report = sddpgym.evaluate(
        loaded, env, seed=seed, bounds=bounds, **flags.given(episodes=episodes)
    )
    if out is not None and posed.file is not None and split == "test":
        from sddpgym.evaluation.stochoptformat import result_of
        from sddpgym.io.stochoptformat.writing import write_json

        for name in loaded.keys() - report.failures.keys():
            plain = re.sub(r"[/\\:]", "_", name)
            write_json(result_of(loaded[name], posed.file), out / f"{plain}.result.json")
    deliver(report, out)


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
