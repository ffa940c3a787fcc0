"""A random tree's exact values, by SciPy's HiGHS on its arrays and with none of the package."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

# Rare branches weigh so little that the objective is scaled up, clear of the solver's tolerance.
MAGNIFIED = 1e4


class _Program:
    def __init__(self):
        self.lower, self.upper, self.whole, self.rows = [], [], [], []

    def columns(self, lower, upper, whole=False):
        first, count = len(self.lower), len(lower)
        self.lower, self.upper = [*self.lower, *lower], [*self.upper, *upper]
        self.whole += list(np.broadcast_to(whole, count))
        return np.arange(first, first + count)

    def free(self):
        return self.columns([-np.inf], [np.inf])[0]

    def row(self, columns, entries, most, equality=False):
        self.rows.append((columns, entries, most if equality else -np.inf, most))

    def minimum(self, columns, weights):
        matrix, costs = np.zeros((len(self.rows), len(self.lower))), np.zeros(len(self.lower))
        for k, (where, entries, _, _) in enumerate(self.rows):
            matrix[k, where] = entries
        costs[columns] = MAGNIFIED * np.asarray(weights)
        sides = np.array([row[2:] for row in self.rows]).T
        found = milp(
            costs,
            constraints=LinearConstraint(matrix, *sides),
            bounds=Bounds(self.lower, self.upper),
            integrality=self.whole,
            options={"mip_rel_gap": 1e-10},
        )
        assert found.status in (0, 2), found.message
        return found.fun / MAGNIFIED if found.status == 0 else np.inf


def optimum(tree, path=None):
    """The least cost of the whole tree, or of one `path` that is known. Infinite if infeasible."""
    program = _Program()

    def cost_from(t, node, start, before):
        stage, seen = tree.stages[t], tree.values[t][node]
        rows, costs = stage.at(seen, before)
        for row, switch in tree.switches:
            rows[row, switch] = -100.0  # Still slack, and too small to leak.
        own = np.append(program.columns(stage.lower, stage.upper, tree.integer), start)
        for entries, equality in zip(rows, stage.equality, strict=True):
            program.row(own, entries[:-1], -entries[-1], equality)
        total, parts, shares = program.free(), [], []
        if t + 1 < len(tree.stages):
            nodes, weights = _following(tree, t + 1, node, path)
            parts = [cost_from(t + 1, child, own[: tree.size], seen) for child in nodes]
            shares = list((1 - tree.weight * (path is None)) * weights)
            if tree.weight and path is None:
                level = program.free()
                above = program.columns(np.zeros(len(nodes)), np.full(len(nodes), np.inf))
                for part, excess in zip(parts, above, strict=True):
                    program.row([part, level, excess], [1, -1, -1], 0.0)
                parts += [level, *above]
                shares += [tree.weight, *(tree.weight * weights / tree.tail)]
        entries = [*costs[:-1], *(tree.discount * np.array(shares)), -1.0]
        program.row([*own, *parts, total], entries, -costs[-1], True)
        return total

    start, (nodes, weights) = (
        program.columns(tree.initial, tree.initial),
        _following(tree, 0, 0, path),
    )
    return program.minimum([cost_from(0, k, start, np.zeros(tree.width)) for k in nodes], weights)


def _following(tree, t, node, path):
    if path is not None:
        return [path[t]], np.ones(1)
    weights = tree.transitions[t][node]
    return np.flatnonzero(weights), weights[weights > 0]


def replayed(tree, path, decisions):
    """The discounted cost of each stage's `decisions`, and the most by which they miss a limit."""
    state, before, total, miss = tree.initial, np.zeros(tree.width), 0.0, 0.0
    for t, (stage, node, taken) in enumerate(zip(tree.stages, path, decisions, strict=True)):
        rows, costs = stage.at(tree.values[t][node], before)
        values = np.concatenate([taken, state, [1.0]])
        sums, size = rows @ values, max(1.0, 1e-2 * np.abs(values).max())
        apart = np.abs(taken - taken.round())[tree.integer]
        misses = [*sums, *-sums[stage.equality], *(stage.lower - taken), *(taken - stage.upper)]
        miss = max(miss, *apart, max(misses) / size)
        total += tree.discount**t * costs @ values
        state, before = taken[: tree.size], tree.values[t][node]
    return total, miss


def nested_risk(tree, totals, prefix=()):
    """The tree's objective for a policy with these `totals` by path."""
    t = len(prefix)
    if t == len(tree.stages):
        return totals[prefix]
    nodes, weights = _following(tree, t, prefix[-1] if t else 0, None)
    costs = np.array([nested_risk(tree, totals, (*prefix, node)) for node in nodes])
    if not (t and tree.weight) or np.isinf(costs).any():
        return weights @ costs
    cvar = min(level + weights @ np.maximum(costs - level, 0) / tree.tail for level in costs)
    return (1 - tree.weight) * weights @ costs + tree.weight * cvar
