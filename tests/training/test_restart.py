import cvxpy as cp
import numpy as np
import pytest

import sddpgym as sg
from tests.problems import RandomProblem, shop_env, thrifty_env
from tests.sddp.test_bounds import METHODS, assert_closes_on
from tests.tiny_farm import TinyFarm
from tests.whole_tree import kernel_law, tree_optimum


def test_a_saved_policy_is_trained_further_and_left_as_it_was(tmp_path):
    env, trainer = shop_env(count=20, horizon=6), sg.DDSDDP()
    trainer.train(env, iterations=10).save(tmp_path / "a.policy")
    old = sg.load(tmp_path / "a.policy")
    further = trainer.train(env, start=old, iterations=10, seed=1)
    assert further.settings["started_from"] == "cuts"
    assert old.bounds.lower <= further.history["lower"].iloc[0] < further.bounds.lower
    assert old._decisions.future.cuts[0].count <= 11 < further._decisions.future.cuts[0].count


@pytest.mark.parametrize(("seed", "method"), list(enumerate(METHODS)))
@pytest.mark.sweep
def test_an_update_bounds_the_new_model_where_old_cuts_would_not(seed, method):
    trainer, options, bandwidth, measure = METHODS[method]
    spec = RandomProblem(seed)
    dearer = spec.paths[:2] + np.array([0, 3, 0])
    old = trainer(**options).train(spec.env(sg.Trajectories(dearer)), iterations=30)
    new = trainer(**options).train(spec.env(), start=old, gap=1e-6, iterations=600)
    optimum = tree_optimum(spec, *kernel_law(spec.paths, bandwidth), measure)
    assert (-old.bounds.upper > -optimum) if spec.maximizes else (old.bounds.lower > optimum)
    assert new.settings["started_from"] == "states"
    assert_closes_on(new, optimum)


def test_another_risk_makes_the_cuts_anew():
    env = shop_env()
    cautious = sg.SDDP(risk=sg.WorstCase()).train(env, iterations=20)
    neutral = sg.SDDP().train(env, start=cautious, gap=1e-7)
    assert_closes_on(neutral, sg.SDDP().train(env, gap=1e-7).bounds.lower)


def test_an_update_starts_ahead_of_a_fresh_run():
    old = sg.SDDP().train(shop_env(count=18, horizon=8), iterations=100)
    env = shop_env(count=20, horizon=8)
    updated, fresh = (
        sg.SDDP().train(env, start=old, iterations=1),
        sg.SDDP().train(env, iterations=31),
    )
    assert updated.bounds.lower > fresh.bounds.lower


@pytest.mark.slow
def test_a_policy_with_commitments_is_updated():
    farm = TinyFarm()
    old = sg.SDDP().train(TinyFarm(1).env(), iterations=5)
    new = sg.SDDP().train(farm.env(), start=old, gap=1e-6, iterations=100)
    assert_closes_on(new, farm.optimum(*kernel_law(farm.paths, np.inf)))


def test_a_start_that_does_not_fit_is_refused():
    with pytest.raises(ValueError, match="start must be a cut policy"):
        sg.SDDP().train(shop_env(), start="hydro.policy")
    with pytest.raises(ValueError, match=r"trained on 3 stages .* this run has 4"):
        sg.SDDP().train(shop_env(), start=sg.SDDP().train(shop_env(horizon=3), iterations=1))


def test_whole_states_are_not_cut_at_the_fractions_of_a_relaxation():
    def env(integer):
        def stage(s):
            x = s.state("x", lower=0, upper=1, integer=integer)
            s.minimize(1 - x.start + 4 * cp.pos(0.7 - x.start) if s.last else 1.5 * x.end)

        return sg.ProblemEnv(sg.Problem(stage, horizon=2), sg.Trajectories(np.empty((1, 2, 0))))

    relaxed = sg.SDDP().train(env(False), iterations=8)
    policy = sg.SDDP(cuts="optimality").train(env(True), start=relaxed, iterations=5)
    assert policy.bounds.lower == pytest.approx(1.5)


@pytest.mark.filterwarnings("ignore:Training ended while")
def test_feasibility_cuts_do_not_inherit_a_penalty_that_they_would_never_raise():
    env = thrifty_env()
    lenient = sg.SDDP(lipschitz=0.01).train(env, iterations=1)
    policy = sg.SDDP(recourse="cuts").train(env, start=lenient, iterations=60)
    afresh = sg.SDDP().train(env, gap=1e-7)
    assert policy.bounds.lower == pytest.approx(afresh.bounds.lower)
