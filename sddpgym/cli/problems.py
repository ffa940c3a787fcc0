"""The environment that a command's problem argument and data flags describe."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import load_env_creator

import sddpgym
from sddpgym.cli.words import check_options, defined_in, pairs, read_options, value
from sddpgym.data.own import is_table, own_table
from sddpgym.envs.registry import BUILT_IN

if TYPE_CHECKING:
    from sddpgym.envs.problem_env import ProblemEnv
    from sddpgym.io.stochoptformat.reading import ProblemFile

SETTING = "--set {}=..."


@dataclass(frozen=True)
class Posed:
    """A problem with all its data, and the test data that its file sets apart, if it does."""

    env: ProblemEnv
    test: ProblemEnv | None = None
    file: ProblemFile | None = None
    generate: Callable[[int, int], ProblemEnv] | None = None
    """For generated data: the problem on so many new paths, drawn with a seed."""

    def part(self, split: str) -> ProblemEnv:
        from sddpgym.envs.arguments import select_split

        if split == "test" and self.test is not None:
            return self.test
        return self.env.with_source(select_split(self.env.source, split))


def pose(
    problem: str,
    data: Sequence[str] | None,
    columns: str | None,
    read: Sequence[str] | None,
    settings: Sequence[str] | None,
    system: str | None = None,
    trained: Any = None,
) -> Posed:
    """The problem that the argument and the flags of these names describe.

    Where the flags are silent, a table is read, and the system stated, as for the `trained` policy.
    """
    settings = [*(settings or []), *([] if system is None else [f"system={system}"])]
    reading = read_options(columns, read or [])
    texts = pairs(settings, "--set")
    options = {key: text if key == "system" else value(text) for key, text in texts.items()}
    source = data[0] if data and len(data) == 1 else data
    if reading and not is_table(source):
        raise ValueError("--columns and --read describe a file. Name one with --data.")
    if (name := built_in_name(problem)) is not None:
        if is_table(source) and trained and trained.origin and trained.origin.problem == name:
            remembered = trained.made_with
            as_trained = remembered.pop("read", {})
            reading, options = reading or as_trained, options or remembered
        return _built_in(name, problem.lower().endswith("-v1"), source, reading, options)
    from sddpgym.envs.account import Account, cut_into

    posed: Any = _own(problem, options)
    if not source:
        if isinstance(posed, sddpgym.Problem):
            raise ValueError(f"{problem} is a problem without data. Give it a table with --data.")
        return cast(Posed, posed)
    horizon = (posed if isinstance(posed, sddpgym.Problem) else posed.env.problem).horizon
    paths = sddpgym.Trajectories.from_series(table := own_table(source, reading), horizon=horizon)
    is_bare = isinstance(posed, sddpgym.Problem)
    env = sddpgym.ProblemEnv(posed, paths) if is_bare else posed.env.with_source(paths)
    env._arguments = env._arguments | {"read": reading}
    env._account = Account(str(table.attrs["reading"]), [cut_into(paths, len(table))])
    return Posed(env)


def built_in_name(word: str) -> str | None:
    """The built-in problem that `word` names, in any letter case or by its Gymnasium id."""
    word = word.lower().replace("_", "-").removeprefix("sddpgym/")
    stem = re.sub(r"-v[01]$", "", word).replace("-", "")
    return next((name for name in BUILT_IN if name.replace("-", "") == stem), None)


def _built_in(
    name: str, version_1: bool, data: Any, read: Mapping[str, Any], options: Mapping[str, Any]
) -> Posed:
    for key in {"data", "read", "split"} & set(options):
        raise ValueError(f"--set does not take {key}. The flags --data and --read give the data.")
    built_in = BUILT_IN[name].version_1 if version_1 else BUILT_IN[name]
    check_options(load_env_creator(built_in.entry_point), options, name, SETTING)
    env: Any = gym.make(built_in.id, data=data or None, read=read or None, split="all", **options)

    def generate(paths: int, seed: int) -> ProblemEnv:
        from sddpgym.model import whole_number
        from sddpgym.training.validation.rounds import TEST

        # A stream that neither training nor any small data_seed uses.
        stream = np.random.SeedSequence(whole_number(seed, "seed", least=0), spawn_key=(TEST,))
        data_seed = int(stream.generate_state(1)[0])
        fresh = {"paths": whole_number(paths, "episodes"), "data_seed": data_seed}
        made: Any = gym.make(built_in.id, split="all", **{**options, **fresh})
        return made.unwrapped

    return Posed(env.unwrapped, generate=generate if env.unwrapped._generated else None)


def _own(problem: str, options: Mapping[str, Any]) -> Posed | sddpgym.Problem:
    from sddpgym.envs.problem_env import unwrap

    if problem.lower().endswith((".json", ".json.gz")):
        return _from_stochoptformat(problem, options)
    file, _, name = (f"{problem}:env" if problem.endswith(".py") else problem).rpartition(":")
    if problem.lower().endswith((".csv", ".tsv", ".xlsx", ".parquet")):
        raise ValueError(
            f"{problem} is data. Name the problem first ({', '.join(BUILT_IN)} or file.py:name), "
            "and the file after --data."
        )
    if not file.endswith(".py"):
        raise ValueError(
            f"There is no problem {problem!r}. Choose from {', '.join(BUILT_IN)}, or name your "
            "own as file.py:name or by its .sof.json file."
        )
    own = defined_in(file, name, options, SETTING, "a ProblemEnv or a Problem(stage, horizon=...)")
    return own if isinstance(own, sddpgym.Problem) else Posed(unwrap(own))


def _from_stochoptformat(path: str, options: Mapping[str, Any]) -> Posed:
    from sddpgym.io.stochoptformat.reading import ProblemFile

    if options:
        raise ValueError(f"{path} states the whole problem, and has no parameters to --set.")
    file = ProblemFile(path)
    if not file.has_test_paths:
        return Posed(file.env)
    return Posed(file.env, file.env.with_source(file.validation()), file)
