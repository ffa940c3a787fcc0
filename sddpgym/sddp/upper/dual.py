"""Dual SDDP (Leclère and others 2020; under a risk, da Costa and Leclère 2023).

A point of a convex function is a cut on its conjugate. So SDDP on the conjugate is an inner
approximation whose points are chosen by slopes, which a forward pass hands on in place of states.
The points are valued like any others, so the bound holds however they were chosen.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from threadpoolctl import threadpool_limits

from sddpgym.budget import Clock
from sddpgym.model import Floats
from sddpgym.sddp.formulations import formulation_of
from sddpgym.sddp.graph import ROOT, PolicyGraph
from sddpgym.sddp.stopping import ZERO, UpperBound, relative_gap
from sddpgym.sddp.upper.certify import upper_bound
from sddpgym.sddp.upper.inner import BEYOND, Abandoned, InnerApproximation, extent_of
from sddpgym.sddp.upper.priced import Price, PricedSubproblem, engine_of
from sddpgym.sddp.value_function import ValueFunction
from sddpgym.solver import warm_up

if TYPE_CHECKING:
    import pandas as pd

ITERATIONS = 100
# It starts from as many of the latest trial states as take this work, in solves times rows squared.
WARM_WORK = 1e8
# Slopes from few points are extreme, and so are the states that they choose. So all but every
# fourth pass keep each state in a box whose half-widths add up to this many typical sizes.
FREE_EVERY, TRUST = 4, 4.0
# Values go stale as later envelopes fall, so all points are solved again each time they have grown
# by this factor within this share of the run.
REFRESH, EARLY = 2.0, 2 / 3
# A run ends on such a sweep too, and saves this multiple of its likely time for it.
MARGIN = 1.5
# A guess that only steers is raised by this factor after a sweep, so many times.
STEEPER, MOST_STEEPENINGS = 4.0, 5


@dataclass(frozen=True)
class DualBound:
    """A deterministic bound on the optimum of the trained model, from the side opposite the cuts.

    Attributes:
        value: In the problem's own sense: an upper bound when minimising, else a lower one.
        gap: To the policy's outer bound, measured like `Bounds.gap`.
        certified: Whether it rests on no guessed Lipschitz constant.
        history: `value`, `certified` and `seconds` after each iteration, from 0 for the start.
    """

    value: float
    gap: float
    certified: bool
    history: pd.DataFrame = field(compare=False, repr=False)

    def __str__(self) -> str:
        return (
            f"Dual bound {self.value:.8g} (gap {self.gap:.3%}, "
            f"{'' if self.certified else 'not '}certified, {len(self.history) - 1:,} iterations)"
        )


def dual_bound(
    future: ValueFunction,
    lower: float,
    iterations: int | None,
    seconds: float | None,
    rng: np.random.Generator,
) -> DualBound:
    """Runs dual SDDP from a trained value function, whose own bound is `lower`."""
    import pandas as pd

    graph = future.graph
    _check(graph)
    future = future.on_all_points() or future
    warm_up(graph.engine)
    warm_up(engine_of(graph))
    with threadpool_limits(1), Clock(seconds) as clock:
        run = DualRun(future, lower, clock, iterations or (None if seconds else ITERATIONS))
        rows = [
            (graph.problem.sign * bound.value + 0.0, bound.certified, clock.elapsed)
            for bound in run.bounds(rng)
        ]
    history = pd.DataFrame(rows, columns=["value", "certified", "seconds"]).rename_axis("iteration")
    return DualBound(rows[-1][0], run.gap, run.bound.certified, history)


def _check(graph: PolicyGraph) -> None:
    if graph.problem.has_integers:
        cause = "convex stages, and this problem has integer decisions"
    elif graph.bracket is not None:
        cause = "a finite distribution, and this one is continuous"
    elif not formulation_of(graph).shares_solves:
        cause = "a subproblem for each realisation, and with commitments they share one"
    elif graph.exact is None:
        cause = "every extreme point of the ambiguity set, and they are too many to list"
    else:
        return
    raise ValueError(f"Dual SDDP needs {cause}. Use the inner bound, as in policy.bounds.gap.")


class DualRun:
    """The envelopes of one run, and its best bound so far."""

    _inner: InnerApproximation

    def __init__(
        self, future: ValueFunction, lower: float, clock: Clock, limit: int | None
    ) -> None:
        self._trained, self._graph, self._lower = future, future.graph, lower
        self._clock, self._limit = clock, limit
        # A copy, whose trial states are the envelopes' points.
        self._future = copy.copy(future)
        self._subproblems: dict[int, PricedSubproblem] = {}
        self._done, self._swept_points, self._swept_seconds, self._closing = 0, 0, 0.0, False
        self._caution, self._steepened = 1.0, 0
        self.bound = UpperBound(math.inf, True)

    @property
    def gap(self) -> float:
        return relative_gap(self._lower, self.bound.value, self._graph.objective_scale)

    def bounds(self, rng: np.random.Generator) -> Iterator[UpperBound]:
        """The bound at the start, and after each iteration until the run is over."""
        with suppress(Abandoned):
            self._start()
        yield self.bound
        while not (self._done == self._limit or self.gap <= ZERO or self._clock.is_up()):
            with suppress(Abandoned):
                self._iterate(rng)
            yield self.bound

    def _start(self) -> None:
        """Sweeps the latest trial states: at first one of each stage, to have a bound at once."""
        for count in (1, _affordable(self._graph)):
            self._future.trial_states = [each[-count:] for each in self._trained.trial_states]
            self._sweep()

    def _iterate(self, rng: np.random.Generator) -> None:
        self._done += 1
        for t, state in reversed(self._forward_pass(rng)):
            self._inner.add(t, state[None])
            self._future.trial_states[t].append(state)
        found = self._inner.bound()
        # Only a sweep may give up a certificate for a guess, or find that the bounds have met.
        better = found.certified == self.bound.certified and found.value < self.bound.value
        met = relative_gap(self._lower, found.value, self._graph.objective_scale) <= ZERO
        if better and not met:
            self.bound = found
        if (better and met) or self._is_stale():
            self._sweep()

    def _forward_pass(self, rng: np.random.Generator) -> list[tuple[int, Floats]]:
        """A new point for each stage, along a random path of slopes, as far as there is one."""
        graph, initial = self._graph, self._graph.problem.initial
        price, points = Price(np.zeros(len(initial)), initial, 0), []
        for t in (ROOT, *graph.stages):
            following = self._inner.stages[graph.successor(t)]
            if t not in self._subproblems:
                self._subproblems[t] = PricedSubproblem(self._future, t, following)
            if (step := self._subproblems[t].step(price, self._radius(t), rng)) is None:
                break
            state, price = step
            points.append((t, state))
        return points[1:]

    def _radius(self, t: int) -> Floats:
        sizes = self._graph.sizes.states
        if t == ROOT or self._done % FREE_EVERY:
            return TRUST * sizes / len(sizes)
        return BEYOND * extent_of(self._trained, t)

    def _is_stale(self) -> bool:
        """Whether a sweep is due: by the points' growth, or as the last thing that the run does."""
        clock, growth = self._clock, self._points / self._swept_points
        if clock.seconds is not None and not self._closing:
            self._closing = clock.seconds - clock.elapsed < MARGIN * growth * self._swept_seconds
            if self._closing:
                return True
        share = self._done / self._limit if self._limit else clock.share_done(0, None) or 0.0
        return self._done == self._limit or (growth >= REFRESH and share <= EARLY)

    @property
    def _points(self) -> int:
        return 1 + sum(map(len, self._future.trial_states))

    def _sweep(self) -> None:
        began = self._clock.elapsed
        found, inner, _ = upper_bound(
            self._future, self._lower, self._clock.is_up, None, self._caution
        )
        assert inner is not None
        self._inner, self._subproblems = inner, {}
        self._swept_points, self._swept_seconds = self._points, self._clock.elapsed - began
        if not self.bound.certified or found.value < self.bound.value:
            self.bound = found
        if found.certified and not inner.bound().certified:
            self._steepen()

    def _steepen(self) -> None:
        """The guess only steers the passes, and too flat a one would steer them into dead ends."""
        if self._steepened < MOST_STEEPENINGS:
            self._steepened += 1
            if self._future.penalty is None:
                self._caution *= STEEPER
            else:
                self._future.penalty *= STEEPER


def _affordable(graph: PolicyGraph) -> int:
    """How many trial states of each stage the run starts from."""
    stages, realisations = graph.problem.stages, graph.lattice.realisations
    rows = [stage.program.rows + stage.state_size + 1 for stage in stages]
    work = sum(len(values) * each**2 for values, each in zip(realisations, rows, strict=True))
    return math.ceil(WARM_WORK / work)
