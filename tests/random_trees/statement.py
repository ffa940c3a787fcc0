"""A random tree stated through the public API, in any units and with any slack bounds."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import sddpgym as sg
from tests.random_trees.generator import SLACK


@dataclass
class Units:
    """How many of the user's units make one of the tree's, and how slack the added limits are."""

    columns: np.ndarray
    rows: np.ndarray
    values: np.ndarray
    money: float = 1.0
    slack: float = np.inf
    """Limits that the tree lacks stand at this, in the user's units, if that is slack."""

    @classmethod
    def plain(cls, tree):
        _, rows, _ = tree.stages[0].rows.shape
        return cls(np.ones(len(tree.integer)), np.ones(rows), np.ones(tree.width))

    @classmethod
    def random(cls, tree, rng):
        """One unit for all goods, or one each: from a millionth to 1e12 times the tree's."""
        common, mixed = 10.0 ** rng.integers(-6, 13), rng.random() < 0.6

        def some(count):
            own = mixed & (rng.random(count) < 0.5)
            return np.where(own, 10.0 ** rng.uniform(-6, 12, count), common)

        plain = cls.plain(tree)
        columns = np.where(tree.integer, 1.0, some(len(plain.columns)))
        slack = 10.0 ** rng.integers(4, 31) if rng.random() < 0.75 else np.inf
        money = 10.0 ** rng.integers(-6, 10)
        return cls(columns, some(len(plain.rows)), some(tree.width), money, slack)

    def limit(self, units):
        return np.maximum(self.slack, SLACK * units)


def environment(tree, units):
    values = [stage * units.values for stage in tree.values]
    if "chains" in tree.traits:
        source = sg.MarkovChain(values, tree.transitions)
    else:
        source = sg.Independent(values, [matrix[0] for matrix in tree.transitions])
    problem = sg.Problem(
        lambda s: _state(s, tree, units), horizon=len(tree.stages), discount=tree.discount
    )
    return sg.ProblemEnv(problem, source)


def vectors(tree):
    """The kind, the name and the columns of each declared vector."""
    size, controls, count = tree.size, tree.size + tree.controls, len(tree.integer)
    groups = [("state", np.arange(size - tree.committed))]
    groups += [("commitment", np.arange(size - tree.committed, size))]
    groups += [("control", np.arange(size, controls)), ("variable", np.arange(controls, count))]
    parts = [
        (kind, name, columns[tree.integer[columns] == whole])
        for kind, columns in groups
        for name, whole in [(kind, False), (f"whole {kind}", True)]
    ]
    return [part for part in parts if len(part[2])]


def _state(s, tree, units):
    stage, size, width = tree.stages[s.t], tree.size, tree.width
    scale = units.columns
    lower = np.where(stage.lower > -np.inf, stage.lower * scale, -units.limit(scale))
    upper = np.where(stage.upper < np.inf, stage.upper * scale, units.limit(scale))
    decisions, starts = [], []
    for kind, name, columns in vectors(tree):
        options = {"lower": lower[columns], "upper": upper[columns]}
        if tree.integer[columns].any():
            options["integer"] = True
        if columns[0] < size:
            initial = tree.initial[columns] * scale[columns]
            state = getattr(s, kind)(name, len(columns), initial=initial, **options)
            decisions.append(state.end)
            starts.append(state.start)
        else:
            decisions.append(getattr(s, kind)(name, len(columns), **options))
    seen = s.uncertain("seen", width, lower=0, upper=units.limit(units.values))
    lagged = tree.traits & {"lags", "commitments"}
    factors = [1.0, *seen, *(s.previous(seen) if lagged else [])]

    rows, costs = stage.rows.copy(), stage.costs
    for row, switch in tree.switches:
        rows[0, row, switch] = -min(units.limit(units.rows[row]), 1e30) / units.rows[row]
    per_factor = 1 / np.concatenate([[1.0], units.values, units.values])[:, None]
    per_unit = per_factor / np.concatenate([scale, scale[:size], [1.0]])
    rows, costs = rows * per_unit[:, None] * units.rows[:, None], costs * per_unit * units.money
    everything = cp.hstack([*decisions, *starts])

    def total(numbers):
        return sum(
            factor * (part[..., :-1] @ everything + part[..., -1])
            if part[..., :-1].any()
            else factor * part[..., -1]
            for factor, part in zip(factors, numbers, strict=False)
            if part.any()
        )

    s.require(total(rows[:, stage.equality]) == 0, name="balances")
    s.require(total(rows[:, ~stage.equality]) <= 0, name="limits")
    if units.slack < np.inf:
        s.require(decisions[-1][0] <= units.limit(scale[size + tree.controls]), name="slack")
    s.maximize(-total(costs)) if tree.maximizes else s.minimize(total(costs))
