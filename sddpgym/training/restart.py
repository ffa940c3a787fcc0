"""Going on from a trained policy: with its cuts if they still hold, and else from its states."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sddpgym.io.records import Writer
from sddpgym.io.version_1 import KINDS
from sddpgym.model import Floats, Ints, Problem
from sddpgym.model.distances import tour
from sddpgym.policies.cut_policy import CutPolicy
from sddpgym.sddp.contracts import Trial
from sddpgym.sddp.graph import PolicyGraph
from sddpgym.sddp.value_function import ValueFunction

# Of a stage's old trial states this share is visited again, chosen among at most so many.
SHARE, MOST_STATES = 0.3, 3000
# How many candidates are tried for each state that is chosen.
CANDIDATES = 24
# How many states go into one batch of solves.
AT_ONCE = 8
# The fields of a graph that have no bearing on whether a cut holds.
ASIDE: dict[str, Any] = {"engine": "auto", "lipschitz": None, "acting": None, "steering": None}


def value_function_of(start: Any, now: Problem, new: ValueFunction) -> ValueFunction:
    """The cuts of the policy `start`, if the user's states in it mean the same as they do `now`."""
    if not isinstance(start, CutPolicy):
        raise ValueError(
            f"start must be a cut policy, as sddpgym.load returns, not a {type(start).__name__}."
        )
    old, before = start._decisions.future, start.problem
    carried = [[k for k in each.graph.carried if k < now.states.size] for each in (old, new)]
    if before.cyclic != now.cyclic:
        raise ValueError("Of start's problem and this one, only one is cyclic. Leave start out.")
    if (before.horizon, before.states, carried[0]) != (now.horizon, now.states, carried[1]):
        raise ValueError(
            f"start was trained on {before.horizon} stages with the states {before.states}, but "
            f"this run has {now.horizon} with {now.states}. Leave start out."
        )
    return old


def inherit(new: ValueFunction, old: ValueFunction, *, penalised: bool) -> bool:
    """Gives `new` a copy of all that `old` knows, if they are of the same model.

    A run that is not `penalised` would never raise a penalty, and so takes none.
    """
    if _same_ambiguity(new.graph, old.graph):
        new.graph = new.graph.on([old.graph.points(t) for t in range(old.graph.problem.horizon)])
        multicut = any(len(pools.planes) for pools in new.multicuts)
        new.multicuts = ValueFunction(new.graph, multicut=multicut).multicuts
    meanings = [_meaning(Writer(KINDS).write(replace(each.graph, **ASIDE))) for each in (old, new)]
    if penalised and new.graph.lipschitz is None:
        new.penalty = old.penalty
    same_children = [len(p.planes) for p in old.multicuts] == [len(p.planes) for p in new.multicuts]
    if not (same_children and _equal(*meanings)):
        return False
    for name in vars(old).keys() - {"graph", "penalty", "confirmed"}:
        setattr(new, name, copy.deepcopy(getattr(old, name)))
    if penalised and (limit := new.graph.lipschitz or new.penalty):
        new.penalty = new.least_penalty(limit)
    return True


def _meaning(tree: Any) -> Any:
    """A graph's record without what only labels its parts, or numbers the record's own."""
    if isinstance(tree, list):
        return [_meaning(each) for each in tree]
    if not isinstance(tree, dict):
        return tree
    aside = ("#", "prices", "names") if "@" in tree else ()
    return {key: _meaning(each) for key, each in tree.items() if key not in aside}


def _same_ambiguity(new: PolicyGraph, old: PolicyGraph) -> bool:
    """Whether the extreme points that the old run found are this one's too."""
    if new.ambiguity is None or old.ambiguity is None or new.problem.needs_two_stages:
        return False
    return _equal(*(Writer(KINDS).write(each.ambiguity) for each in (new, old)))


def replay(old: ValueFunction, new: ValueFunction, is_up: Callable[[], bool]) -> Iterator[Trial]:
    """The old policy's most telling trial states, for all of a stage before the one before it.

    Old cuts need not hold for new data. But a cut that rests on the next stage's finished set is
    tight at once, where a fresh run has to return to the same region again and again.
    """
    # A method's own states can differ, as when new data changes a forecast's order. New ones are 0.
    before, now = (np.array(f.graph.problem.states.labels)[f.graph.carried] for f in (old, new))
    same = (before[:, None] == now).astype(np.float64)
    for t in reversed(old.graph.stages):
        program = new.graph.problem.stages[t].program
        box = program.lower[new.graph.carried], program.upper[new.graph.carried]
        states = np.clip(old.trial_states[t] @ same, *box)
        # Cuts for whole states hold only if they are made at one, which a relaxation's need not be.
        whole = np.isin(new.graph.carried, program.integer)
        states[:, whole] = states[:, whole].round()
        chosen = _telling(old.lifted(t, states @ same.T), old.cuts[t].used.mean(axis=0))
        # The others stay on the list, so that one update after another does not thin it out.
        new.trial_states[t] += list(np.delete(states, chosen, axis=0))
        states = states[chosen][tour(states[chosen])]
        for some in np.array_split(states, math.ceil(len(states) / AT_ONCE)):
            yield Trial(t, some, np.zeros(len(some), dtype=np.int64))
            if is_up():
                break


def _telling(states: Floats, planes: Floats) -> Ints:
    """The states whose cuts, had they been the only ones, would have lost least at the others.

    Only the later half is looked at, where the policy had settled.
    """
    first = max(len(states) // 2, len(states) - MOST_STATES)
    points = np.column_stack([np.ones(len(states) - first), states[first:]])
    own = np.concatenate([(part @ planes).argmax(axis=1) for part in np.array_split(points, 16)])
    heights = planes[:, own].T @ points.T  # Row k: the cut at state k, at every state.
    best, rng = heights.diagonal(), np.random.default_rng(0)
    chosen = [int(heights.sum(axis=1).argmax())]
    reached = heights[chosen[0]]
    while len(chosen) < SHARE * len(states) and (loss := np.maximum(best - reached, 0.0)).any():
        running = loss.cumsum()
        tried = running.searchsorted(running[-1] * rng.random(CANDIDATES), side="right")
        chosen.append(tried[np.maximum(heights[tried], reached).sum(axis=1).argmax()])
        reached = np.maximum(reached, heights[chosen[-1]])
    return first + np.array(chosen)


def _equal(first: Any, second: Any) -> bool:
    """Whether two trees of plain data hold the same."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_equal(first[k], second[k]) for k in first)
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(_equal, first, second))
    return type(first) is type(second) and bool(np.array_equal(first, second))
