"""Training on a random tree, and holding every figure that comes of it to the extensive form."""

import tempfile
import warnings
from dataclasses import dataclass, field

import numpy as np

import sddpgym as sg
from sddpgym.evaluation.hindsight import hindsight
from sddpgym.policies.rollout import play
from tests.random_trees import extensive_form, generator, statement

# Figures must agree to this share of the costs, whose unit is near 1.
TOLERANCE = 1e-6
LIMITS = {"gap": 1e-7, "iterations": 150}
# With integers the value has steps, and no cut of finite slope comes closer to one than this.
WHOLE_LIMITS = {"gap": 1e-5, "iterations": 32}
OPTIONS = [{}] * 6 + [
    {"solver": "highs"},
    {"search": "gap"},
    {"search": "nonsequential"},
    {"multicut": True},
    {"recourse": "cuts"},
    {"search": "quasi", "passes": 2},
]


@dataclass
class Result:
    """One run on one statement of a tree."""

    faults: list = field(default_factory=list)
    feasible: bool = True
    asked_to_close: bool = False
    closed: bool = False
    certified: bool = False

    def require(self, holds, fault, *figures):
        if not holds:
            self.faults.append(f"{fault}: {', '.join(f'{each:.10g}' for each in figures)}")


def check(seed):
    """The tree's family, and the results in its own units and in random ones."""
    tree, rng = generator.draw(seed), np.random.default_rng([seed, 1])
    best = extensive_form.optimum(tree)
    restated = statement.Units.plain(tree), statement.Units.random(tree, rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return tree.family, [_run(tree, units, best, rng) for units in restated]


def _trainer(tree, rng):
    options = dict(OPTIONS[rng.integers(len(OPTIONS))])
    if tree.traits & {"integers", "commitments"} or not all(map(np.all, tree.transitions)):
        options.pop("recourse", None)
    if tree.traits & {"integers", "commitments"}:
        options.pop("multicut", None)
    if tree.committed and "passes" not in options:
        options.pop("search", None)
    risk = sg.CVaR(tail=tree.tail, weight=tree.weight) if tree.weight else None
    return sg.SDDP(risk=risk, **options)


def _run(tree, units, best, rng):
    result = Result(feasible=best < np.inf, asked_to_close=bool(rng.random() < 0.6))
    env, trainer = statement.environment(tree, units), _trainer(tree, rng)
    limits = WHOLE_LIMITS if tree.integer.any() else LIMITS
    closed = limits["gap"]
    if result.feasible and not result.asked_to_close:
        limits = {"iterations": int(rng.integers(1, 13))}
    try:
        policy = trainer.train(env, seed=int(rng.integers(100)), **limits)
    except sg.InfeasibleError:
        result.require(not result.feasible, "false infeasibility", best)
        return result
    if rng.random() < 0.1:
        with tempfile.TemporaryDirectory() as folder:
            policy.save(f"{folder}/policy")
            policy = sg.load(f"{folder}/policy")
    cost = _check_bounds(result, tree, units, policy, best)
    result.closed, paths = policy.bounds.gap <= closed, tree.paths()
    data = np.array([[v[k] for v, k in zip(tree.values, path, strict=True)] for path in paths])
    data = data * units.values
    played = _check_play(result, tree, units, play(policy, env.dynamics, data), paths)
    if result.closed:
        earned = extensive_form.nested_risk(tree, dict(zip(paths, played, strict=True)))
        result.require(earned <= cost + _margin(best), "policy above a closed gap", earned, best)
    some = rng.choice(len(paths), min(len(paths), 2), replace=False)
    _check_paths(
        result, tree, units, env, policy, [paths[k] for k in some], data[some], played[some]
    )
    return result


def _margin(figure):
    return TOLERANCE * (1 + abs(figure)) if np.isfinite(figure) else 0.0


def _costs(tree, units, figures):
    return (-1 if tree.maximizes else 1) * np.asarray(figures) / units.money


def _check_bounds(result, tree, units, policy, best):
    """Returns the upper bound on the least cost."""
    bounds, history = policy.bounds, policy.history
    pairs = _costs(
        tree, units, [*history[["lower", "upper"]].to_numpy(), [bounds.lower, bounds.upper]]
    )
    lower, upper = pairs.T[:: -1 if tree.maximizes else 1]
    result.certified = bounds.certified and upper[-1] < np.inf
    result.require(lower.max() <= best + _margin(best), "false lower bound", lower.max(), best)
    if upper[-1] < best - _margin(best):
        kind = "false certificate" if bounds.certified else "false uncertified upper bound"
        result.require(False, kind, upper[-1], best)
    else:
        result.require(
            upper.min() >= best - _margin(best), "false earlier bound", upper.min(), best
        )
    size = max(abs(lower[-1]), abs(upper[-1]))
    if 1e-2 < size < np.inf:
        gap = (upper[-1] - lower[-1]) / size
        result.require(abs(bounds.gap - gap) <= 1e-9, "false gap", bounds.gap, gap)
    return upper[-1]


def _check_play(result, tree, units, rollout, paths):
    """Replays a rollout by the tree's own arrays, and returns its costs. A dead end is infinite."""
    taken = np.concatenate([rollout.values[name] for _, name, _ in statement.vectors(tree)], axis=2)
    totals, broke = _costs(tree, units, rollout.totals), rollout.violations.any(axis=1)
    for k in np.flatnonzero(~broke):
        cost, miss = extensive_form.replayed(tree, paths[k], taken[k] / units.columns)
        result.require(miss <= 10 * TOLERANCE, "a step misses a constraint", miss)
        result.require(abs(totals[k] - cost) <= _margin(cost), "false reward", totals[k], cost)
    return np.where(broke, np.inf, totals)


def _check_paths(result, tree, units, env, policy, paths, data, played):
    """Hindsight, MPC and `decide` on a few paths."""
    foreseen = hindsight(env.dynamics, data).rollout
    planned = play(sg.MPC().train(env), env.dynamics, data[:1])
    totals = _costs(tree, units, foreseen.totals)
    for k, path in enumerate(paths):
        best, broke = extensive_form.optimum(tree, path), foreseen.violations[k].any()
        right = broke if best == np.inf else not broke and abs(totals[k] - best) <= _margin(best)
        result.require(right, "false hindsight", totals[k], best)
    _check_play(result, tree, units, planned, paths[:1])
    by_plan = _costs(tree, units, planned.totals)[0]
    result.require(
        by_plan >= totals[0] - _margin(totals[0]), "MPC beats hindsight", by_plan, totals[0]
    )
    if played[0] < np.inf:
        state, decisions = env.problem.initial, []
        for t, seen in enumerate(data[0]):
            try:
                values = policy.decide(t, state, seen).values
            except sg.InfeasibleError:
                result.require(not result.closed, "decide meets a dead end", t)
                return
            state = {name: values[name] for name in env.problem.states.sizes}
            decisions.append(
                np.concatenate([values[name] for _, name, _ in statement.vectors(tree)])
            )
        miss = extensive_form.replayed(tree, paths[0], np.array(decisions) / units.columns)[1]
        result.require(miss <= 10 * TOLERANCE, "a decision misses a constraint", miss)
