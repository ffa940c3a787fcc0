"""A small lake with two seasons, and its optimum by value iteration on a grid.

All its numbers are whole, so some optimal policy stays on whole levels.
"""

import itertools

import numpy as np

import sddpgym as sg

CAPACITY, START, DEMAND, CHEAP, PRICES = 8, 3, (3, 5), 2, (1.0, 6.0)
INFLOWS = [np.array([[1.0], [6.0]]), np.array([[0.0], [2.0]])]
# The second is from the dry season back to the wet one.
MOVES = [np.array([[0.8, 0.2], [0.3, 0.7]]), np.array([[0.9, 0.1], [0.25, 0.75]])]
FIRST = np.array([0.4, 0.6])


def season(s):
    assert not s.last
    level = s.state("level", lower=0, upper=CAPACITY, initial=START, settle="high")
    inflow, hydro = s.uncertain("inflow", lower=0), s.control("hydro", lower=0, upper=6)
    spill, thermal = (
        s.variable("spill", lower=0),
        s.variable("thermal", 2, lower=0, upper=[CHEAP, 9]),
    )
    s.require(level.end == level.start + inflow - hydro - spill, name="water")
    s.require(hydro + thermal[0] + thermal[1] == DEMAND[s.t], name="power")
    s.minimize(np.array(PRICES) @ thermal)


def chain():
    return sg.MarkovChain(INFLOWS, [FIRST[None], MOVES[0]], wrap=MOVES[1])


def lake_env(source=None, discount=0.9, **options):
    problem = sg.Problem(season, horizon=2, discount=discount, cyclic=True)
    return sg.ProblemEnv(problem, source or chain(), **options)


def mean(weights, costs):
    return weights @ costs


def worst_half(weights, costs):
    """CVaR of the dearer half of two outcomes."""
    share = min(weights[np.argmax(costs)] / 0.5, 1.0)
    return share * max(costs) + (1 - share) * min(costs)


def values(moves=MOVES, discount=0.9, risks=(mean, mean)):
    """By season, level at its start and inflow: the least cost from there on."""
    found = np.zeros((2, CAPACITY + 1, 2))
    for _ in range(round(np.log(1e-10) / np.log(discount) / 2)):
        for t, level, k in itertools.product((1, 0), range(CAPACITY + 1), (0, 1)):
            water, options = level + int(INFLOWS[t][k, 0]), []
            for hydro in range(min(water, DEMAND[t]) + 1):
                rest, left = DEMAND[t] - hydro, min(water - hydro, CAPACITY)
                cost = PRICES[0] * min(rest, CHEAP) + PRICES[1] * max(rest - CHEAP, 0)
                options.append(cost + discount * risks[1 - t](moves[t][k], found[1 - t, left]))
            found[t, level, k] = min(options)
    return found
