import signal

import gymnasium as gym
import numpy as np
import pytest

import sddpgym as sg
from sddpgym.sddp.forward import sampling
from tests.problems import demand_paths, shop, shop_env


@pytest.fixture(scope="module")
def env():
    return shop_env()


def test_each_limit_ends_a_run(env):
    assert len(sg.SDDP().train(env, iterations=7).history) == 7
    assert sg.SDDP().train(env, seconds=1e-6, iterations=10**9).settings["stopped_by"] == "seconds"
    assert sg.SDDP().train(env, gap=0.05).bounds.gap <= 0.05
    assert sg.SDDP().train(env).settings["stopped_by"] == "stall"


def test_the_second_bound_waits_for_its_first_use(env):
    policy = sg.DDSDDP().train(env, iterations=5)
    assert list(policy.history) == ["lower", "upper", "seconds"]
    assert np.isinf(policy.history["upper"]).all()
    assert "not yet computed" in repr(policy.bounds)
    assert policy.bounds.lower < policy.bounds.upper < np.inf


def test_the_seed_alone_decides_the_result(env):
    def bounds(seed, threads):
        policy = sg.DDRSDDP().train(env, iterations=10, seed=seed, threads=threads)
        return policy.history["lower"].tolist()

    assert bounds(3, 1) == bounds(3, 2) != bounds(4, 1)


def test_ctrl_c_returns_the_policy_so_far(env, monkeypatch):
    sample, calls = sampling.forward_pass, []

    def press_at_third(*arguments):
        calls.append(None)
        if len(calls) == 3:
            signal.raise_signal(signal.SIGINT)
        return sample(*arguments)

    expected = sg.SDDP().train(env, iterations=3).bounds.lower
    monkeypatch.setattr(sampling, "forward_pass", press_at_third)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        policy = sg.SDDP().train(env, iterations=1000)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert (policy.settings["stopped_by"], policy.bounds.lower) == ("interrupt", expected)


def test_progress_goes_to_standard_error_when_asked(env, capsys):
    sg.SDDP().train(env, iterations=4)
    assert "iteration" not in capsys.readouterr().err
    sg.SDDP().train(env, iterations=4, progress=True)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert "SDDP: iteration 4, lower bound" in printed.err


def test_a_simulator_is_sampled():
    asked = []

    def sample(rng, count):
        asked.append(count)
        return rng.uniform(0, 60, (count, 4, 2))

    env = sg.ProblemEnv(sg.Problem(shop, horizon=4), sg.Simulator(sample))
    sg.DDSDDP(samples=7).train(env, iterations=2)
    assert asked[-1] == 7


def test_an_infeasible_stage_names_its_place_and_its_conflict():
    def strict(s):
        stock = s.state("stock", lower=0, upper=5, initial=2)
        demand = s.uncertain("demand")
        order = s.control("order", lower=0)
        s.require(order <= 99, name="harmless")
        s.require(stock.end == stock.start + order - demand)
        s.require(order <= 3, name="lorry")
        s.minimize(order)

    env = sg.ProblemEnv(sg.Problem(strict, horizon=2), sg.Trajectories([[[1], [17]]]))
    with pytest.raises(sg.InfeasibleError) as caught:
        sg.SDDP().train(env)
    message = str(caught.value)
    for part in ["Stage 1", "stock=[", "demand=[17", "stock.end == stock.start", "lorry"]:
        assert part in message
    assert "harmless" not in message


@pytest.mark.parametrize("through", ["one stage", "the state"])
def test_an_unbounded_problem_is_refused(through):
    def money_pump(s):
        held = s.state("held", lower=0)
        buy = s.control("buy", lower=0)
        s.require(held.end == held.start + buy)
        s.maximize(buy if through == "one stage" else 2 * held.start - buy)

    env = sg.ProblemEnv(sg.Problem(money_pump, horizon=3), sg.Trajectories(np.empty((1, 3, 0))))
    with pytest.raises(sg.UnboundedError, match=r"Stage \d is unbounded.*held, buy"):
        sg.SDDP().train(env)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda env: sg.DDSDDP(bandwidth=0), "bandwidth must be"),
        (lambda env: sg.DDSDDP(features="pcaa"), "features must be"),
        (lambda env: sg.DDRSDDP(radius=-1), "radius must be"),
        (lambda env: sg.SDDP(risk=0.2), "risk must be"),
        (lambda env: sg.SDDP(solver="gurobi"), "solver must be"),
        (lambda env: sg.SDDP().train(env, seconds=0), "seconds must be"),
        (lambda env: sg.SDDP().train(env, iterations=2.5), "iterations must be"),
        (lambda env: sg.SDDP().train(gym.make("CartPole-v1")), "Expected an sddpgym environment"),
        (lambda env: sg.SDDP().train(gym.wrappers.NormalizeObservation(env)), "would be ignored"),
        (lambda env: sg.SDDP().train(gym.wrappers.NormalizeReward(env)), "would be ignored"),
        (lambda env: sg.SDDP().train(gym.wrappers.FrameStackObservation(env, 2)), "be ignored"),
        (
            lambda env: sg.DDSDDP().train(
                env.with_source(sg.Independent(demand_paths().swapaxes(0, 1)))
            ),
            "Use sddpgym.SDDP",
        ),
    ],
)
def test_mistakes_are_named(env, call, message):
    with pytest.raises(ValueError, match=message):
        call(env)


def test_a_gap_that_cannot_be_closed_ends_the_run_with_a_warning():
    with pytest.warns(UserWarning, match="gap stalled at .* short of 1e-06"):
        policy = sg.SDDP(tolerance=100).train(shop_env(count=4, horizon=3), gap=1e-6)
    assert policy.settings["stopped_by"] == "stall"
    assert policy.bounds.gap > 1e-3
