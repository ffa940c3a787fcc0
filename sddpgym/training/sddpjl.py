"""Exchanging trained cuts with SDDP.jl: a cut file as a policy, and a policy as a cut file."""

import math
import os
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sddpgym.envs.problem_env import ProblemEnv, unwrap
from sddpgym.io.sddpjl import Names, NodeCuts, read_cuts, write_cuts
from sddpgym.io.stochoptformat.document import check_size
from sddpgym.io.stochoptformat.nodes import Origin, has_dependence
from sddpgym.io.stochoptformat.writing import check_finite
from sddpgym.model import Floats, UnboundedError
from sddpgym.model.arrays import flag
from sddpgym.policies.cut_policy import CutPolicy
from sddpgym.sddp.cycles import add_first_cuts, least_cost
from sddpgym.sddp.decisions import Decisions
from sddpgym.sddp.graph import ROOT, PolicyGraph
from sddpgym.sddp.stopping import History, UpperBound
from sddpgym.sddp.upper.bounds import Bounds, UpperBounds, in_own_sense
from sddpgym.sddp.upper.certify import is_cheap, upper_bound
from sddpgym.sddp.value_function import ValueFunction
from sddpgym.solver import OPTIMAL, Pools, SolverError, diagnosis
from sddpgym.training.risks import Risks, checked_risks, under
from sddpgym.training.trainers import SDDP
from sddpgym.uncertainty import KnownTransitions, Lattice
from sddpgym.uncertainty.lattice import pick

# The cuts are followed on at least so many paths, and round a cycle for at least so many stages.
PATHS, CYCLIC_STAGES = 32, 12
# Multi-cuts are combined at so many of a node's latest states, and then in so many rounds of paths.
LATEST, MOST_ROUNDS = 1000, 100
# A combined cut is kept if it gains this share of the cost-to-go.
GAIN = 1e-9
MOST_NUMBERS = 50_000_000
TRAINER = "SDDP.jl"
COMMITMENTS = "commitments, or a lagged value that multiplies a decision"


def read_sddpjl_cuts(path: str | os.PathLike[str], env: Any, *, risk: Risks = None) -> CutPolicy:
    """The policy in a file that SDDP.jl's `write_cuts_to_file` wrote.

    Its outer bound is computed anew from the cuts. It holds if they were trained on this model.

    Args:
        path: The file, which may be packed with gzip.
        env: What `read_stochoptformat` gave for the cuts' model, or the environment from which
            `write_stochoptformat` wrote that model.
        risk: The risk that the cuts were trained under, as `SDDP` takes it, since the file does
            not say. The bounds refer to it.

    Raises:
        ValueError: The file is faulty, or its nodes or states are not the environment's.
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"Give the file's path first, not a {type(path).__name__}.")
    env, risk, file = unwrap(env), checked_risks(risk), Path(path).expanduser()
    check_finite(env.source)
    if env.problem.needs_two_stages:
        raise ValueError(
            f"The problem has {COMMITMENTS}, for which cuts on one stage at a time make no policy "
            "here. Train one with sddpgym.SDDP."
        )
    try:
        names, cuts = read_cuts(file, Names.possible(env.problem, env.source))
        graph = under(risk, PolicyGraph(env.problem, KnownTransitions(names.lattice)))
        future = _value_function(graph, names, cuts)
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None
    _follow(future, [each for each in cuts if each.multi])

    outer, problem = _outer_bound(future), env.dynamics.problem
    bounds = Bounds(future, outer, _inner_bound_if_cheap(future, outer))
    row = (*in_own_sense(problem.maximizes, outer, math.inf), 0.0)
    index = pd.RangeIndex(1, 2, name="iteration")
    history = pd.DataFrame([row], index, ["lower", "upper", "seconds"])
    policy = CutPolicy(problem, future, bounds, history, {"trainer": TRAINER, "file": file.name})
    if Origin.of(env.problem) is None:
        policy._remember(env)
    return policy


def write_sddpjl_cuts(
    policy: CutPolicy, path: str | os.PathLike[str], *, env: Any = None, linear: bool = False
) -> None:
    """Writes a policy's cuts for SDDP.jl's `read_cuts_from_file`.

    Nodes and states have the names of the StochOptFormat file that the problem was read from, or
    else those that `write_stochoptformat` gives them.

    Args:
        env: The environment that it was trained on. A policy from `load` needs it to recover the
            names of a problem that was read from a file.
        linear: Whether the cuts are for the model that `write_stochoptformat` writes with this.

    Raises:
        ValueError: The policy is more than a set of linear cuts for each node of a finite graph.
    """
    if not isinstance(policy, CutPolicy):
        raise ValueError(
            f"Only a cut policy has cuts to write, and this is a {type(policy).__name__}. Give "
            "what sddpgym.SDDP().train returns."
        )
    if obstacle := _obstacle(policy):
        raise ValueError(f"SDDP.jl's cut files cannot hold this policy: {obstacle}.")
    names = _names_for(policy, None if env is None else unwrap(env), flag(linear, "linear"))
    write_cuts(policy._decisions.future.cuts, names, path)


def _value_function(graph: PolicyGraph, names: Names, cuts: list[NodeCuts]) -> ValueFunction:
    """The file lacks SDDP.jl's own bound on each cost-to-go, so ours stand in for it."""
    if graph.stages and not cuts:
        raise ValueError("It has no cuts. Train the model before SDDP.write_cuts_to_file.")
    future = ValueFunction(graph)
    if graph.problem.cyclic:
        with suppress(UnboundedError):
            add_first_cuts(future, least_cost)
    else:
        future.add_initial_bounds()
    found: list[dict[int, list[Floats]]] = [{} for _ in graph.stages]
    for each in cuts:
        planes = found[each.stage].setdefault(each.node, [])
        planes.append(each.single)
        if each.multi:
            states = np.vstack([graph.problem.initial, each.states[-LATEST:]])
            planes.append(each.combined_at(states))
        future.trial_states[each.stage] += list(_admissible(graph, each.stage, each.states))
    bare = [
        (t, name) for t in graph.stages for name, k in names.nodes[t].items() if k not in found[t]
    ]
    for name in (name for t, name in bare if not future.cuts[t].count):
        raise ValueError(
            f"It has no cut for the node {name!r}, and the variables' bounds imply none. Train "
            "until each node has been visited."
        )
    if bare:
        warnings.warn(
            f"The file has no cuts for {len(bare)} node(s), such as {bare[0][1]!r}. There the "
            "policy takes no account of the future.",
            stacklevel=3,
        )
    for t in graph.stages:
        _add(future, t, found[t])
    return future


def _add(future: ValueFunction, t: int, planes: dict[int, list[Floats]]) -> None:
    """Adds to some nodes' cuts. Pools are equally long, so a shorter one repeats its cuts."""
    pools = [
        np.unique(np.vstack([pool.T, *planes.get(node, [])]), axis=0)
        for node, pool in enumerate(future.cuts[t].used)
    ]
    longest = max(pools, key=len)
    check_size(len(pools) * longest.size, MOST_NUMBERS, "intercepts and slopes in a stage")
    future.cuts[t] = Pools.holding(np.array([np.resize(each, longest.shape).T for each in pools]))


def _follow(future: ValueFunction, multicuts: list[NodeCuts]) -> None:
    """Follows the cuts on sampled paths, whose states the inner bound and a restart then have.

    Multi-cuts are combined wherever that gains, until the paths meet no such state.
    """
    graph, rng = future.graph, np.random.default_rng(0)
    decisions = Decisions(future, graph.problem, graph)
    for _ in range(MOST_ROUNDS):
        visited, gained = _visited(decisions, rng), False
        for t, states in enumerate(visited):
            better: dict[int, list[Floats]] = {}
            for each in (each for each in multicuts if each.stage == t):
                planes = each.combined_at(states)
                heights = future.heights(t, states, np.full(len(states), each.node))
                gains = planes[:, 0] + (planes[:, 1:] * states).sum(axis=1) - heights
                if (higher := gains > GAIN * (np.abs(heights) + graph.objective_scale)).any():
                    better.setdefault(each.node, []).append(planes[higher])
            if better:
                _add(future, t, better)
                gained = True
        if not gained:
            break
    for t, states in enumerate(visited):
        future.trial_states[t] += list(states)


def _visited(decisions: Decisions, rng: np.random.Generator) -> list[Floats]:
    """Each stage's end states on paths that begin with all of the first stage's realisations."""
    graph, problem = decisions.graph, decisions.graph.problem
    first = len(graph.lattice.realisations[0])
    chosen = np.arange(max(PATHS, first)) % first
    states = np.tile(problem.initial, (len(chosen), 1))
    laps = 1 + math.ceil(CYCLIC_STAGES / problem.horizon) * problem.cyclic
    visited: list[list[Floats]] = [[] for _ in graph.stages]
    for t in [*graph.stages] * laps:
        solved = decisions.at_realisations(t, states, chosen)
        # A path that has no feasible move goes on from where it is.
        moved = (solved.statuses == OPTIMAL)[:, None]
        states = _admissible(graph, t, np.where(moved, solved.columns[:, : len(states.T)], states))
        visited[t].append(states)
        weights = graph.weights_after(t)[graph.lattice.nodes[t][chosen]]
        chosen = pick(weights, rng.random(len(chosen)))
    return [np.unique(np.vstack(each), axis=0) for each in visited]


def _admissible(graph: PolicyGraph, t: int, states: Floats) -> Floats:
    """End states without the rounding by which a solver misses bounds and whole numbers."""
    program, entries = graph.problem.stages[t].program, graph.carried
    states = np.where(np.isin(entries, program.integer), states.round(), states)
    return np.asarray(states.clip(program.lower[entries], program.upper[entries]))


def _outer_bound(future: ValueFunction) -> float:
    graph, problem = future.graph, future.graph.problem
    weights = graph.weights_after(ROOT)
    chosen = np.flatnonzero(weights[0])
    states = np.tile(problem.initial, (len(chosen), 1))
    solved = Decisions(future, problem, graph).at_realisations(0, states, chosen)
    for k in chosen[solved.statuses != OPTIMAL]:
        inputs = np.append(problem.initial, graph.lattice.realisations[0][k])
        raise diagnosis.infeasible(problem, 0, inputs)
    # In a cycle the root need not lead to all of stage 0. No risk is swayed by the least cost.
    costs = np.full(weights.shape[1], solved.values.min())
    costs[chosen] = solved.values
    return graph.at_root(weights, costs)


def _inner_bound_if_cheap(future: ValueFunction, outer: float) -> UpperBound | None:
    """It can expose cuts of another model. Where the bounds meet it breaks ties, as in training."""
    if not is_cheap(future):
        return None
    try:
        inner = upper_bound(future, outer).bound
    except SolverError:
        warnings.warn(
            "The cuts' bound lies beyond this model's optimum, so they were trained on another "
            "model or under a risk. The policy plays, but its bounds do not hold. If there was a "
            "risk, give it as risk=.",
            stacklevel=3,
        )
        return None
    history = History(future.graph.objective_scale)
    history.add(outer, 0.0)
    future.confirmed = UpperBounds(future, None).confirmed(future, history)
    return inner


def _obstacle(policy: CutPolicy) -> str | None:
    """What the policy has beyond linear cuts on the nodes of its problem, and the remedy."""
    future, plain = policy._decisions.future, "Train with sddpgym.SDDP"
    graph = future.graph
    if graph.problem.needs_two_stages:
        return f"its problem has {COMMITMENTS}. Keep it with policy.save"
    if graph.problem.states.size != policy.problem.states.size:
        return f"its cuts are on states that the method added, such as forecasts. {plain}"
    if graph.is_estimated:
        return (
            "it weighs its cuts anew for each observation, as by a kernel. "
            f"{plain}, on sddpgym.MarkovChain.fit if the dependence matters"
        )
    if (trainer := policy.settings["trainer"]) not in (SDDP.name, TRAINER):
        return f"{trainer} trained it on stages or outcomes of its own making. {plain}"
    if graph.bracket is not None:
        return f"it was trained on a continuous distribution. {plain} on a sample of that"
    if any(len(kinks) for kinks in future.kinks):
        return "it has reverse-norm cuts, which are not linear. Train with cuts='lagrangian'"
    if future.feasibility_count:
        return (
            "it has feasibility cuts. Give the constraints a slack at a price, so that each state "
            "has a feasible move, and train again"
        )
    return None


def _names_for(policy: CutPolicy, env: ProblemEnv | None, linear: bool) -> Names:
    problem, lattice = policy.problem, policy._decisions.future.graph.lattice
    markov = has_dependence(lattice)
    if env is not None:
        check_finite(env.source)
        policy.check_fits(env.dynamics)
        problem, markov = env.problem, env.source.is_markov
    if (origin := Origin.of(problem)) and not linear:
        names = Names.as_read(problem, origin)
        if _are_equal(names.lattice, lattice):
            return names
    if env is not None and not _are_equal(env.source.lattice_for(problem), lattice):
        raise ValueError(
            "The policy was trained on another distribution than that of env, so their nodes do "
            "not correspond. Give the environment that it was trained on."
        )
    return Names.as_written(policy.problem, lattice, markov=markov, linear=linear)


def _are_equal(first: Lattice, second: Lattice) -> bool:
    ours, theirs = ([*each.realisations, *each.weights] for each in (first, second))
    return len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))
