import warnings

import numpy as np
import pytest

import sddpgym as sg
from tests.forecastable import env_of, farm, inflows, lake
from tests.whole_tree import kernel_law


def cluttered(count, seed):
    """Persistent inflows, beside 20 columns of side information that say nothing."""
    noise = np.random.default_rng(seed + 50).normal(size=(count, 4, 20))
    return np.concatenate([inflows(count, (0.95,), seed=seed), noise], axis=2)


def cluttered_lake(s):
    lake()(s)
    s.uncertain("clutter", 20)


def next_inflow(policy, observed):
    graph = policy._decisions.graph
    return graph.transitions.follow(0, observed, None)[0] @ graph.lattice.realisations[1][:, :2]


def test_the_chosen_features_see_through_columns_that_say_nothing():
    env, fresh = env_of(cluttered_lake, cluttered(80, 0)), cluttered(500, 1)
    chosen, standard = (
        sg.DDSDDP(features=f).train(env, iterations=1) for f in ("auto", "standard")
    )
    assert (chosen.settings["features"], standard.settings["features"]) == ("forecast", "standard")
    errors = [
        ((next_inflow(p, fresh[:, 0]) - fresh[:, 1, :2]) ** 2).mean() for p in (chosen, standard)
    ]
    # The shocks alone leave 0.25, and the mean 1.15.
    assert errors[0] < 0.4 < 0.6 < errors[1]


@pytest.mark.parametrize("options", [{"features": "standard"}, {}])
def test_a_bandwidth_is_on_z_scores_unless_other_features_are_named(options):
    paths = inflows(9) * [1, 100]
    policy = sg.DDSDDP(bandwidth=0.7, **options).train(env_of(lake(), paths), iterations=1)
    expected = kernel_law((paths - paths.mean(axis=0)) / paths.std(axis=0), 0.7)[1]
    np.testing.assert_allclose(policy._decisions.graph.lattice.weights[1], expected[1])


def drifting_farm():
    made = farm(count=60, days=2)
    made.paths[..., :2] = (30 + made.paths[..., :2] / 10) * np.geomspace(1, 2, 60)[:, None, None]
    return made.env()


def test_a_price_level_far_beyond_the_training_data_changes_no_bid():
    policy = sg.DDSDDP().train(drifting_farm(), iterations=1)
    with warnings.catch_warnings(action="error"):
        bids = [
            policy.decide(0, policy.problem.initial, [40 * level, 50 * level, 4, 4]).values["bid"]
            for level in (1, 30)
        ]
    assert bids[1] == pytest.approx(bids[0])


def test_a_decision_on_very_few_neighbours_warns_once():
    paths = inflows(60)
    paths[0] += 4
    policy = sg.DDSDDP(bandwidth=0.4).train(env_of(lake(), paths), iterations=1)
    with warnings.catch_warnings(action="error"):
        policy.decide(0, [5], [5, 5])
    with pytest.warns(UserWarning, match=r"only 1\.0 of its 60.*unlike most of the training"):
        policy.decide(0, [5], [20, 20])
    with warnings.catch_warnings(action="error"):
        policy.decide(0, [5], [20, 20])


def test_too_narrow_a_bandwidth_is_named_as_the_cause():
    env = env_of(lake(), inflows(20))
    policy = sg.DDSDDP(bandwidth=1e-3).train(env, iterations=1)
    test = env.with_source(sg.Trajectories(inflows(9, seed=1)))
    with pytest.warns(UserWarning, match="wider bandwidth"):
        report = sg.evaluate({"narrow": policy}, test)
    assert any("wider bandwidth" in each and "narrow" in each for each in report.cautions)


def test_ddr_sddp_takes_the_polyhedral_set():
    env = env_of(lake(), inflows(6, horizon=3))
    ball, polyhedron, spelled_out = (
        each.train(env, gap=1e-7).bounds.lower
        for each in (
            sg.DDRSDDP(radius=0.3, bandwidth=2),
            sg.DDRSDDP(radius=0.3, bandwidth=2, polyhedral=True),
            sg.DDSDDP(bandwidth=2, risk=sg.ChiSquared(0.3, polyhedral=True)),
        )
    )
    assert ball * 1.001 < polyhedron == pytest.approx(spelled_out)


@pytest.mark.parametrize("features", ["standard", "pca", "auto"])
def test_a_checkpoint_is_resumed_only_with_its_features(features, tmp_path):
    env, file = env_of(lake(), inflows(9)), tmp_path / "run"
    sg.DDSDDP(features=features).train(env, iterations=2, checkpoint=file)
    assert len(sg.DDSDDP(features=features).train(env, iterations=3, checkpoint=file).history) == 3
    with pytest.raises(ValueError, match="differs in features"):
        sg.DDSDDP(features="raw").train(env, iterations=4, checkpoint=file)
