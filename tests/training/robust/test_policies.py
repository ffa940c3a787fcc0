import pickle
from functools import partial

import cvxpy as cp
import numpy as np
import pytest

import sddpgym as sg
from tests.training.robust.trees import Depot

CASES = [
    (sg.RobustDDP(), ("cost", "rhs")),
    (sg.RobustDDP(vertices=[[0.1, 0.3], [1.9, 1.6]]), ("cost", "cost")),
    (sg.WassersteinDDP(radius=0.3), ("state", "rhs")),
    (sg.WassersteinDDP(radius=0.3, moments=lambda t, v: v["seen"] <= 1.5), ("rhs", "rhs")),
    (sg.WassersteinDDP(relative_radius=0.3), ("cost", "cost")),
    (sg.NestedDistanceDDP(radius=0.3), ("rhs", "rhs")),
    (sg.NestedDistanceDDP(radius=0.3, best_in_sample=True), ("cost", "cost")),
    (sg.NestedDistanceDDP(radius=0.3, order=1), ("rhs", "state")),
    (sg.NestedDistanceDDP(radius=0.3, order=1, best_in_sample=True), ("cost", "cost")),
    (sg.NestedDistanceDDP(radius=0.3, order=2, best_in_sample=True), ("cost", "cost")),
]


@pytest.mark.parametrize(("trainer", "places"), CASES)
@pytest.mark.sweep
def test_a_policy_plays_unseen_paths_alike_after_a_file_or_a_pickle(trainer, places, tmp_path):
    spec = Depot(places, 1)
    policy = trainer.train(spec.env(), iterations=10)
    policy.save(tmp_path / "robust.policy")
    copies = {
        "loaded": sg.load(tmp_path / "robust.policy"),
        "unpickled": pickle.loads(pickle.dumps(policy)),
    }
    paths = np.random.default_rng(0).uniform(spec.lower, spec.upper, (5, 3, 2))
    env = sg.ProblemEnv(policy.problem, sg.Trajectories(paths))
    totals = sg.evaluate({"trained": policy, **copies}, env).totals
    assert (totals["trained"] <= totals["hindsight"] + 1e-7).all()
    for name, copy in copies.items():
        assert totals[name].tolist() == pytest.approx(totals["trained"].tolist(), rel=1e-9)
        assert copy.bounds.gap == pytest.approx(policy.bounds.gap, abs=1e-9)
        assert copy.settings == policy.settings


@pytest.mark.parametrize(("trainer", "places"), CASES)
def test_a_decision_shows_only_the_user_s_names_and_the_real_cost(trainer, places):
    spec, seen = Depot(places), np.array([1.9, 0.25])
    decision = trainer.train(spec.env(), iterations=10).decide(1, [3, -2], seen)
    end, move, rescue = decision.values.values()
    start = cp.Constant([3, -2])
    assert list(decision.marginal_values) == ["x"]
    assert all(row.value(1e-7) for row in spec.balance(start, end, move, rescue, seen))
    exposures = [spec.exposure(1, i, end, move) for i in (0, 1)]
    cost = spec.certain_cost(end, move, rescue).value + seen @ exposures
    assert decision.objective == pytest.approx(cost)


def test_a_run_under_moments_resumes_to_the_same_bounds(tmp_path):
    trainer, places = CASES[3]
    env, file = Depot(places, 1).env(), tmp_path / "run"
    trainer.train(env, iterations=6, checkpoint=file)
    resumed, whole = (trainer.train(env, iterations=12, checkpoint=each) for each in (file, None))
    assert resumed.history["upper"].tolist() == whole.history["upper"].tolist()


@pytest.mark.parametrize("in_costs", [False, True])
@pytest.mark.parametrize(
    "make", [sg.WassersteinDDP, sg.NestedDistanceDDP, partial(sg.NestedDistanceDDP, order=1)]
)
@pytest.mark.sweep
def test_the_units_do_not_matter(make, in_costs):
    def optimum_in(money, goods):
        def stage(s):
            stock = s.state("stock", 2, lower=0, upper=10 * goods)
            bought, lost = s.control("bought", 2, lower=0, upper=6 * goods), s.variable("lost", 2)
            seen = s.uncertain("seen", 2, lower=0)
            demand, price = (3 * goods, seen) if in_costs else (seen, np.full(2, money))
            s.require(stock.end == stock.start + bought + lost - demand, lost >= 0)
            s.minimize(price @ bought + money * cp.sum(9 * lost + 0.1 * stock.end))

        unit = money if in_costs else goods
        paths = sg.Trajectories(unit * np.random.default_rng(0).uniform(1, 5, (3, 3, 2)))
        env = sg.ProblemEnv(sg.Problem(stage, horizon=3), paths)
        return make(radius=0.5 * unit).train(env, gap=1e-7).bounds.upper / money / goods

    assert [optimum_in(1e5, 1e4), optimum_in(1e-4, 1e5)] == pytest.approx([optimum_in(1, 1)] * 2)
