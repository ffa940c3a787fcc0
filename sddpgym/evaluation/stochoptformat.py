"""A policy's play on a StochOptFormat file's validation scenarios, in its result schema."""

import os
import warnings
from datetime import date
from typing import Any

import numpy as np

from sddpgym.io.stochoptformat.graph import Node, Support
from sddpgym.io.stochoptformat.reading import ProblemFile
from sddpgym.io.stochoptformat.subproblems import Symbol, value_of
from sddpgym.io.stochoptformat.writing import write_json
from sddpgym.policies.rollout import Playable, Rollout, check_playable, play
from sddpgym.training.validation.rounds import settings_of


def write_stochoptformat_result(
    policy: Playable, problem_path: str | os.PathLike[str], path: str | os.PathLike[str]
) -> None:
    """Plays `policy` on a file's validation scenarios, and writes what it did.

    For each node of each scenario the result has the subproblem's own objective, undiscounted,
    and the value of each of its variables. The environment's step has no duals to report.
    Each scenario starts from the initial state, in a cyclic graph too.

    Args:
        policy: Any policy for `read_stochoptformat(problem_path)`.
        problem_path: The problem's file, whose checksum goes into the result.
    """
    check_playable(policy, "policy")
    file = ProblemFile(problem_path)
    if os.path.exists(path) and file.path.samefile(path):
        raise ValueError(f"{path} is the problem's own file. Name another for the result.")
    write_json(result_of(policy, file), path)


def result_of(policy: Playable, file: ProblemFile) -> dict[str, Any]:
    statement, played = file.statement, _played(policy, file)

    def decided(symbol: Symbol, scenario: int, t: int) -> float:
        if symbol[0] == "start" and t == 0:
            return statement.graph.initial[symbol[1]]
        rollout, row = played[scenario]
        values = rollout.values[statement.name(symbol)]
        return float(values[row, t - (symbol[0] == "start"), 0]) + 0.0

    def visit(scenario: int, t: int, node: Node, support: Support) -> dict[str, Any]:
        subproblem = node.subproblem
        primal = {name: decided(each, scenario, t) for name, each in subproblem.decisions.items()}
        objective = sum(
            value_of(coefficient, support) * (1 if each is None else decided(each, scenario, t))
            for each, coefficient in subproblem.objective.items()
        )
        return {"objective": objective + 0.0, "primal": primal | support | subproblem.parameters}

    description = f"{settings_of(policy).get('trainer', 'A policy')}, played by sddpgym."
    if broken := sum(int((each.violations[row] > 1e-9).sum()) for each, row in played.values()):
        caution = f"At {broken} node(s) no decision was feasible, and constraints are broken."
        warnings.warn(caution, stacklevel=3)
        description += f" {caution}"
    return {
        "problem_sha256_checksum": file.checksum,
        "date": date.today().isoformat(),
        "description": description,
        "scenarios": [
            [visit(k, t, *each) for t, each in enumerate(scenario)]
            for k, scenario in enumerate(file.scenarios)
        ],
    }


def _played(policy: Playable, file: ProblemFile) -> dict[int, tuple[Rollout, int]]:
    """For each scenario, a rollout and its row in that. Those of one length are played together."""
    scenarios = file.scenario_values()
    played: dict[int, tuple[Rollout, int]] = {}
    for length in sorted({len(each) for each in scenarios}):
        numbers = [k for k, each in enumerate(scenarios) if len(each) == length]
        paths = np.array([scenarios[k] for k in numbers])
        rollout = play(policy, file.env.dynamics, paths, unbroken=False)
        played |= {k: (rollout, row) for row, k in enumerate(numbers)}
    return played
