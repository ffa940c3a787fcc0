"""The `-v1` environments are the same problems, with actions and rewards that suit a learner."""

from functools import cache

import gymnasium as gym
import numpy as np
import pytest

import sddpgym as sg
from sddpgym.envs import warp
from sddpgym.envs.registry import BUILT_IN

RULES = {
    "hydrothermal": sg.Myopic(),
    "portfolio": sg.EqualWeights(),
    "inventory": sg.BaseStock(),
    "wind-storage": sg.BidForecast(),
}


@cache
def versions(name):
    ids = BUILT_IN[name].id, BUILT_IN[name].version_1.id
    return [gym.make(each, horizon=3, paths=12).unwrapped for each in ids]


def steps(env, act):
    observation, _ = env.reset(options={"trajectory": 1})
    played = []
    for t in range(env.problem.horizon):
        played.append(env.step(act(t, observation)))
        observation = played[-1][0]
    return played


def mean_cost(env, noise):
    rng, shape = np.random.default_rng(0), env.action_space.shape
    report = sg.evaluate({"it": lambda _: rng.normal(0, noise, shape).clip(-1, 1)}, env)
    return report.totals["it"].mean()


@pytest.mark.parametrize("name", BUILT_IN)
def test_the_same_decisions_give_the_same_observations_and_total(name):
    old, new = versions(name)
    rng = np.random.default_rng(0)
    # Half of the entries lie at a bound.
    before = steps(old, lambda *_: rng.uniform(-2, 2, old.action_space.shape).clip(-1, 0.95))
    after = steps(new, lambda t, _: new.action_for(t, before[t][4]["values"]))
    assert new.observation_space == old.observation_space
    np.testing.assert_allclose([s[0] for s in after], [s[0] for s in before], rtol=1e-7, atol=1e-7)
    assert sum(s[1] for s in after) == pytest.approx(sum(s[1] for s in before), rel=1e-7)


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.filterwarnings("ignore:.* was trained on")
@pytest.mark.sweep
def test_cut_policies_and_rules_score_alike_on_both(name):
    def totals(env):
        trained = {"cuts": sg.SDDP().train(env, iterations=3), "rule": RULES[name].train(env)}
        return sg.evaluate(trained, env).totals

    old, new = map(totals, versions(name))
    np.testing.assert_allclose(new, old, rtol=1e-6, atol=1e-9)


def test_a_policy_of_one_version_is_refused_by_the_other_and_survives_saving(tmp_path):
    old, new = versions("inventory")
    policy = sg.SDDP().train(new, iterations=3)
    with pytest.raises(ValueError, match="another range"):
        sg.evaluate({"it": policy}, old)
    policy.save(tmp_path / "p")
    observation, _ = new.reset(seed=0)
    found = sg.load(tmp_path / "p").predict(observation)[0]
    np.testing.assert_array_equal(found, policy.predict(observation)[0])


def test_on_inventory_zero_rejects_nothing_and_small_noise_costs_little():
    paths = sg.Trajectories(np.random.default_rng(1).uniform(16, 24, (12, 3, 2)))
    ids = "sddpgym/Inventory-v0", "sddpgym/Inventory-v1"
    old, new = (gym.make(each, data=paths, typical_demand=20).unwrapped for each in ids)
    rng = np.random.default_rng(0)
    noisy = steps(new, lambda *_: rng.uniform(-0.4, 0.4, new.action_space.shape))
    assert [step[4]["parts"]["rejection"] for step in noisy] == [0, 0, 0]
    assert steps(old, lambda *_: np.zeros(old.action_space.shape))[0][4]["parts"]["rejection"] > 0
    assert mean_cost(new, 0.1) < 1.1 * mean_cost(new, 0.0) < 0.5 * mean_cost(old, 0.0)


def test_a_bid_s_penalty_comes_with_the_bid():
    """Bidding all the capacity earns most today, and loses by it tomorrow."""

    def first_reward(env, share):
        values = steps(env, lambda *_: np.zeros(env.action_space.shape))[0][4]["values"]
        env.reset(options={"trajectory": 1})
        bid = np.full(24, share * env.farm.capacity)
        return env.step(env.action_for(0, values | {"bid": bid}))[1]

    old, new = versions("wind-storage")
    assert first_reward(old, 1.0) > first_reward(old, 0.1)
    assert first_reward(new, 1.0) < first_reward(new, 0.1)


def test_a_trade_is_rewarded_by_the_change_in_log_wealth():
    env = versions("portfolio")[1]
    observation, reward, *_ = steps(env, lambda *_: np.zeros(env.action_space.shape))[0]
    holdings, returns = observation[1:7], np.append(observation[7:], 0.0002)
    # The utility's chords lie up to 5e-5 below the logarithm.
    assert reward == pytest.approx(np.log(holdings @ (1 + returns)), abs=6e-5)


def test_shaping_replaces_the_early_rewards():
    def shaped(env):
        policy = sg.SDDP().train(env, iterations=3)
        wrapped = sg.ShapedReward(env, policy)
        observation, rewards = wrapped.reset(options={"trajectory": 1})[0], []
        for _ in range(env.problem.horizon):
            observation, reward, *_ = wrapped.step(policy.predict(observation)[0])
            rewards.append(reward)
        return rewards

    old, new = map(shaped, versions("inventory"))
    np.testing.assert_allclose(new, old, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("noise", [0.0, 0.2, 0.8])
def test_a_warp_keeps_both_ends_rises_and_is_undone(noise):
    lower, upper, neutral = np.zeros(3), np.full(3, 100.0), np.array([0.0, 7.0, 100.0])
    values = warp.values_around(neutral, lower, upper, np.full(3, 5.0), noise)
    knots = values / 50 - 1
    ends = warp.warped(knots, np.outer([-1.0, 0.0, 1.0], np.ones(3)))
    np.testing.assert_allclose(50 * (ends + 1), [lower, neutral, upper])
    assert (np.diff(knots) >= 0).all()
    targets = np.outer(np.linspace(-1, 1, 101), np.ones(3))
    found = warp.warped(knots, warp.unwarped(knots, targets))
    np.testing.assert_allclose(found, targets, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hydrothermal", "inventory"])
def test_stock_ppo_learns_it(name):
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecNormalize

    env = versions(name)[1]
    agent = PPO("MlpPolicy", VecNormalize(sg.SB3VecEnv(env, num_envs=1)), seed=0).learn(16_000)
    zero = np.zeros(env.action_space.shape)
    means = sg.evaluate({"PPO": agent, "zero": lambda _: zero}, env).totals.mean()
    assert means["zero"] - means["PPO"] > 0.25 * (means["zero"] - means["hindsight"])
