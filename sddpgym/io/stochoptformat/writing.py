"""An environment's problem and distribution as a StochOptFormat file."""

import gzip
import json
import math
import os
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from sddpgym.envs.problem_env import ProblemEnv, unwrap
from sddpgym.io.archive import replacing
from sddpgym.io.stochoptformat.nodes import Group, groups_of
from sddpgym.model import ONE, Floats, Problem, Terms
from sddpgym.model.arrays import flag
from sddpgym.model.distances import distances, inverse_spread
from sddpgym.uncertainty import Lattice, Source, Trajectories

MOST_LINEAR = 1_000_000

Scenario = list[dict[str, Any]]
# For each product of no, one or two variables, its weight.
Polynomial = dict[tuple[str, ...], float]


def write_stochoptformat(
    env: Any, path: str | os.PathLike[str], *, test: Any = None, linear: bool = False
) -> None:
    """Writes the model that `SDDP` would train on in `env`, in StochOptFormat 1.0.

    A `MarkovChain` gives a node for each of its states, and any other source one for each stage,
    so that observed paths are taken as independent from stage to stage. States that are only noise
    at one node stay one node. The discount becomes the probability of going on, and a cyclic
    problem a cyclic graph. The format has no actions, so controls become plain variables.

    Args:
        path: By custom it ends in `.sof.json`. With `.gz` after that, it is packed.
        test: An environment whose observed paths become the validation scenarios.
        linear: Whether each realisation gets a node and a subproblem of its own, with its numbers
            filled in. An uncertain coefficient is otherwise a quadratic term, which a linear solver
            refuses. Such a file may have a million edges and coefficients.
    """
    env = unwrap(env)
    problem, source = env.problem, env.source
    check_finite(source)
    if flag(linear, "linear") and test is not None:
        raise ValueError(
            "With linear=True the nodes have no random variables that could take the test paths' "
            "values. Leave test out, or write a second file for it without linear=True."
        )
    lattice = source.lattice_for(problem)
    if linear:
        _check_linear_size(problem, lattice)
    groups = groups_of(lattice, markov=source.is_markov, linear=linear)
    nodes, subproblems = {}, {}
    for t, values in enumerate(lattice.realisations):
        if not linear:
            subproblems[f"stage {t}"] = _subproblem(problem, t)
        after = groups[problem.after(t)] if t in problem.followed else []
        onward = _edges(lattice.weights[t + 1], after, problem.discount) if after else []
        for group in groups[t]:
            own = group.name if linear else f"stage {t}"
            if linear:
                subproblems[own] = _subproblem(problem, t, values[group.members[0]])
            node: dict[str, Any] = {"subproblem": own}
            if subproblems[own]["random_variables"]:
                node["realizations"] = [
                    {"probability": share, "support": _support(subproblems[own], values[k])}
                    for k, share in zip(group.members, group.shares.tolist(), strict=True)
                ]
            nodes[group.name] = node | ({"successors": onward[group.node]} if after else {})
    initial = dict(zip(problem.states.labels, problem.initial.tolist(), strict=True))
    (first,) = _edges(lattice.weights[0], groups[0], 1.0)
    document = {
        "version": {"major": 1, "minor": 0},
        "root": {"state_variables": initial, "successors": first},
        "nodes": nodes,
        "subproblems": subproblems,
    }
    if test is not None:
        paths = _test_paths(env, unwrap(test))
        scenarios = _scenarios(paths.values, list(subproblems.values()), lattice, groups)
        document["validation_scenarios"] = _runs(scenarios, paths) if problem.cyclic else scenarios
    write_json(document, path)


def check_finite(source: Source) -> None:
    if not source.is_finite:
        raise ValueError(
            "The format holds finitely many outcomes, and a Simulator has no end of them. Draw "
            "some, as in env.with_source(sddpgym.Trajectories(env.draw(rng, 100)))."
        )


def write_json(document: Any, path: str | os.PathLike[str]) -> None:
    """If it fails, a file that was at `path` stays as it was."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"Give the file's path, not a {type(path).__name__}.")
    content = (json.dumps(document, indent=1, allow_nan=False) + "\n").encode()
    file = Path(path).expanduser()
    if not file.parent.is_dir() or file.is_dir():
        raise ValueError(f"{file} cannot be written. Name a file in a folder that exists.")
    with replacing(file) as stream:
        stream.write(gzip.compress(content, mtime=0) if file.suffix == ".gz" else content)


def _check_linear_size(problem: Problem, lattice: Lattice) -> None:
    size = 0
    for t, (stage, nodes) in enumerate(zip(problem.stages, lattice.nodes, strict=True)):
        size += len(nodes) * (len(stage.program.objective.row) + len(stage.program.constraints.row))
        if t in problem.followed:
            size += int(np.count_nonzero(lattice.weights[t + 1], axis=1)[nodes].sum())
    if size > MOST_LINEAR:
        raise ValueError(
            f"With linear=True the file would have {size:,} edges and coefficients, past the limit "
            f"of {MOST_LINEAR:,}. Use fewer paths or outcomes a stage, or leave linear out."
        )


def _edges(weights: Floats, groups: list[Group], discount: float) -> list[dict[str, float]]:
    """For each row of `weights`, the probability of going on to each of the next stage's nodes."""
    chances = np.column_stack([weights[:, group.members].sum(axis=1) for group in groups])
    chances = discount * (chances.clip(max=1.0) if len(groups) > 1 else np.ones_like(chances))
    return [{g.name: p for g, p in zip(groups, row, strict=True) if p} for row in chances.tolist()]


def _support(stage: dict[str, Any], values: Floats) -> dict[str, float]:
    return dict(zip(stage["random_variables"], values.tolist(), strict=True))


def _test_paths(env: ProblemEnv, test: ProblemEnv) -> Trajectories:
    if test.source.observed is None:
        raise ValueError(
            f"Validation scenarios are paths, but test has a {type(test.source).__name__}. Give "
            "it sddpgym.Trajectories."
        )
    paths = env._on_data_of(test, "The model")[0].source.observed
    assert paths
    return paths


def _scenarios(
    paths: Floats, stages: list[dict[str, Any]], lattice: Lattice, groups: list[list[Group]]
) -> list[Scenario]:
    """The paths as validation scenarios. Each value goes to the node of the nearest realisation."""
    scenarios: list[Scenario] = [[] for _ in paths]
    for t, (stage, outcomes) in enumerate(zip(stages, lattice.realisations, strict=True)):
        names = {k: group.name for group in groups[t] for k in group.members}
        candidates = outcomes if len(groups[t]) > 1 else outcomes[:1]
        scale = inverse_spread(candidates)
        nearest = distances(paths[:, t] * scale, candidates * scale).argmin(axis=1)
        for scenario, k, values in zip(scenarios, nearest, paths[:, t], strict=True):
            scenario.append({"node": names[k], "support": _support(stage, values)})
    return scenarios


def _runs(cycles: list[Scenario], paths: Trajectories) -> list[Scenario]:
    """Cycles that follow one another in time, joined into one scenario."""
    runs: list[Scenario] = []
    for k, (cycle, before) in enumerate(zip(cycles, paths.follows(), strict=True)):
        if not k or before != k - 1:
            runs.append([])
        runs[-1] += cycle
    return runs


def _subproblem(problem: Problem, t: int, values: Floats | None = None) -> dict[str, Any]:
    """Stage t as a subproblem, with its random variables in the order of the data's columns.

    Given their `values`, it has those numbers in their place.
    """
    stage, states = problem.stages[t], problem.states.labels
    program, size = stage.program, len(states)
    columns = [f"{label}_out" for label in states] + list(stage.named.labels[size:])
    columns += [f"{label}_in" for label in states]
    columns += [f"auxiliary[{k}]" for k in range(program.columns - len(columns))]
    names = _distinct([*problem.uncertain.labels, *columns])
    random, columns = names[: problem.uncertain.size], names[problem.uncertain.size :]
    inputs = [columns[column] for column in stage.start] + random
    known = {} if values is None else dict(zip(random, values.tolist(), strict=True))
    random = [name for name in random if name not in known]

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
    constraints = [
        _constraint(name, _filled_in(row, known), equality)
        for name, (_, row, equality) in zip(unique, stated, strict=True)
    ]
    for k in np.flatnonzero(program.pinned == ONE):
        if np.isfinite(lower := float(program.lower[k])):
            constraints.append(_domain(columns[k], type="GreaterThan", lower=lower))
        if np.isfinite(upper := float(program.upper[k])):
            constraints.append(_domain(columns[k], type="LessThan", upper=upper))
    integer = [k for k in program.integer if program.pinned[k] == ONE]
    constraints += [_domain(columns[k], type="Integer") for k in integer]
    cost = _filled_in(_polynomials(program.objective, columns, inputs)[0], known)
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


def _filled_in(polynomial: Polynomial, known: dict[str, float]) -> Polynomial:
    result: Polynomial = defaultdict(float)
    for product, weight in polynomial.items():
        unknown = tuple(name for name in product if name not in known)
        result[unknown] += weight * math.prod(known.get(name, 1.0) for name in product)
    return result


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
