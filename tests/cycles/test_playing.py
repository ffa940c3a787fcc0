"""Cyclic environments, learners in them, and backtests."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import sddpgym as sg
from sddpgym.training.rl.run import Run
from tests.cycles import lake

pytestmark = pytest.mark.filterwarnings("ignore:.*(infinity|was trained on)")

YEARS = np.array([[6, 0], [1, 2], [6, 2], [1, 0], [1, 0.0]])[:, :, None]
BUILT_IN = {
    "Hydrothermal-v1": {"paths": 15},
    "Inventory-v0": {"horizon": 3, "paths": 15},
    "WindStorage-v1": {"horizon": 2, "paths": 18},
}


def test_an_episode_plays_consecutive_cycles_and_is_truncated():
    env = lake.lake_env(sg.Trajectories(YEARS), cycles=2)
    seen, steps = [env.reset(options={"trajectory": 3})[0]], []
    for _ in range(4):
        steps.append(env.step([-1.0]))
        seen.append(steps[-1][0])
    assert np.array(seen).tolist() == [[0, 3, 1], [1, 4, 0], [0, 4, 1], [1, 5, 0], [0, 5, 6]]
    assert [step[1] for step in steps] == [-8, -20, -8, -20]
    assert [step[2:4] for step in steps] == [(False, False)] * 3 + [(False, True)]
    with pytest.raises(gym.error.ResetNeeded):
        env.step([0.0])


def test_batches_say_that_it_was_truncated_too():
    env = lake.lake_env(cycles=1)
    vector, agents = sg.ProblemVectorEnv(env, num_envs=2), sg.SB3VecEnv(env, num_envs=2)
    vector.reset(seed=0), agents.reset()
    for _ in range(2):
        (*_, terminated, truncated, _), infos = (
            vector.step(np.zeros((2, 1))),
            agents.step(np.zeros((2, 1)))[3],
        )
    assert (terminated.any(), truncated.all(), infos[0]["TimeLimit.truncated"]) == (
        False,
        True,
        True,
    )


def test_a_chain_s_episodes_follow_its_wrap():
    runs = lake.chain().draw_runs(np.random.default_rng(0), 4000, 2)
    after_wet = runs[runs[:, 0, 1, 0] == 2, 1, 0, 0]
    assert (after_wet == 6).mean() == pytest.approx(0.75, abs=0.04)


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.sweep
def test_a_built_in_problem_takes_cyclic(name, tmp_path):
    env = gym.make(f"sddpgym/{name}", cyclic=True, cycles=2, split="all", **BUILT_IN[name])
    check_env(env.unwrapped, skip_render_check=True)
    trainers = {
        "SDDP": sg.SDDP(),
        "AR": sg.ARSDDP(),
        "DDR": sg.DDRSDDP(radius=0.1),
        "MPC": sg.MPC(lookahead=2),
    }
    trainers |= {"Myopic": sg.Myopic(), "PPO": sg.PPO(envs=8), "Pathwise": sg.Pathwise(envs=2)}
    trainers |= {"I": {"Rule": sg.BaseStock()}, "W": {"Rule": sg.BidForecast()}}.get(name[0], {})
    report = sg.compare(trainers, env, iterations=6, steps=100)
    assert not report.failures
    assert not any("hindsight" in caution for caution in report.cautions)
    assert (report.table["regret"].drop("hindsight") > 0).all()
    assert report.table["regret"].drop("hindsight").idxmin() != "Myopic"
    report.save(tmp_path)
    assert "Cycle by cycle" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_backtest_carries_the_state_and_settles_what_is_left():
    """One policy never turbines, and one always does all that it can."""
    env = lake.lake_env(sg.Trajectories(YEARS))
    report = sg.evaluate({"hoard": lambda _: [-1.0], "spend": lambda _: [1.0]}, env)
    totals, left = report.totals, 5 * report.table["left_over"]
    # Spending has 9, 1 + 1, 6, 0 + 1 and 0 + 1 for the wet seasons.
    assert totals["hoard"][:4].tolist() == [28] * 4
    assert totals["spend"][:4].tolist() == pytest.approx([0, 1 + 8, 0, 2 + 20])
    assert totals.iloc[-1][:2].tolist() == pytest.approx([28 + left["hoard"], 22 + left["spend"]])
    # A unit of water saves between the cheap and the dear plant's price, unless it is spilt.
    assert -5 * 6 <= left["hoard"] < -5
    assert 3 < left["spend"] <= 3 * 6 + 1e-9
    assert totals["hindsight"].sum() < totals[["hoard", "spend"]].sum().min()
    assert "one unbroken run" in report.notes[0]


def test_hindsight_is_the_best_of_all_runs():
    """With whole numbers, trying every whole release finds it."""
    env, best = lake.lake_env(sg.Trajectories(YEARS[:2])), np.inf
    for first, second in np.ndindex(4, 6):
        plan = iter([first, second, 3, 5])
        report = sg.evaluate({"it": lambda _, plan=plan: [next(plan) / 3 - 1]}, env)
        best = min(best, report.totals["it"].sum())
    for third, fourth in np.ndindex(2, 3):
        plan = iter([3, 3, 1 + third, 3 + fourth])
        report = sg.evaluate({"it": lambda _, plan=plan: [next(plan) / 3 - 1]}, env)
        best = min(best, report.totals["it"].sum())
    assert report.totals["hindsight"].sum() == pytest.approx(best)


@pytest.mark.slow
def test_a_policy_with_no_last_stage_beats_one_that_empties_the_lake_every_year():
    def make(**options):
        return gym.make("sddpgym/Hydrothermal-v0", paths=90, **options)

    train, test = make(cyclic=True), make(cyclic=True, split="test")
    finite = make().unwrapped.with_source(train.unwrapped.source)
    policies = {"cyclic": sg.SDDP().train(train, iterations=300), "finite": sg.SDDP().train(finite)}
    report = sg.evaluate(policies, test)
    assert report.table["mean"].idxmin() == "hindsight"
    assert report.table["mean"]["cyclic"] < 0.9 * report.table["mean"]["finite"]
    again = sg.evaluate(policies, finite.with_source(test.unwrapped.source), backtest=True)
    np.testing.assert_allclose(again.totals.mean(), report.totals.mean())


def test_a_finite_policy_bids_nothing_on_what_it_takes_for_the_last_day():
    finite, cyclic = (
        gym.make("sddpgym/WindStorage-v0", horizon=2, paths=6, cyclic=c) for c in (False, True)
    )
    table = sg.simulate(sg.BidForecast().train(finite), cyclic, paths=1, steps=4)
    bids = table.query("kind == 'decision' and name == 'bid'").groupby("step")["value"].sum()
    assert (bids > 0).tolist() == [True, False, True, False]


@pytest.mark.parametrize(
    ("trainer", "steps"),
    [(sg.Pathwise(layers=(16,)), 40_000), (sg.PPO(envs=32), 60_000)],
    ids=["Pathwise", "PPO"],
)
@pytest.mark.slow
def test_a_network_learns_to_keep_water_for_the_next_cycle(trainer, steps):
    env = lake.lake_env(cycles=5)
    players = {
        "network": trainer.train(env, steps=steps),
        "best": sg.SDDP().train(env, gap=1e-5),
        "myopic": sg.Myopic().train(env),
    }
    means = sg.evaluate(players, env).table["mean"]
    assert means["network"] - means["best"] < 0.4 * (means["myopic"] - means["best"])


@pytest.mark.parametrize("kind", [sg.PPO, sg.TD3])
def test_an_agent_discounts_and_is_told_to_bootstrap(kind, monkeypatch):
    runs = []
    monkeypatch.setattr(Run, "policy", lambda run, _: runs.append(run))
    kind(envs=2, layers=(4,)).train(lake.lake_env(cycles=1), steps=1)
    arena = runs[0]._arena
    arena.reset()
    *_, done, infos = [arena.step(np.zeros((2, 1))) for _ in range(2)][-1]
    assert (runs[0].agent.gamma, done.all(), infos[0]["TimeLimit.truncated"]) == (0.9, True, True)
    assert infos[0]["terminal_observation"][0] == 0
