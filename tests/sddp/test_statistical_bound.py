import itertools

import numpy as np
import pytest

import sddpgym as sg
from tests import forecastable
from tests.problems import RandomProblem, shop_env, thrifty_env
from tests.tiny_farm import TinyFarm
from tests.whole_tree import kernel_law, tree_optimum


@pytest.mark.parametrize("seed", [1, 2])
def test_it_estimates_what_the_environment_charges_over_the_whole_tree(seed):
    spec = RandomProblem(seed)
    env = spec.env()
    policy = sg.SDDP().train(env, iterations=1)
    tree = sg.Trajectories(np.array(list(itertools.product(*spec.paths.swapaxes(0, 1)))))
    exact = sg.evaluate({"early": policy}, env.with_source(tree)).totals["early"]
    found = policy.bounds.statistical(paths=20_000)
    assert found.low < exact.mean() < found.high
    assert found.high - found.mean == pytest.approx(
        1.96 * exact.std(ddof=0) / 20_000**0.5, rel=0.03
    )
    assert str(found).startswith("Statistical bound")


def test_it_follows_a_kernel_s_weights():
    spec = RandomProblem(4)
    policy = sg.DDSDDP(bandwidth=0.2, features="raw").train(spec.env(), gap=1e-6)
    found = policy.bounds.statistical(paths=4000)
    assert found.low < tree_optimum(spec, *kernel_law(spec.paths, 0.2)) < found.high


def test_with_commitments_it_holds_the_optimum_of_a_closed_run():
    farm = TinyFarm()
    found = sg.SDDP().train(farm.env(), gap=1e-6).bounds.statistical(paths=4000)
    assert found.low < farm.optimum(*kernel_law(farm.paths, np.inf)) < found.high
    assert found.high - found.low < 0.05 * found.mean


def test_a_forecast_in_the_state_is_simulated_with_it():
    bounds = sg.ARSDDP(lags=2).train(forecastable.lake_env(), iterations=200).bounds
    found = bounds.statistical(paths=4000)
    assert found.low < bounds.lower < found.high


def test_a_policy_that_can_run_into_a_dead_end_has_no_finite_bound():
    early, late = (sg.SDDP().train(thrifty_env(), iterations=count) for count in (1, 50))
    assert late.bounds.statistical().high < early.bounds.statistical().high == np.inf


def test_a_risk_and_a_single_path_are_refused():
    with pytest.raises(ValueError, match="no risk"):
        sg.SDDP(risk=sg.CVaR(tail=0.5)).train(shop_env(), iterations=1).bounds.statistical()
    with pytest.raises(ValueError, match="paths"):
        sg.SDDP().train(shop_env(), iterations=1).bounds.statistical(paths=1)
