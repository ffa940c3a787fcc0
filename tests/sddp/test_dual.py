import signal

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import sddpgym as sg
from sddpgym.sddp.upper.dual import DualRun
from tests.problems import RandomProblem, shop_env, thrifty_env
from tests.random_trees import extensive_form, generator, statement
from tests.tiny_farm import TinyFarm
from tests.whole_tree import chi_squared, kernel_law, mean, tree_optimum


def assert_closes_on(found, optimum, sign=1.0, within=1e-4):
    """It is never better than the optimum, never gets worse, and ends next to it."""
    excess = sign * (found.history["value"].to_numpy() - optimum) / (1 + abs(optimum))
    assert found.certified
    assert found.value == found.history["value"].iloc[-1]
    assert (excess[1:] <= excess[:-1]).all()
    assert -1e-6 <= excess[-1] <= within


@pytest.mark.parametrize("seed", [1, pytest.param(0, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("trainer", "bandwidth", "measure"),
    [
        (sg.SDDP(), np.inf, mean),
        (sg.DDRSDDP(radius=0.3, bandwidth=0.5, features="raw"), 0.5, chi_squared(0.3)),
    ],
)
def test_it_finds_the_optimum_that_one_iteration_of_cuts_misses(seed, trainer, bandwidth, measure):
    spec = RandomProblem(seed, horizon=4)
    optimum = tree_optimum(spec, *kernel_law(spec.paths, bandwidth), measure)
    bounds = trainer.train(spec.env(), iterations=1).bounds
    found = bounds.dual(iterations=60)
    assert_closes_on(found, optimum, -1.0 if spec.maximizes else 1.0)
    assert found.history["value"].iloc[0] != pytest.approx(optimum, rel=0.01)
    outer = bounds.upper if spec.maximizes else bounds.lower
    assert found.gap == pytest.approx(abs(found.value - outer) / max(abs(found.value), abs(outer)))


@pytest.mark.parametrize(
    "seed", [5, 8, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(24, 96))]
)
def test_it_finds_the_optimum_of_a_random_tree_in_random_units(seed):
    tree = generator.draw(seed)
    if (
        tree.traits & {"integers", "commitments"}
        or (best := extensive_form.optimum(tree)) == np.inf
    ):
        return
    units = statement.Units.random(tree, np.random.default_rng(seed))
    risk = sg.CVaR(tail=tree.tail, weight=tree.weight) if tree.weight else None
    policy = sg.SDDP(risk=risk).train(statement.environment(tree, units), iterations=20)
    found = policy.bounds.dual(iterations=60)
    cost = (-1 if tree.maximizes else 1) * found.value / units.money
    assert found.certified
    assert -1e-6 <= (cost - best) / (1 + abs(best)) <= 1e-3


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_it_finds_a_way_round_dead_ends_that_the_policy_still_runs_into():
    bounds = sg.SDDP().train(thrifty_env(), iterations=5).bounds
    assert bounds.upper == np.inf
    assert_closes_on(
        bounds.dual(iterations=40), sg.SDDP().train(thrifty_env(), gap=1e-9).bounds.lower
    )


def test_it_stops_where_it_meets_the_outer_bound():
    found = sg.SDDP().train(RandomProblem(2).env(), gap=1e-9).bounds.dual()
    assert len(found.history) == 1
    assert str(found).endswith("(gap 0.000%, certified, 0 iterations)")


def test_a_seed_fixes_it_on_a_loaded_policy_too_and_the_policy_stays_as_it_is(tmp_path):
    policy = sg.SDDP().train(shop_env(), iterations=2)
    policy.save(tmp_path / "policy")
    loaded, found = sg.load(tmp_path / "policy"), policy.bounds.dual(iterations=5)
    assert found == loaded.bounds.dual(iterations=5) != policy.bounds.dual(iterations=5, seed=1)
    assert found.value < policy.bounds.upper == sg.load(tmp_path / "policy").bounds.upper


@pytest.mark.slow
def test_a_time_limit_gives_the_bound_so_far():
    bounds = sg.SDDP().train(shop_env(), iterations=1).bounds
    assert bounds.dual(seconds=1e-9).value == np.inf
    assert bounds.lower < bounds.dual(seconds=2).value < bounds.upper


def test_ctrl_c_gives_the_bound_so_far(monkeypatch):
    def interrupted(run, rng):
        signal.raise_signal(signal.SIGINT)
        return []

    bounds = sg.SDDP().train(shop_env(), iterations=2).bounds
    monkeypatch.setattr(DualRun, "_forward_pass", interrupted)
    # A process that was started in the background ignores Ctrl-C.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        found = bounds.dual()
    finally:
        signal.signal(signal.SIGINT, before)
    assert (len(found.history), found.value) == (2, pytest.approx(bounds.upper))


def whole_crates(s):
    crates = s.state("crates", lower=0, upper=3, integer=True)
    s.require(crates.end >= s.uncertain("need") - crates.start)
    s.minimize(crates.end)


def test_what_it_cannot_bound_is_refused():
    whole = sg.ProblemEnv(sg.Problem(whole_crates, horizon=2), sg.Independent([[[1.0]]] * 2))
    continuous = shop_env(horizon=2).with_source(sg.Distributions([[stats.uniform(0, 60)] * 2] * 2))
    for env, cause in (
        (whole, "integer"),
        (continuous, "continuous"),
        (TinyFarm().env(), "commit"),
    ):
        with pytest.raises(ValueError, match=f"{cause}.*Use the inner bound"):
            sg.SDDP().train(env, iterations=1).bounds.dual()


@pytest.mark.parametrize("option", [{"iterations": 0}, {"seconds": 0}, {"seed": -1}])
def test_a_bad_option_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        sg.SDDP().train(shop_env(horizon=2), iterations=1).bounds.dual(**option)


@pytest.mark.parametrize("problem", ["Hydrothermal", "Portfolio", "Inventory"])
@pytest.mark.slow
def test_it_tightens_the_inner_bound_of_a_built_in_problem(problem):
    bounds = sg.DDSDDP().train(gym.make(f"sddpgym/{problem}-v0"), iterations=10).bounds
    found = bounds.dual(iterations=20)
    assert found.certified
    assert 0 <= found.gap < bounds.gap
