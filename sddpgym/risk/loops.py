"""The worst weights in sets that need a sort or a search, compiled.

Each loop fills `worst` (B, n) from nominal `weights` (B, n) and `costs`, which has one row or B.
"""

import functools
from collections.abc import Callable

import numpy as np

from sddpgym.model import Floats, Ints
from sddpgym.solver.compilation import announcing, compiled

Loop = Callable[[Floats, Floats, Ints, float, Floats], None]

# A search for a price ends within a dozen steps or so. This keeps rounding from cycling it.
MOST_PRICES = 200


def worst_weights(loop: Loop, weights: Floats, costs: Floats, size: float) -> Floats:
    """Runs a loop for a set of the given size, with the costs ranked from the dearest down."""
    worst = np.empty(weights.shape)
    costs = np.array(costs, dtype=np.float64, order="C")
    order = np.argsort(-costs, axis=1, kind="stable")
    loop(np.array(weights, dtype=np.float64, order="C"), costs, order, float(size), worst)
    return worst


@functools.cache
def load(loop: Loop) -> None:
    """Compiles or loads a loop, so that no time budget pays for it."""
    with announcing("a risk"):
        worst_weights(loop, np.ones((1, 1)), np.ones((1, 1)), 1.0)


@compiled
def dearest_tail(weights: Floats, costs: Floats, order: Ints, tail: float, worst: Floats) -> None:
    """The conditional distribution of the costliest `tail` share of the outcomes."""
    for row in range(len(weights)):
        left = 1.0
        for j in order[row if len(costs) > 1 else 0]:
            worst[row, j] = min(weights[row, j] / tail, left)
            left -= worst[row, j]


@compiled
def total_variation(
    weights: Floats, costs: Floats, order: Ints, radius: float, worst: Floats
) -> None:
    """Moves a mass of `radius` from the cheapest outcomes to the dearest one."""
    for row in range(len(weights)):
        shared = row if len(costs) > 1 else 0
        cost, dearest, left = costs[shared], order[shared, 0], radius
        gathered = 0.0
        for j in order[shared][::-1]:
            moved = min(weights[row, j], left) if cost[j] < cost[dearest] else 0.0
            worst[row, j] = weights[row, j] - moved
            left -= moved
            gathered += moved
        worst[row, dearest] += gathered


@compiled
def chi_squared(weights: Floats, costs: Floats, order: Ints, radius: float, worst: Floats) -> None:
    """Row by row, the p with Σ (p - w)² / w <= radius² that makes p · costs greatest.

    `costs` has one row or as many as `weights`, and `order` sorts each from the dearest down.
    The answer is p ∝ w · max(cost - η, 0), so it rests on the dearest few outcomes: we take in
    one more at a time, until the η that uses up the radius leaves out all the rest.
    """
    for row in range(len(weights)):
        shared = row if len(costs) > 1 else 0
        w, cost, ranked = weights[row], costs[shared], order[shared]
        mass = mean = squares = 0.0
        taken = 0
        for j in ranked:
            if w[j] > 0.0:
                room, below = mass * (1.0 + radius * radius) - 1.0, mean - cost[j]
                if mass > 0.0 and room >= 0.0 and below > 0.0 and room * below**2 * mass >= squares:
                    break
                squares += w[j] * below**2 * mass / (mass + w[j])
                mass += w[j]
                mean -= below * (w[j] / mass)
            taken += 1

        # The mean's rounding would be magnified where one weight dwarfs the rest: remove it.
        drift = variance = 0.0
        for j in ranked[:taken]:
            drift += w[j] / mass * (cost[j] - mean)
        for j in ranked[:taken]:
            variance += w[j] / mass * (cost[j] - mean - drift) ** 2
        room = max(mass * (1.0 + radius * radius) - 1.0, 0.0)
        tilt = np.sqrt(room) / np.sqrt(variance) if variance > 1e-300 else 0.0
        total = 0.0
        for j in ranked[taken:]:
            worst[row, j] = 0.0
        for j in ranked[:taken]:
            worst[row, j] = w[j] * max(1.0 + tilt * (cost[j] - mean - drift), 0.0)
            total += worst[row, j]
        for j in ranked[:taken]:
            worst[row, j] /= total


@compiled
def polyhedral_chi_squared(
    weights: Floats, costs: Floats, order: Ints, radius: float, worst: Floats
) -> None:
    """The worst p = w + √w · u with ‖u‖∞ <= radius and ‖u‖₁ <= √n · radius.

    With a price on the mass that p gains, what remains is a knapsack. Its value is convex and
    piecewise linear in the price, so we cross the tangents of one shift that gains mass and one
    that loses it until no better shift exists, and mix the two so that the mass stays 1.
    """
    count = weights.shape[1]
    gaining, losing, trial = np.empty(count), np.empty(count), np.empty(count)
    for row in range(len(weights)):
        shared = row if len(costs) > 1 else 0
        root, ranked = np.sqrt(weights[row]), order[shared].copy()
        cost = costs[shared] - costs[shared, ranked[-1]]
        span = cost[ranked[0]]
        gain, high = _best_shift(root, cost, 0.0, radius, ranked, gaining)
        loss, low = _best_shift(root, cost, span, radius, ranked, losing)
        for _ in range(MOST_PRICES):
            if not gain > 0.0 > loss:
                break
            price = (high - low) / (gain - loss)
            mass, value = _best_shift(root, cost, price, radius, ranked, trial)
            if not value - high - price * (mass - gain) > 1e-13 * span * (gain - loss):
                break
            if mass > 0.0:
                gain, high, gaining, trial = mass, value, trial, gaining
            else:
                loss, low, losing, trial = mass, value, trial, losing
        share = loss / (loss - gain) if gain > loss else 0.0
        for j in range(count):
            shift = share * gaining[j] + (1.0 - share) * losing[j]
            worst[row, j] = max(weights[row, j] + shift, 0.0)


@compiled
def _best_shift(
    root: Floats, cost: Floats, price: float, radius: float, ranked: Ints, shift: Floats
) -> tuple[float, float]:
    """Fills in the p - w that earns most at `cost - price`, and returns its sum and its cost."""
    worth = root * np.abs(cost - price)
    # An insertion sort, since the ranking changes little from one price to the next.
    for k in range(1, len(ranked)):
        j = ranked[k]
        while k > 0 and worth[ranked[k - 1]] < worth[j]:
            ranked[k] = ranked[k - 1]
            k -= 1
        ranked[k] = j
    left, mass, value = np.sqrt(len(root)) * radius, 0.0, 0.0
    for j in ranked:
        step = min(radius, left) if worth[j] > 0.0 else 0.0
        if cost[j] < price:
            step = -min(step, root[j])
        left -= abs(step)
        shift[j] = root[j] * step
        mass += shift[j]
        value += shift[j] * cost[j]
    return mass, value
