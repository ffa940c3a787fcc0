"""An environment's problem and law as a StochOptFormat file."""

import gzip
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from sddpgym.envs.problem_env import ProblemEnv, unwrap
from sddpgym.envs.stochoptformat.exporting import Exported, export_stage
from sddpgym.model.arrays import Floats
from sddpgym.model.sources import MarkovChain, Simulator
from sddpgym.model.trajectories import Trajectories
from sddpgym.value.lattice import Lattice
from sddpgym.value.neighbours import distances, inverse_spread


def write_stochoptformat(env: Any, path: str | os.PathLike[str], *, test: Any = None) -> None:
    """Writes the model that `SDDP` would train on in `env`, in StochOptFormat 1.0.

    A `MarkovChain` gives a node for each of its states, and any other source one for each stage,
    so that observed paths are taken as independent from stage to stage. The discount becomes the
    probability of going on. The format has no actions, so controls become plain variables.

    Args:
        path: By custom it ends in `.sof.json`. With `.gz` after that, it is packed.
        test: An environment whose observed paths become the validation scenarios.
    """
    env = unwrap(env)
    problem, source = env.problem, env.source
    if isinstance(source, Simulator):
        raise ValueError(
            "The format holds finitely many outcomes, and a Simulator has no end of them. Draw "
            "some, as in env.with_source(sddpgym.Trajectories(env.draw(rng, 100)))."
        )
    lattice, markov = Lattice.of(source), isinstance(source, MarkovChain)
    stages = [export_stage(problem, t) for t in range(problem.horizon)]
    names = [
        [f"stage {t}, node {k}" for k in range(len(values))] if markov else [f"stage {t}"]
        for t, values in enumerate(lattice.values)
    ]

    def successors(t: int, context: int, discount: float) -> dict[str, float]:
        chances = discount * (lattice.weights[t][context] if markov else np.ones(1))
        return {name: p for name, p in zip(names[t], chances.tolist(), strict=True) if p}

    nodes = {}
    for t, (stage, values) in enumerate(zip(stages, lattice.values, strict=True)):
        for k, name in enumerate(names[t]):
            node: dict[str, Any] = {"subproblem": f"stage {t}"}
            if stage.random:
                law = (
                    [(1.0, values[k])] if markov else zip(*lattice.weights[t], values, strict=True)
                )
                node["realizations"] = [
                    {"probability": min(float(chance), 1.0), "support": _support(stage, outcome)}
                    for chance, outcome in law
                ]
            if t + 1 < problem.horizon:
                node["successors"] = successors(t + 1, lattice.contexts[t][k], problem.discount)
            nodes[name] = node
    document = {
        "version": {"major": 1, "minor": 0},
        "root": {
            "state_variables": dict(
                zip(problem.states.labels, problem.initial.tolist(), strict=True)
            ),
            "successors": successors(0, 0, 1.0),
        },
        "nodes": nodes,
        "subproblems": {f"stage {t}": stage.subproblem for t, stage in enumerate(stages)},
    }
    if test is not None:
        paths = _test_paths(env, unwrap(test))
        document["validation_scenarios"] = _scenarios(paths, stages, lattice, names)
    write_json(document, path)


def write_json(document: Any, path: str | os.PathLike[str]) -> None:
    content = (json.dumps(document, indent=1, allow_nan=False) + "\n").encode()
    file = Path(path).expanduser()
    if not file.parent.is_dir() or file.is_dir():
        raise ValueError(f"{file} cannot be written. Name a file in a folder that exists.")
    file.write_bytes(gzip.compress(content, mtime=0) if file.suffix == ".gz" else content)


def _support(stage: Exported, values: Floats) -> dict[str, float]:
    return dict(zip(stage.random, values.tolist(), strict=True))


def _test_paths(env: ProblemEnv, test: ProblemEnv) -> Floats:
    if not isinstance(test.source, Trajectories):
        raise ValueError(
            f"Validation scenarios are paths, but test has a {type(test.source).__name__}. Give "
            "it sddpgym.Trajectories."
        )
    source = env._on_data_of(test, "The model")[0].source
    assert isinstance(source, Trajectories)
    return source.values


def _scenarios(
    paths: Floats, stages: list[Exported], lattice: Lattice, names: list[list[str]]
) -> list[list[dict[str, Any]]]:
    """Each value is put at the nearest node, as a policy would take it."""
    scenarios: list[list[dict[str, Any]]] = [[] for _ in paths]
    for t, stage in enumerate(stages):
        nodes = lattice.values[t][: len(names[t])]
        scale = inverse_spread(nodes)
        nearest = distances(paths[:, t] * scale, nodes * scale).argmin(axis=1)
        for scenario, k, values in zip(scenarios, nearest, paths[:, t], strict=True):
            scenario.append({"node": names[t][k], "support": _support(stage, values)})
    return scenarios
