"""A cut policy's cost-to-go and marginal values, along one entry of the state at a time."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from sddpgym.model import ONE, Floats, Problem, as_finite, sum_by, whole_number
from sddpgym.sddp.decisions import Decisions

# The most outcomes of a stage that are averaged over. Each costs a solve for every row.
MOST_OUTCOMES = 200
MOST_LEVELS = 1_000


def value_table(
    problem: Problem,
    decisions: Decisions,
    entries: str | Iterable[str] | None,
    stages: int | Iterable[int] | None,
    levels: Any,
    state: Any,
    observed: Any,
) -> pd.DataFrame:
    """See `CutPolicy.value_table`."""
    entries = None if entries is None else _listed(entries)
    chosen, stages = choose_entries(problem, entries), _choose_stages(problem, stages)
    visited = [problem.initial[None]]
    for t in problem.followed:
        visited.append(_ends(problem, decisions, t, visited[t].mean(axis=0)))
    if problem.cyclic:
        visited[0] = np.vstack([visited[0], visited.pop()])
    grids = {
        entry: _levels(problem, decisions, entry, levels, np.vstack(visited)) for entry in chosen
    }
    views = {
        t: _StageView(
            problem,
            decisions,
            t,
            visited[t],
            _held_state(problem, visited[t], state),
            *_outcomes(problem, decisions, t, observed),
        )
        for t in stages
    }
    labels, titles = problem.states.labels, problem.states.titles
    asked = _listed(entries)
    curves = {
        (titles[entry] if titles[entry] in asked else labels[entry], t): view.along(entry, grid)
        for entry, grid in grids.items()
        for t, view in views.items()
    }
    return pd.concat(curves, names=["entry", "stage"])


@dataclass(frozen=True)
class _StageView:
    """Stage t, solved from states near `held` for each of its `outcomes`."""

    problem: Problem
    decisions: Decisions
    t: int
    visited: Floats  # (k, d)
    held: Floats  # (d,)
    outcomes: Floats  # (n, p)
    weights: Floats  # (n,)

    def along(self, entry: int, levels: Floats) -> pd.DataFrame:
        values, slopes = np.transpose([self._mean(entry, level) for level in levels])
        lowest, highest = self.visited[:, entry].min(), self.visited[:, entry].max()
        rounding = 1e-9 * max(abs(lowest), abs(highest))
        columns = {
            "cost_to_go": self.problem.sign * values + 0.0,
            "marginal_value": 0.0 - slopes,
            "visited": (lowest - rounding <= levels) & (levels <= highest + rounding),
        }
        return pd.DataFrame(columns, pd.Index(levels, name="level"))

    def _mean(self, entry: int, level: float) -> Floats:
        """The mean cost and its slope, which are NaN if any outcome leaves no feasible move."""
        situations = np.hstack([np.tile(self.held, (len(self.weights), 1)), self.outcomes])
        situations[:, entry] = level
        inputs, weights, _ = self.decisions.prepare(self.t, situations, None)
        return (
            self.weights
            @ self.decisions.solve(self.t, inputs, weights).linearised[:, [0, 1 + entry]]
        )


def choose_entries(problem: Problem, names: str | Iterable[str] | None) -> list[int]:
    """The entries of the state that `names` stand for: whole vectors, or single entries."""
    states = problem.states
    if not states.size:
        raise ValueError("This problem has no state, so there is nothing to value.")
    if names is None:
        lasting = np.flatnonzero(~problem.committed & (problem.lagged == ONE))
        return lasting.tolist() or list(range(states.size))
    known = {name: [k] for way in (states.labels, states.titles) for k, name in enumerate(way)}
    known |= {name: list(range(part.start, part.stop)) for name, part in states.slices.items()}
    listed = _listed(names)
    if not listed or not all(isinstance(name, str) and name in known for name in listed):
        raise ValueError(
            f"entries must name states, or entries such as {states.titles[0]!r}, not "
            f"{names!r:.80}. The states are: {states}."
        )
    return list(dict.fromkeys(entry for name in listed for entry in known[name]))


def _choose_stages(problem: Problem, stages: Any) -> list[int]:
    every = range(problem.horizon)
    listed = list(every) if stages is None else _listed(stages)
    if not listed or not all(isinstance(t, Integral) and t in every for t in listed):
        raise ValueError(f"stages must be from 0 to {every[-1]}, not {stages!r:.80}.")
    return sorted(set(map(int, listed)))


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _ends(problem: Problem, decisions: Decisions, t: int, start: Floats) -> Floats:
    """The end states of stage t that training examined, (k, d).

    Those hold no commitments or lagged values, which are taken from the decision at `start` on
    seeing the mean outcome.
    """
    graph, size = decisions.future.graph, problem.states.size
    ends = graph.whole_states(np.array(decisions.future.trial_states[t]))[:, :size]
    if len(others := np.setdiff1d(np.arange(size), graph.carried)):
        outcomes, weights = _outcomes(problem, decisions, t, None)
        inputs, onward, _ = decisions.prepare(t, np.append(start, weights @ outcomes)[None], None)
        ends[:, others] = decisions.solve(t, inputs, onward, elastic=True).columns[0, others]
    return ends


def _levels(
    problem: Problem, decisions: Decisions, entry: int, levels: Any, visited: Floats
) -> Floats:
    """The given levels, or so many between the entry's near bounds or as far as training went."""
    if isinstance(levels, Integral):
        count = whole_number(levels, "levels", least=2)
        sizes, bounds = decisions.graph.sizes, np.array(problem.state_bounds)[:, entry]
        near = [[each[entry] for each in side] for side in (sizes.lower, sizes.upper)]
        bounds = np.where(np.isinf(near).any(axis=1), [-np.inf, np.inf], bounds)
        reached = visited[:, entry].min(), visited[:, entry].max()
        low, high = np.where(np.isfinite(bounds), bounds, reached)
        if low == high and not np.isfinite(bounds).all():
            # Training never moved this entry, so any range is as good as another.
            low, high = np.clip(low + np.array([-1, 1]) * (abs(low) or 1.0), *bounds)
        grid = np.linspace(low, high, min(count, MOST_LEVELS + 1))
        if entry in problem.stages[0].program.integer:
            grid = np.rint(grid)
    else:
        grid = np.atleast_1d(as_finite(levels, "levels"))
    if grid.ndim != 1 or not 0 < len(grid) <= MOST_LEVELS:
        raise ValueError(
            f"levels is how many levels to take, or a list of them, up to {MOST_LEVELS:,}."
        )
    return np.unique(grid)


def _held_state(problem: Problem, visited: Floats, state: Any) -> Floats:
    # A mean of feasible states is feasible, which a median need not be.
    usual = visited.mean(axis=0)
    if isinstance(state, Mapping):
        state = problem.states.unpack(usual) | dict(state)
    return usual if state is None else problem.states.pack(state, "state")


def _outcomes(
    problem: Problem, decisions: Decisions, t: int, observed: Any
) -> tuple[Floats, Floats]:
    """The observations to average over, (n, p), and their probabilities."""
    size = problem.uncertain.size
    node = _node_in(problem, t, observed)
    if observed is not None and node is None:
        return problem.observation(t, observed)[None], np.ones(1)
    lattice = decisions.graph.lattice
    outcomes, index = np.unique(lattice.realisations[t][:, :size], axis=0, return_inverse=True)
    weights = sum_by(index.ravel(), next(islice(lattice.marginals(), t, None)))
    if node is not None:
        weights = weights * (outcomes[:, -1] == node)
        if not weights.any():
            raise ValueError(
                f"No outcome of stage {t} has {observed}. Give one of its values, or all of the "
                f"uncertain ones: {problem.uncertain}."
            )
        weights /= weights.sum()
    if np.count_nonzero(weights) > MOST_OUTCOMES:
        quantiles = (np.arange(MOST_OUTCOMES) + 0.5) / MOST_OUTCOMES
        weights = (
            np.bincount(weights.cumsum().searchsorted(quantiles), minlength=len(weights))
            / MOST_OUTCOMES
        )
    return outcomes[weights > 0], weights[weights > 0]


def _node_in(problem: Problem, t: int, observed: Any) -> float | None:
    """The last uncertain value, if `observed` gives it alone, as for one node of a chain."""
    *others, last = problem.uncertain.sizes or [""]
    if not (others and isinstance(observed, Mapping) and list(observed) == [last]):
        return None
    rest = {name: np.zeros(problem.uncertain.sizes[name]) for name in others}
    whole = problem.observation(t, rest | dict(observed))
    return float(whole[-1]) if problem.uncertain.sizes[last] == 1 else None
