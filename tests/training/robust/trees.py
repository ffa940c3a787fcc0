"""A small problem, and its robust optimum as one linear program with none of the package's code.

An adversary may move each sample to any of a list of points. Where the uncertainty is in the
constraints every point has its own decisions. Where it is in the costs a sample's points share
theirs, which by the minimax theorem is the same as letting him choose among all their mixes.
"""

import itertools
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
from scipy.spatial import HalfspaceIntersection

import sddpgym as sg

# Stands in for a missing bound. The error falls with its inverse, until rounding takes over.
FAR = 1e5


@dataclass
class Depot:
    """Two states and two uncertain values, each in `"rhs"`, `"state"`, `"cost"` or `"nowhere"`."""

    places: tuple[str, str]
    seed: int = 0
    lower: tuple[float, float] = (0.0, 0.2)
    upper: tuple[float, float] = (2.0, 1.7)
    limit: float = 4.0
    horizon: int = 3
    discount: float = 0.9

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.sign = -1 if self.seed % 2 else 1
        self.initial = rng.uniform(-1, 1, 2)
        self.carry = np.eye(2) * 0.8 + rng.uniform(-0.2, 0.2, (2, 2))
        self.effect = rng.uniform(-1, 1, (2, 2))
        self.price = rng.uniform(-2, 2, (self.horizon, 2, 2))
        self.samples = rng.uniform(0.5, 1.5, (self.horizon, 2, 2))
        self.mass = np.array([0.3, 0.7])

    def balance(self, start, end, move, rescue, seen):
        constraints = []
        for i, place in enumerate(self.places):
            flow = self.carry[i] @ start + self.effect[i] @ move + rescue[i]
            if place == "rhs":
                flow = flow + 1.2 - 2 * seen[i]
            if place == "state":
                flow = flow + cp.multiply(seen[i] - 1, start[1 - i]) + 0.3 * seen[i]
            constraints.append(end[i] == flow)
        return constraints

    def certain_cost(self, end, move, rescue):
        return sum(
            (3 + 2 * i) * cp.abs(rescue[i]) + cp.abs(end[i] - 1) + 0.4 * move[i] + 1 for i in (0, 1)
        )

    def exposure(self, t, i, end, move):
        """What a unit of value i adds to the cost."""
        if self.places[i] == "cost":
            return self.price[t, i] @ move + 0.3 * end[i] - 0.1
        return 0 * move[0] + 0.2 * (self.places[i] == "rhs")

    def stage(self, s):
        x = s.state("x", 2, lower=-self.limit, upper=self.limit, initial=self.initial)
        seen = s.uncertain("seen", 2, lower=self.lower, upper=self.upper)
        move, rescue = s.control("move", 2, lower=0, upper=2), s.variable("rescue", 2)
        s.require(self.balance(x.start, x.end, move, rescue, seen))
        cost = self.certain_cost(x.end, move, rescue)
        for i in (0, 1):
            if self.places[i] == "cost":
                cost += seen[i] * self.exposure(s.t, i, x.end, move)
            elif self.places[i] == "rhs":
                cost += 0.2 * seen[i]
        s.maximize(-cost) if self.sign < 0 else s.minimize(cost)

    def env(self):
        problem = sg.Problem(self.stage, horizon=self.horizon, discount=self.discount)
        return sg.ProblemEnv(problem, sg.Independent(self.samples, [self.mass] * self.horizon))

    def grid(self, t, *more):
        """Every mix of the bounds, of stage t's samples' entries and of `more`."""
        box = np.clip([self.lower, self.upper], -FAR, FAR)
        axes = [{*box[:, i], *self.samples[t, :, i], *more} for i in (0, 1)]
        return np.array(list(itertools.product(*axes)))

    def lines(self, sample, reach, entries=(0, 1)):
        """A fine mesh of the moves of one entry at a time, within `reach` and the box."""
        steps = np.linspace(-reach, reach, 601)[:, None]
        moves = np.vstack([steps * np.eye(2)[i] for i in entries])
        return np.unique(np.clip(sample + moves, self.lower, self.upper), axis=0)

    def ball(self, sample, radius):
        """The vertices of the l1 ball inside the box, by Qhull."""
        signs = np.array(list(itertools.product([-1, 1], repeat=2)))
        box = np.clip([self.lower, self.upper], -FAR, FAR)
        normals = np.vstack([signs, -np.eye(2), np.eye(2)])
        limits = np.concatenate([signs @ sample + radius, -box[0], box[1]])
        return HalfspaceIntersection(np.column_stack([normals, -limits]), sample).intersections


def optimum(spec, points, *, radii=None, path_radius=None, order=1, moments=None):
    """The least worst-case cost, in the problem's own sense.

    Args:
        points: `points(t, sample)` is where that sample may move.
        radii: For each stage, the mean distance that its mass may travel.
        path_radius: The mean distance that a whole path may travel, given its first values.
        order: The power of the distances, and of the path's radius.
        moments: `moments(t, points)` is (functions with a mean of at most 0, N).
    """
    constraints, in_costs = [], np.array(spec.places) == "cost"
    in_constraints = np.isin(spec.places, ["rhs", "state"])

    def risk_from(t, starts, path_price):
        """The worst cost from stage t on, for each column of `starts`."""
        parents, samples = starts.shape[1], spec.samples[t]
        reach = [np.asarray(points(t, each)) if t else each[None] for each in samples]
        keys = [
            np.column_stack([each * in_constraints, np.full(len(each), k * in_costs.any())])
            for k, each in enumerate(reach)
        ]
        nodes, node_of = np.unique(np.vstack(keys), axis=0, return_inverse=True)
        count = parents * len(nodes)
        end = cp.Variable((2, count), bounds=[-spec.limit, spec.limit])
        move, rescue = cp.Variable((2, count), bounds=[0, 2]), cp.Variable((2, count))
        above = np.repeat(np.arange(parents), len(nodes))
        start = starts[:, above]
        constraints.extend(spec.balance(start, end, move, rescue, np.tile(nodes.T, parents)))
        own = cp.Variable(count)
        carried = path_price[above] if t else cp.Variable(count, nonneg=True)
        future = risk_from(t + 1, end, carried) if t + 1 < spec.horizon else 0
        cost = spec.certain_cost(end, move, rescue) + spec.discount * future
        constraints.append(own >= (cost if t else cost + (path_radius or 0) ** order * carried))

        risk, price, multipliers = 0, cp.Constant(np.zeros(parents)), None
        if t and radii is not None:
            price = cp.Variable(parents, nonneg=True)
            risk = radii[t] * price
        if t and path_radius is not None:
            price = price + path_price / spec.discount**t
        if t and moments is not None:
            multipliers = cp.Variable((len(moments(t, samples)), parents), nonneg=True)
        ends = np.cumsum([len(each) for each in reach])
        for k, each in enumerate(reach):
            parent, j = np.divmod(np.arange(parents * len(each)), len(each))
            at = parent * len(nodes) + node_of[ends[k] - len(each) + j]
            distances = np.abs(each - samples[k]).sum(axis=1) ** order
            gain = own[at] - cp.multiply(distances[j], price[parent])
            for i in (0, 1):
                gain += cp.multiply(each[j, i], spec.exposure(t, i, end, move)[at])
            if multipliers is not None:
                gain -= cp.sum(cp.multiply(moments(t, each)[:, j], multipliers[:, parent]), axis=0)
            worst = cp.Variable(parents)
            constraints.append(worst[parent] >= gain)
            risk = risk + spec.mass[k] * worst
        return risk

    total = risk_from(0, cp.Constant(spec.initial[:, None]), None)[0]
    return spec.sign * cp.Problem(cp.Minimize(total), constraints).solve(cp.HIGHS)


def nominal(spec):
    return optimum(spec, lambda t, sample: [sample])


def trained(trainer, spec):
    return trainer.train(spec.env(), gap=1e-6, iterations=600)


def assert_both_bounds(policy, expected, within=2e-6):
    assert [policy.bounds.lower, policy.bounds.upper] == pytest.approx([expected] * 2, rel=within)


def assert_decides_by_its_bounds(policy, spec):
    """Stage 0 is never perturbed, so its decisions' values must average to the optimum."""
    first = [policy.decide(0, spec.initial, seen) for seen in spec.samples[0]]
    value = spec.mass @ [each.objective + each.cost_to_go for each in first]
    assert value == pytest.approx(policy.bounds.lower, rel=2e-6)


def chain_optimum(step, initial, values, transitions, points, radius=None):
    """The least worst-case cost under a Markov chain, where a moved sample keeps its node.

    Args:
        step: `step(t, carried, seen)` gives the constraints, the cost and what is carried on.
        points: `points(sample)` is where a sample of any stage but the first may move.
        radius: The mean distance that mass may travel. Without it each sample takes its worst.
    """
    constraints = []

    def cost_from(t, node, carried, seen):
        own, cost, carried = step(t, carried, seen)
        constraints.extend(own)
        if t + 1 == len(values):
            return cost
        worst = cp.Variable(len(values[t + 1]))
        price = 0 if radius is None else cp.Variable(nonneg=True)
        for j, sample in enumerate(values[t + 1]):
            for point in points(sample):
                paid = price * np.abs(point - sample).sum()
                constraints.append(worst[j] >= cost_from(t + 1, j, carried, point) - paid)
        return cost + transitions[t + 1][node] @ worst + price * (radius or 0)

    roots = cp.hstack([cost_from(0, i, initial, seen) for i, seen in enumerate(values[0])])
    return cp.Problem(cp.Minimize(transitions[0][0] @ roots), constraints).solve(cp.HIGHS)
