"""A step's derivatives, against central differences of the environment's own step."""

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest

import sddpgym as sg
from sddpgym.envs.derivatives import DifferentiableDynamics
from sddpgym.envs.episodes import Episodes
from tests.problems import RandomProblem
from tests.tiny_farm import TinyFarm


def overdrawn():
    """Demand beyond the stock and the order breaks a constraint."""

    def stage(s):
        stock = s.state("stock", lower=0, upper=9, initial=1)
        order = s.control("order", lower=0, upper=2)
        s.require(stock.end == stock.start + order - s.uncertain("demand", lower=0))
        s.minimize(cp.sum(order + 0.2 * stock.end))

    demands = np.random.default_rng(0).uniform(0, 5, (12, 3, 1))
    problem = sg.Problem(stage, horizon=3, violation_penalty=7)
    return sg.ProblemEnv(problem, sg.Trajectories(demands))


def built_in(name, **options):
    return lambda: gym.make(f"sddpgym/{name}-v0", horizon=3, paths=12, **options).unwrapped


CASES = {
    "hydrothermal": built_in("Hydrothermal"),
    "portfolio": built_in("Portfolio"),
    "inventory": built_in("Inventory"),
    "prices": built_in("Inventory", preset="prices"),
    "wind": lambda: TinyFarm(count=12).env(),
    "coefficients": lambda: RandomProblem(1).env(),
    "violations": overdrawn,
}


@pytest.mark.parametrize("case", CASES)
def test_the_derivatives_match_central_differences_wherever_the_step_is_smooth(case):
    env, rng = CASES[case](), np.random.default_rng(0)
    plain, dynamics = env.dynamics, DifferentiableDynamics(env.dynamics)
    episodes, live, checked, skipped = Episodes(dynamics), dynamics.live, 0, 0
    episodes.start(env.draw(rng, 12))
    for t in range(env.problem.horizon):
        step = episodes.step(rng.uniform(-0.9, 0.9, (12, len(env.action_names))))
        outcome, squashing = step.outcome, plain.actions.squashings[t]

        def results(given, t=t, size=step.situations.shape[1]):
            found = plain.step(t, given[:, :size].copy(), given[:, size:].copy())
            return np.column_stack([found.costs, found.columns[:, live]])

        given = np.hstack([step.situations, step.actions])
        here = results(given)
        np.testing.assert_allclose(np.c_[outcome.costs, outcome.columns[:, live]], here, atol=1e-7)
        rows = outcome.by_target.swapaxes(0, 1)
        by_action = np.stack([squashing.gradients(step.actions, row) for row in rows], axis=1)
        claimed = np.concatenate([outcome.by_state, by_action], axis=2)
        entries = np.append(live, np.arange(step.situations.shape[1], given.shape[1]))
        for k, entry in enumerate(entries):
            nudge = 1e-5 * (plain.sizes.states[entry] if k < len(live) else 1.0)
            move = nudge * np.eye(given.shape[1])[entry]
            ahead, behind = (results(given + move) - here), (here - results(given - move))
            noise = 1e-9 * (np.abs(here) + np.abs(here).max()) + 1e-3 * np.abs(ahead)
            smooth = (np.abs(ahead - behind) <= noise).all(axis=1)
            errors = np.abs(nudge * claimed[:, :, k] - (ahead + behind) / 2)
            assert (errors <= noise)[smooth].all(), (t, k)
            checked, skipped = checked + smooth.sum(), skipped + (~smooth).sum()
    assert checked > 2 * skipped
    assert (case == "violations") <= outcome.violations.any()
