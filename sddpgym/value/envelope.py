"""A deterministic upper bound, from convex envelopes of the cost-to-go at the trial states.

From the last stage back, each stage is solved at every trial state, against the envelope of the
stage after it (Philpott, de Matos and Finardi 2013; Park, Jia and Hanasusanto, section 3.1).
Outside its points' hull an envelope goes on at a Lipschitz constant, which is a guess.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sddpgym.model import ONE, Floats, Ints
from sddpgym.model.distances import tour
from sddpgym.solver import Pools, Workers
from sddpgym.uncertainty.continuous import UniformBoxes
from sddpgym.value.confirmed import point_values
from sddpgym.value.cuts import Cuts
from sddpgym.value.points import Abandoned, UpperBound, envelope_points, envelope_slopes

# A sweep can be stopped only between batches.
SOLVES_A_BATCH, SLOW_SOLVES_A_BATCH = 16_384, 256
# Slack under this share of the state's size is the solver's rounding.
NOISE, CONIC_NOISE = 1e-9, 1e-6


def never() -> bool:
    return False


class UpperStage:
    """Stage t with its end state a mix of points plus slack, which costs `slopes` a unit.

    With integer decisions the cost-to-go need not be convex, so one point is chosen, not a mix.
    Infinite slopes allow no slack, and a `strict` stage never starts from another state.

    Attributes:
        pools: For each context, its points as planes (-discounted value, state).
        empty: The contexts that have no point yet, whose pools hold only stand-ins.
        exact: Whether no solve so far has used slack, or started from another state.
    """

    def __init__(
        self, cuts: Cuts, t: int, slopes: Floats | None, workers: Workers | None, strict: bool
    ) -> None:
        model, program = cuts.model, cuts.stage_program(t, upper=True, strict=strict)
        self._model, self._t, self.slopes, self.terms = model, t, slopes, cuts.terms(t)
        self._order = tour(model.upper_lattice.realisations[t])
        self._slack: Ints = program.shift
        self._entries = np.resize(np.flatnonzero(model.problem.lagged == ONE), len(program.shift))
        self._noise = CONIC_NOISE if program.stage.program.cones else NOISE
        self.pools: Pools | None = None
        self.empty = np.full(1 if slopes is None else model.contexts(t), slopes is not None)
        self.exact = True
        link = None
        if slopes is not None:
            link, outside = program.within_points(slopes)
            self._slack = np.append(self._slack, outside)
            self._entries = np.append(self._entries, np.tile(np.flatnonzero(slopes < np.inf), 2))
            self.pools = Pools(model.contexts(t), len(slopes))
        self.solver = program.solver(link, workers=workers)

    def keep(self, point: Floats, values: Floats) -> None:
        """Adds a point, to each context for which it has a value."""
        pools, known = self.pools, ~np.isnan(values)
        assert pools is not None
        if not known.any():
            return
        planes = np.column_stack([-np.nan_to_num(values), np.tile(point, (len(values), 1))])
        if pools.count:
            planes[~known] = pools.used[~known, :, -1]
        pools.planes[known & self.empty] = planes[known & self.empty, :, None]
        pools.append(planes)
        self.empty &= ~known

    def costs(self, states: Floats, stop: Callable[[], bool] = never) -> Floats:
        """The stage's upper cost from each state at each node, (S, n), or NaN if it has no move."""
        model, t = self._model, self._t
        nodes, contexts = model.upper_lattice.realisations[t], model.upper_lattice.nodes[t]
        costs = np.full((len(states), len(nodes)), np.nan)
        if self.empty.all():
            return costs
        if isinstance(model.bracket, UniformBoxes):
            for k, state in enumerate(states):
                solve = partial(self._at_outcomes, state, stop)
                costs[k] = model.bracket.mean(t, solve, from_above=True)[0]
            return costs
        # Solves that share a pool and differ little follow one another.
        grid = np.meshgrid(self._order, np.arange(len(states)), indexing="ij")
        node_of, state_of = (index.ravel("C" if contexts.any() else "F") for index in grid)
        size = SOLVES_A_BATCH if self.solver.task.suits_kernel else SLOW_SOLVES_A_BATCH
        for first in range(0, len(node_of), size):
            node, state = (index[first : first + size] for index in (node_of, state_of))
            inputs = np.hstack([states[state], nodes[node]])
            costs[state, node] = self._solve(inputs, contexts[node], stop)[:, 0]
        costs[:, self.empty[contexts]] = np.nan
        return costs

    def _at_outcomes(self, state: Floats, stop: Callable[[], bool], outcomes: Floats) -> Floats:
        return self._solve(np.hstack([np.tile(state, (len(outcomes), 1)), outcomes]), None, stop)

    def _solve(self, inputs: Floats, contexts: Ints | None, stop: Callable[[], bool]) -> Floats:
        if stop():
            raise Abandoned
        watched = self.exact and len(self._slack)
        # A solve that fails loses only its point, without which the bound holds all the more.
        columns = None if watched else 0
        solved = self.solver.solve(inputs, self.pools, contexts, columns=columns, strict=False)
        if watched:
            sizes = np.maximum(
                np.abs(inputs[:, self._entries]), self._model.sizes.states[self._entries]
            )
            self.exact = not (solved.columns[:, self._slack] > self._noise * sizes).any()
        return solved.linearised


class Envelopes:
    """Every stage against the envelopes of the stage after it.

    Attributes:
        points: For each stage but the last, the end states that were solved from, in batches.
        costs: Likewise, what each of the next stage's nodes cost at most from each.
    """

    def __init__(self, cuts: Cuts, stages: list[UpperStage], workers: Workers | None) -> None:
        self._cuts, self._model, self._workers = cuts, cuts.model, workers
        self.stages = stages
        self.points: list[list[Floats]] = [[] for _ in cuts.pools]
        self.costs: list[list[Floats]] = [[] for _ in cuts.pools]

    @classmethod
    def sweep(
        cls,
        cuts: Cuts,
        caution: float,
        stop: Callable[[], bool],
        workers: Workers | None,
        more: list[Floats] | None = None,
    ) -> "Envelopes":
        """Envelopes through all trial states and `more`, with the guessed slopes times `caution`.

        An infinite `caution` guesses nothing, and leaves out the points that would need a guess.
        """
        horizon, strict = cuts.model.problem.horizon, caution == np.inf
        envelopes = cls(cuts, [UpperStage(cuts, horizon - 1, None, workers, strict)], workers)
        for t in reversed(range(horizon - 1)):
            points = envelope_points(cuts, t, more[t] if more else ())
            costs = envelopes.stages[0].costs(points, stop)
            slopes = caution * envelope_slopes(cuts, t, not np.isnan(costs).any())
            envelopes.stages.insert(0, UpperStage(cuts, t, slopes, workers, strict))
            envelopes._keep(envelopes.stages[0], t, points, costs)
        return envelopes

    def keep_up(self) -> bool:
        """Takes in new fences. Returns False if the slopes or the penalty are out of date."""
        cuts = self._cuts
        for t, old in enumerate(self.stages):
            if old.terms[0] != cuts.penalty:
                return False
            if old.terms != cuts.terms(t):
                self.stages[t] = new = UpperStage(cuts, t, old.slopes, self._workers, False)
                new.pools, new.empty, new.exact = old.pools, old.empty, old.exact
        if cuts.penalty is not None or cuts.model.lipschitz is not None:
            return True
        newest = cuts.steepest(slice(-1, None))
        return all(s.slopes is None or (2 * newest <= s.slopes).all() for s in self.stages)

    def add(self, t: int, states: Floats) -> None:
        """Adds end states of stage t to its envelopes."""
        self._keep(self.stages[t], t, states, self.stages[t + 1].costs(states))

    def _keep(self, stage: UpperStage, t: int, points: Floats, costs: Floats) -> None:
        model, weights = self._model, self._model.upper_lattice.weights[t + 1]
        self.points[t].append(points)
        self.costs[t].append(costs)
        for point, row in zip(points, costs, strict=True):
            stage.keep(point, point_values(model, t, weights, row))

    def bound(self) -> UpperBound:
        costs = self.stages[0].costs(self._model.problem.initial[None])[0]
        value = float(
            np.nan_to_num(
                self._model.upper_lattice.weights[0][0] @ costs, nan=np.inf, posinf=np.inf
            )
        )
        return UpperBound(value, all(stage.exact for stage in self.stages))

    def snapshot(self) -> list[dict[str, Any]]:
        kept = ("slopes", "pools", "empty", "exact")
        return [
            {name: getattr(stage, name) for name in kept} | {"solver": stage.solver.snapshot()}
            for stage in self.stages
        ]

    @classmethod
    def restore(
        cls, cuts: Cuts, snapshot: list[dict[str, Any]], workers: Workers | None
    ) -> "Envelopes":
        stages = [
            UpperStage(cuts, t, saved["slopes"], workers, False) for t, saved in enumerate(snapshot)
        ]
        for stage, saved in zip(stages, snapshot, strict=True):
            if stage.pools is not None:
                for planes in np.moveaxis(saved["pools"].used, 2, 0):
                    stage.pools.append(planes)
                stage.empty[:] = saved.get("empty", not stage.pools.count)
            stage.exact = saved["exact"]
            stage.solver.restore(saved["solver"])
        return cls(cuts, stages, workers)
