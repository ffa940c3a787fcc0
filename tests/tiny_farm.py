"""A wind farm small enough for a whole scenario tree, with Park's equations written anew."""

import cvxpy as cp
import gymnasium as gym
import numpy as np

import sddpgym as sg
from tests.whole_tree import mean


class TinyFarm:
    """Two hours a day, two devices, three days and three paths. Some prices are negative."""

    capacity, penalty = 10.0, 2.0
    storage, start = np.array([3.0, 8.0]), np.array([1.0, 0.5])
    retention, into, out_of = np.array([0.99, 0.9]), np.array([0.95, 0.8]), np.array([0.9, 0.7])

    def __init__(self, seed=0, days=3, count=3):
        rng = np.random.default_rng(seed)
        prices = rng.uniform(-10, 60, (count, days, 2))
        self.paths = np.concatenate([prices, rng.uniform(0, 10, (count, days, 2))], axis=2)

    def env(self):
        return gym.make(
            "sddpgym/WindStorage-v0",
            data=sg.Trajectories(self.paths),
            split="all",
            capacity=self.capacity,
            storage=self.storage,
            initial_storage=self.start,
            retention=self.retention,
            charge_efficiency=self.into,
            discharge_efficiency=self.out_of,
        ).unwrapped

    def day(self, stored, sold, sold_at, wind):
        """One day's constraints, its penalty, and the energy stored at its end."""
        constraints, penalty = [], 0
        for hour in range(2):
            charge, discharge = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
            direct, short = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
            stored = (
                cp.multiply(self.retention, stored)
                + cp.multiply(self.into, charge)
                - discharge / self.out_of
            )
            constraints += [
                direct + cp.sum(charge) <= wind[hour],
                direct + cp.sum(discharge) + short == sold[hour],
                cp.multiply(self.into, charge) <= self.storage,
                discharge / self.out_of <= self.storage,
                stored >= 0,
                stored <= self.storage,
            ]
            penalty += self.penalty * max(sold_at[hour], 0) * short
        return constraints, penalty, stored

    def optimum(self, values, transitions, measure=mean, first=mean):
        """The most that can be earned under a Markov law and a risk."""
        constraints = []

        def cost_from(t, node, stored, sold, sold_at):
            price, wind = np.split(values[t][node], 2)
            own, penalty, stored = self.day(stored, sold, sold_at, wind)
            constraints.extend(own)
            if t + 1 == len(values):
                return penalty
            bid = cp.Variable(2, bounds=[0, self.capacity])
            following = range(len(values[t + 1]))
            children = cp.hstack([cost_from(t + 1, j, stored, bid, price) for j in following])
            future, extra = measure(transitions[t + 1][node], children)
            constraints.extend(extra)
            return penalty - price @ bid + future

        nothing = np.zeros(2)
        roots = [cost_from(0, i, self.start, nothing, nothing) for i in range(len(values[0]))]
        total, extra = first(transitions[0][0], cp.hstack(roots))
        return -cp.Problem(cp.Minimize(total), constraints + extra).solve(cp.CLARABEL)
