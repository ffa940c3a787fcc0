"""What the last stage says about the next cycle's first is learnt from consecutive paths."""

import numpy as np
import pytest
from scipy.signal import lfilter

import sddpgym as sg
from sddpgym.uncertainty.fitting import fit_regression
from sddpgym.uncertainty.regression import Regression
from sddpgym.uncertainty.roles import Roles
from tests.cycles import lake


def persistent(count, horizon=2, weights=(0.9,), seed=0):
    shocks = np.random.default_rng(seed).normal(0, 0.4, count * horizon)
    series = 3 + lfilter([1.0], [1.0, *-np.array(weights)], shocks)
    return sg.Trajectories(series.clip(0).reshape(count, horizon, 1))


def test_a_path_follows_the_one_that_ends_where_it_begins():
    series = np.arange(12.0)[:, None]
    series[5] = np.nan
    with pytest.warns(UserWarning, match="Left out"):
        paths = sg.Trajectories.from_series(series, horizon=2)
    assert paths.follows().tolist() == [-1, 0, -1, 2, 3]
    assert sg.Trajectories.from_series(series[6:], horizon=2, stride=1).follows().tolist() == [
        -1,
        -1,
        0,
        1,
        2,
    ]


def test_the_regression_reaches_round_the_cycle():
    paths, problem = persistent(1500, weights=(0.5, 0.3)), lake.lake_env().problem
    regression = fit_regression(paths, Roles.of(problem), lags=2).regression
    np.testing.assert_allclose(regression.slopes[:, :, 0, 0], [[0.5, 0.3]] * 2, atol=0.06)
    flat = paths.values.ravel() - 3
    found = regression.outlooks(paths.values, paths.follows())[:, :, 0, 0].T.ravel()
    np.testing.assert_allclose(found[1:], 0.5 * flat[1:] + 0.3 * flat[:-1], atol=0.15)


@pytest.mark.parametrize(
    "trainer",
    [
        sg.DDSDDP(),
        sg.DDSDDP(features="standard"),
        sg.DDRSDDP(),
        sg.ARSDDP(),
        sg.ARSDDP(lags=2, risk=sg.CVaR(tail=0.5)),
    ],
    ids=["auto", "standard", "DDR", "AR", "AR with a risk"],
)
def test_water_is_worth_more_after_a_dry_last_stage(trainer, tmp_path):
    env = lake.lake_env(persistent(40))
    trainer.train(env, iterations=25).save(tmp_path / "p")
    policy, blind = sg.load(tmp_path / "p"), sg.SDDP().train(env, iterations=25)

    def futures(each):
        # The same water is at hand in both, so only the outlook differs.
        return [each.decide(1, [8 - inflow], [inflow]).cost_to_go for inflow in (2.0, 4.0)]

    dry, wet = futures(policy)
    assert dry > 1.15 * wet
    assert futures(blind)[0] == pytest.approx(futures(blind)[1])
    assert policy.bounds.lower <= policy.bounds.upper < np.inf


def test_the_kernel_s_model_is_a_chain_whose_optimum_is_known():
    """With a narrow kernel on two distinct values, the weights are the shares of the moves seen."""
    paths = lake.chain().draw_runs(np.random.default_rng(0), 1, 30)[0]
    states = np.column_stack([paths[:, 0, 0] > 1, paths[:, 1, 0] > 0]).astype(int)
    counts = np.zeros((2, 2, 2))
    np.add.at(counts[0], tuple(states.T), 1)
    np.add.at(counts[1], (states[:-1, 1], states[1:, 0]), 1)
    true = lake.values(counts / counts.sum(axis=2, keepdims=True))[0, lake.START]
    env = lake.lake_env(sg.Trajectories(paths))
    fitted = sg.MarkovChain.fit(env.source, nodes=2, cyclic=True)
    for policy in (
        sg.DDSDDP(bandwidth=1e-3).train(env, gap=1e-5),
        sg.SDDP().train(env.with_source(fitted), gap=1e-5),
    ):
        bounds = policy.bounds.lower, policy.bounds.upper
        assert bounds == pytest.approx((true[states[:, 0]].mean(),) * 2, rel=2e-5)


@pytest.mark.parametrize("trainer", [sg.ARSDDP(lags=3), sg.MPC()], ids=["AR", "MPC"])
def test_memory_passes_the_end_of_a_cycle_but_not_of_an_episode(trainer, monkeypatch):
    env = lake.lake_env(persistent(300, weights=(0.2, 0.7)))
    policy = trainer.train(env, **{"iterations": 2} if trainer.name != "MPC" else {})
    remembered, outlook, given = policy.predict([1, 3, 6.0])[1], Regression.outlook, []
    assert remembered.any()

    def watched(regression, t, observed, memory):
        given.append(memory)
        return outlook(regression, t, observed, memory)

    monkeypatch.setattr(Regression, "outlook", watched)
    for start, expected in [(None, remembered), ([False], remembered), ([True], 0 * remembered)]:
        given.clear()
        policy.predict([0, 3, 3.0], remembered, start)
        np.testing.assert_array_equal(given[0], expected)
