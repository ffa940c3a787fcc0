import pickle
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest

import sddpgym as sg
from tests.problems import RandomProblem, shop_env

TRAINERS = [sg.SDDP(), sg.DDSDDP(), sg.DDRSDDP(radius=0.3)]


def held_out_pair(name):
    if name == "shop":
        return shop_env(discount=0.9), shop_env(seed=1, discount=0.9)
    if name == "hydrothermal":
        return [gym.make("sddpgym/Hydrothermal-v0", split=s, paths=12) for s in ("train", "test")]
    spec = RandomProblem(name)
    return spec.env(), spec.env(sg.Trajectories(RandomProblem(99).paths))


@pytest.mark.parametrize("trainer", TRAINERS, ids=lambda trainer: trainer.name)
@pytest.mark.parametrize("name", ["shop", "hydrothermal", 2, 3])
@pytest.mark.sweep
def test_stepping_the_environment_costs_what_the_policy_s_own_programs_cost(name, trainer):
    train, test = held_out_pair(name)
    policy, problem = trainer.train(train, iterations=30), train.unwrapped.problem
    report = sg.evaluate({"policy": policy}, test)
    for index, path in enumerate(test.unwrapped.source.values):
        observation, _ = test.reset(options={"trajectory": index})
        state, own, stepped = problem.initial, 0.0, 0.0
        for t, seen in enumerate(path):
            # The program's raw answer, which never meets an action or the environment.
            inputs, weights, _ = policy._decisions.prepare(t, np.append(state, seen)[None], None)
            solved = policy._decisions.solve(t, inputs, weights)
            future = problem.discount * solved.columns[0, -1] * (t < problem.horizon - 1)
            own += problem.discount**t * (solved.values[0] - future)
            state = solved.columns[0, : len(state)]
            observation, reward, _, _, info = test.step(policy.predict(observation)[0])
            stepped -= reward
            assert info["moved"] < 1e-7
        assert stepped == pytest.approx(own, rel=1e-7)
        assert report.totals["policy"][index] == pytest.approx(problem.sign * own, rel=1e-7)
        assert problem.sign * report.totals["hindsight"][index] <= own + 1e-7 * abs(own)


def newsvendor(sign):
    def stage(s):
        stock = s.state("stock", lower=0, upper=100)
        demand = s.uncertain("demand", lower=0)
        order = s.control("order", lower=0, upper=0 if s.last else 100)
        sold = s.variable("sold", lower=0)
        s.require(stock.end == stock.start + order - sold, sold <= demand)
        s.maximize(10 * sold - 3 * order) if sign > 0 else s.minimize(3 * order - 10 * sold)

    return sg.Problem(stage, horizon=2, discount=0.5)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_decision_s_figures_are_in_the_problem_s_own_sense(sign):
    source = sg.Independent([[[0]], [[10], [20], [30], [40]]])
    policy = sg.SDDP().train(sg.ProblemEnv(newsvendor(sign), source), gap=1e-9)
    # The 11th unit sells with probability 3/4, for 3.75 today; the 21st for 2.5, under its cost.
    decision = policy.decide(0, {"stock": 5}, {"demand": 0})
    assert decision.values["order"] == pytest.approx([15])
    assert decision.values["stock"] == pytest.approx([20])
    assert decision.objective == pytest.approx(sign * -45)
    assert decision.cost_to_go == pytest.approx(sign * 0.5 * 10 * 17.5)
    assert decision.marginal_values["stock"] == pytest.approx([3])
    last = policy.decide(1, [5], [7])
    assert (last.objective, last.cost_to_go) == (sign * 50, 0)
    assert last.marginal_values["stock"] == pytest.approx([10])


@pytest.mark.parametrize("seen", [0.3, 1.4, 2.6, 50.0])
def test_an_unseen_observation_gets_the_newsvendor_s_order_under_its_own_weights(seen):
    paths = np.array([[0, 10], [1, 20], [2, 30], [3, 40]])
    env = sg.ProblemEnv(newsvendor(1), sg.Trajectories(paths[:, :, None]))
    policy = sg.DDSDDP(bandwidth=0.5, features="raw").train(env, iterations=60)
    weights = np.exp(-np.abs(paths[:, 0] - seen) / 0.5)
    weights /= weights.sum()
    gains = [5 * weights @ np.minimum(paths[:, 1], stock) - 3 * stock for stock in paths[:, 1]]
    assert policy.decide(0, [0], [seen]).values["stock"] == pytest.approx(
        [paths[np.argmax(gains), 1]]
    )


@pytest.mark.parametrize("trainer", TRAINERS, ids=lambda trainer: trainer.name)
def test_a_batch_gets_the_answers_of_its_rows(trainer):
    policy, rng = trainer.train(shop_env(), iterations=20), np.random.default_rng(0)
    observations = np.column_stack([rng.integers(4, size=12), rng.uniform(0, 60, (12, 4))])
    copy = pickle.loads(pickle.dumps(policy))
    singly = [copy.predict(row)[0] for row in observations]
    np.testing.assert_array_equal(policy.predict(observations)[0], singly)
    assert isinstance(policy, sg.Policy)


@pytest.mark.parametrize("trainer", TRAINERS[:2], ids=lambda trainer: trainer.name)
def test_where_no_move_is_feasible_predict_goes_on_and_decide_explains(trainer):
    policy = trainer.train(shop_env(), iterations=5)
    assert policy.predict([1, 0, 0, 500, 0])[0][0] == 1
    with pytest.raises(sg.InfeasibleError, match="Stage 1 is infeasible"):
        policy.decide(1, [0, 0], [500, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.decide(4, [0, 0], [1, 1]), "from 0 to 3"),
        (lambda p: p.decide(0, [0], [1, 1]), r"needs 2 values: stock \(2\)"),
        (lambda p: p.decide(0, {"stok": [0, 0]}, [1, 1]), r"exactly the names \['stock'\]"),
        (lambda p: p.decide(0, [0, 0], [1, np.nan]), "NaN"),
        (lambda p: p.predict([0, 1, 2]), "observations of 5 entries"),
        (lambda p: p.predict([4, 0, 0, 0, 0]), "Reset the environment"),
        (lambda p: p.predict(shop_env().reset()), "Unpack it"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(sg.SDDP().train(shop_env(), iterations=1))


@pytest.mark.parametrize("trainer", [sg.SDDP(), sg.DDSDDP(), sg.MPC()], ids=["SDDP", "DD", "MPC"])
def test_threads_that_share_a_policy_get_the_answers_that_they_would_alone(trainer):
    policy = trainer.train(shop_env(), **{} if isinstance(trainer, sg.MPC) else {"iterations": 10})
    rng = np.random.default_rng(0)
    batches = [np.insert(rng.uniform(0, 60, (n, 4)), 0, 1, axis=1) for n in range(50, 450, 50)]
    alone = [policy.predict(batch)[0] for batch in batches]
    with ThreadPoolExecutor(4) as pool:
        for (actions, _), expected in zip(pool.map(policy.predict, batches), alone, strict=True):
            np.testing.assert_array_equal(actions, expected)
