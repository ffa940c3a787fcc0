"""An environment's problem and distribution as a StochOptFormat file."""

import gzip
import json
import os
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from sddpgym.envs.problem_env import ProblemEnv, unwrap
from sddpgym.model import ONE, Floats, Problem, Terms
from sddpgym.model.distances import distances, inverse_spread
from sddpgym.uncertainty import Lattice

# For each product of no, one or two variables, its weight.
Polynomial = dict[tuple[str, ...], float]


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
    if not source.is_finite:
        raise ValueError(
            "The format holds finitely many outcomes, and a Simulator has no end of them. Draw "
            "some, as in env.with_source(sddpgym.Trajectories(env.draw(rng, 100)))."
        )
    lattice, markov = source.lattice(), source.is_markov
    stages = [_subproblem(problem, t) for t in range(problem.horizon)]
    names = [
        [f"stage {t}, node {k}" for k in range(len(values))] if markov else [f"stage {t}"]
        for t, values in enumerate(lattice.realisations)
    ]

    def successors(t: int, node: int, discount: float) -> dict[str, float]:
        chances = discount * (lattice.weights[t][node] if markov else np.ones(1))
        return {name: p for name, p in zip(names[t], chances.tolist(), strict=True) if p}

    nodes = {}
    for t, (stage, values) in enumerate(zip(stages, lattice.realisations, strict=True)):
        for k, name in enumerate(names[t]):
            node: dict[str, Any] = {"subproblem": f"stage {t}"}
            if stage["random_variables"]:
                chances, outcomes = (
                    ([1.0], values[[k]]) if markov else (*lattice.weights[t], values)
                )
                node["realizations"] = [
                    {"probability": min(float(chance), 1.0), "support": _support(stage, outcome)}
                    for chance, outcome in zip(chances, outcomes, strict=True)
                ]
            if t + 1 < problem.horizon:
                node["successors"] = successors(t + 1, lattice.nodes[t][k], problem.discount)
            nodes[name] = node
    initial = dict(zip(problem.states.labels, problem.initial.tolist(), strict=True))
    document = {
        "version": {"major": 1, "minor": 0},
        "root": {"state_variables": initial, "successors": successors(0, 0, 1.0)},
        "nodes": nodes,
        "subproblems": {f"stage {t}": stage for t, stage in enumerate(stages)},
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


def _support(stage: dict[str, Any], values: Floats) -> dict[str, float]:
    return dict(zip(stage["random_variables"], values.tolist(), strict=True))


def _test_paths(env: ProblemEnv, test: ProblemEnv) -> Floats:
    if test.source.observed is None:
        raise ValueError(
            f"Validation scenarios are paths, but test has a {type(test.source).__name__}. Give "
            "it sddpgym.Trajectories."
        )
    paths = env._on_data_of(test, "The model")[0].source.observed
    assert paths
    return paths.values


def _scenarios(
    paths: Floats, stages: list[dict[str, Any]], lattice: Lattice, names: list[list[str]]
) -> list[list[dict[str, Any]]]:
    """The paths as validation scenarios. Each value goes to the nearest node, as in a policy."""
    scenarios: list[list[dict[str, Any]]] = [[] for _ in paths]
    for t, stage in enumerate(stages):
        nodes = lattice.realisations[t][: len(names[t])]
        scale = inverse_spread(nodes)
        nearest = distances(paths[:, t] * scale, nodes * scale).argmin(axis=1)
        for scenario, k, values in zip(scenarios, nearest, paths[:, t], strict=True):
            scenario.append({"node": names[t][k], "support": _support(stage, values)})
    return scenarios


def _subproblem(problem: Problem, t: int) -> dict[str, Any]:
    """Stage t as a subproblem, with its random variables in the order of the data's columns."""
    stage, states = problem.stages[t], problem.states.labels
    program, size = stage.program, len(states)
    columns = [f"{label}_out" for label in states] + list(stage.named.labels[size:])
    columns += [f"{label}_in" for label in states]
    columns += [f"auxiliary[{k}]" for k in range(program.columns - len(columns))]
    names = _distinct([*problem.uncertain.labels, *columns])
    random, columns = names[: problem.uncertain.size], names[problem.uncertain.size :]
    inputs = [columns[column] for column in stage.start] + random

    for cone in program.cones:
        raise ValueError(
            f"Stage {t} needs a cone ({cone.kind}), and only linear stages can be written. "
            "Approximate its convex terms with cp.maximum of linear pieces."
        )
    for terms in (program.objective, program.constraints):
        for k in terms.input[(terms.input != ONE) & (terms.input < size) & (terms.column != ONE)]:
            raise ValueError(
                f"At stage {t}, {states[k]} multiplies a decision. In StochOptFormat it would be "
                "a state, and the stage no longer linear, so this problem cannot be written."
            )
    rows = _polynomials(program.constraints, columns, inputs)
    titles = [stage.constraint_names[k] if k != ONE else "auxiliary" for k in stage.origin]
    stated = [(titles[row], rows[row], program.equality[row]) for row in sorted(rows)]
    # A lagged value ends as this stage's uncertain value.
    stated += [
        (f"remember {states[k]}", {(columns[k],): 1.0, (inputs[program.pinned[k]],): -1.0}, True)
        for k in np.flatnonzero(problem.lagged != ONE)
    ]
    unique = _distinct([title for title, _, _ in stated])
    constraints = [_constraint(name, *row[1:]) for name, row in zip(unique, stated, strict=True)]
    for k in np.flatnonzero(program.pinned == ONE):
        if np.isfinite(lower := float(program.lower[k])):
            constraints.append(_domain(columns[k], type="GreaterThan", lower=lower))
        if np.isfinite(upper := float(program.upper[k])):
            constraints.append(_domain(columns[k], type="LessThan", upper=upper))
    integer = [k for k in program.integer if program.pinned[k] == ONE]
    constraints += [_domain(columns[k], type="Integer") for k in integer]
    cost = _polynomials(program.objective, columns, inputs)[0]
    objective = {product: problem.sign * weight for product, weight in cost.items()}
    return {
        "state_variables": {
            label: {"in": inputs[k], "out": columns[k]} for k, label in enumerate(states)
        },
        "random_variables": random,
        "subproblem": {
            "version": {"major": 1, "minor": 2},
            "variables": [{"name": name} for name in columns + random],
            "objective": {
                "sense": "max" if problem.maximizes else "min",
                "function": _function(objective),
            },
            "constraints": constraints,
        },
    }


def _distinct(names: list[str]) -> list[str]:
    """The names, with a count after each that has been used."""
    counts: Counter[str] = Counter()
    distinct: dict[str, None] = {}
    for name in names:
        candidate = name
        while candidate in distinct:
            counts[name] += 1
            candidate = f"{name} ({counts[name] + 1})"
        distinct[candidate] = None
    return list(distinct)


def _polynomials(terms: Terms, columns: list[str], inputs: list[str]) -> dict[int, Polynomial]:
    rows: dict[int, Polynomial] = defaultdict(lambda: defaultdict(float))
    for row, column, input, weight in zip(
        terms.row.tolist(), terms.column, terms.input, terms.weight.tolist(), strict=True
    ):
        factors = [names[k] for names, k in [(inputs, input), (columns, column)] if k != ONE]
        rows[row][tuple(factors)] += weight
    return rows


def _constraint(name: str, polynomial: Polynomial, equality: bool) -> dict[str, Any]:
    # Most solvers want the constant in the set, and none in the function.
    limit = 0.0 - polynomial.get((), 0.0)
    kind, side = ("EqualTo", "value") if equality else ("LessThan", "upper")
    within = {"type": kind, side: limit}
    return {"name": name, "function": _function(polynomial | {(): 0.0}), "set": within}


def _domain(variable: str, **within: Any) -> dict[str, Any]:
    return {"function": {"type": "Variable", "name": variable}, "set": within}


def _function(polynomial: Polynomial) -> dict[str, Any]:
    def terms(*keys: str) -> list[dict[str, Any]]:
        return [
            {"coefficient": weight, **dict(zip(keys, product, strict=True))}
            for product, weight in polynomial.items()
            if len(product) == len(keys) and weight
        ]

    constant = polynomial.get((), 0.0)
    affine, quadratic = terms("variable"), terms("variable_1", "variable_2")
    if not quadratic:
        return {"type": "ScalarAffineFunction", "constant": constant, "terms": affine}
    return {
        "type": "ScalarQuadraticFunction",
        "constant": constant,
        "affine_terms": affine,
        "quadratic_terms": quadratic,
    }
