"""What a trainer puts between its network and any environment."""

import numpy as np
import pytest

import sddpgym as sg
from sddpgym.policies.network import Adapter
from sddpgym.training.rl.agent_run import Arena
from sddpgym.training.rl.run import Run
from tests.problems import shop_env

SMALL = {"envs": 4, "layers": (8,), "batch_size": 16}


def trap(s):
    """The middle of each range is ruinous: the best is to order 40 and to throw nothing away."""
    stock = s.state("stock", lower=0, upper=2000, initial=0)
    order, thrown = s.control("order", lower=0, upper=400), s.control("thrown", lower=0, upper=50)
    lost, demand = s.variable("lost", lower=0), s.uncertain("demand")
    s.require(stock.end == stock.start + order + lost - demand - thrown, lost <= demand + thrown)
    s.minimize(order + 100 * thrown + 5 * lost + stock.end)


@pytest.mark.parametrize("kind", [sg.PPO, sg.SAC, sg.TD3, sg.Pathwise])
def test_a_network_starts_from_the_best_constant_action_on_a_user_s_problem(kind):
    env = sg.ProblemEnv(sg.Problem(trap, horizon=3), sg.Trajectories(np.full((10, 3, 1), 40.0)))
    mapped, plain = (
        kind(action_map=given, envs=2).train(env, steps=1).history["validation"].iloc[0]
        for given in (True, False)
    )
    assert mapped == pytest.approx(3 * 40)
    assert plain > 3 * 100 * 10


def test_a_drifting_vector_is_shown_without_its_level():
    adapter = Adapter(levels=(np.array([2, 3]),))
    cheap, dear = adapter.inputs(np.array([[1, 7, 10, 30.0], [1, 7, 100, 300.0]]), horizon=2)
    assert cheap.tolist() == dear.tolist() == [1, 7, 0.5, 1.5, 0, 1]


def test_twins_share_a_path_and_are_rewarded_by_their_lead(monkeypatch):
    env, arenas = shop_env(count=30), []
    monkeypatch.setattr(Run, "policy", lambda run, _: arenas.append(run._arena))
    for twins in (1, 2):
        sg.PPO(**SMALL, twins=twins, resample=False, early_rewards=False).train(env, steps=1)
    alone, paired = arenas
    assert isinstance(paired, Arena)
    seen = paired.reset()
    assert (seen[0] == seen[1]).all()
    assert (seen[0] != seen[2]).any()

    actions = np.random.default_rng(0).uniform(-1, 1, (4, 4))
    alone._observations = alone._episodes.start(paired._episodes._paths)
    alone._adapter = paired._adapter
    own = alone.step(actions)[1]
    np.testing.assert_allclose(paired.step(actions)[1], own - own[[1, 0, 3, 2]])


@pytest.mark.parametrize("kind", [sg.SAC, sg.TD3])
def test_the_actor_learns_at_its_share_of_the_rate(kind, monkeypatch):
    agents = []
    monkeypatch.setattr(Run, "policy", lambda run, _: agents.append(run.agent))
    kind(**SMALL, actor_rate=0.25).train(shop_env(), steps=150)
    parts = agents[0].actor, agents[0].critic
    actor, critic = (part.optimizer.param_groups[0]["lr"] for part in parts)
    assert actor == pytest.approx(0.25 * critic)
