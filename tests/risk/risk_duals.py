"""Each risk as a minimum that CVXPY can nest, written with none of the package's code.

A dual takes (weights, costs, outcomes) and returns an expression and its constraints.
"""

import cvxpy as cp
import numpy as np

from tests import whole_tree


def cvar(tail, weight):
    def dual(weights, costs, outcomes):
        level = cp.Variable()
        beyond = level + weights @ cp.pos(costs - level) / tail
        return (1 - weight) * (weights @ costs) + weight * beyond, []

    return dual


def chi_squared(radius):
    return lambda weights, costs, outcomes: whole_tree.chi_squared(radius)(weights, costs)


def polyhedral(radius):
    def dual(weights, costs, outcomes):
        count = len(weights)
        raised, part, level = cp.Variable(count), cp.Variable(count), cp.Variable()
        rest = cp.multiply(np.sqrt(weights), raised - level) - part
        support = cp.norm1(part) + np.sqrt(count) * cp.norm_inf(rest)
        return weights @ raised + radius * support, [raised >= costs]

    return dual


def _transport(radius, apart):
    def dual(weights, costs, outcomes):
        price, best = cp.Variable(nonneg=True), cp.Variable(len(weights))
        reach = [best[i] + price * row >= costs for i, row in enumerate(apart(outcomes))]
        return radius * price + weights @ best, reach

    return dual


def total_variation(radius):
    return _transport(radius, lambda outcomes: 1 - np.eye(len(outcomes)))


def wasserstein(radius, norm):
    return _transport(radius, lambda points: np.linalg.norm(points[:, None] - points, norm, axis=2))


def worst_case(weights, costs, outcomes):
    return cp.max(costs[np.flatnonzero(weights)]), []


def entropic(gamma):
    def dual(weights, costs, outcomes):
        held = np.flatnonzero(weights)
        return cp.log_sum_exp(gamma * costs[held] + np.log(weights[held])) / gamma, []

    return dual
