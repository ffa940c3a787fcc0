import json

import numpy as np
import pytest

import sddpgym as sg
from sddpgym.cli.problems import pose
from tests.cycles import lake
from tests.envs.stochoptformat.documents import CYCLES, reservoir, reservoir_optimum


def bounds_of(env):
    bounds = sg.SDDP().train(env, gap=1e-7, iterations=500).bounds
    return bounds.lower, bounds.upper


def with_scenarios(*scenarios):
    """The reservoir with three seasons, on scenarios of these inflows and a demand of 5."""
    document = reservoir(*CYCLES["discount on one edge"])
    document["validation_scenarios"] = [
        [
            {"node": ("wet", "mixed", "dry")[k % 3], "support": {"inflow": inflow, "demand": 5}}
            for k, inflow in enumerate(inflows)
        ]
        for inflows in scenarios
    ]
    return document


def test_sddp_jl_s_infinite_horizon_hydrothermal_example_costs_119_167(saved):
    env = sg.read_stochoptformat(saved(reservoir(*CYCLES["self-loop"])))
    assert (env.problem.cyclic, env.problem.horizon, env.problem.discount) == (True, 1, 0.9)
    assert bounds_of(env) == pytest.approx((119.167, 119.167), abs=5e-4)


@pytest.mark.parametrize("name", list(CYCLES)[1:])
def test_a_cycle_has_the_optimum_of_value_iteration(saved, name):
    env = sg.read_stochoptformat(saved(reservoir(*CYCLES[name])))
    assert bounds_of(env) == pytest.approx((reservoir_optimum(*CYCLES[name]),) * 2, rel=1e-6)


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ({"wet": {"dry": 1}, "dry": {"dry": 0.9}}, "nodes.wet is a lead-in .* straight into"),
        ({"wet": {"dry": 1}, "dry": {"wet": 1}}, "never left.* discount under 1"),
        ({"wet": {"wet": 0.5, "dry": 0.4}, "dry": {}}, "A random horizon"),
        (
            {
                "wet": {"dry": 0.5, "mixed": 0.5},
                "dry": {"mixed": 1},
                "mixed": {"wet 2": 1},
                "wet 2": {},
            },
            "nodes.mixed is reached at two different stages",
        ),
    ],
)
def test_a_graph_that_has_no_stages_of_one_discount_is_refused(saved, edges, message):
    with pytest.raises(ValueError, match=message):
        sg.read_stochoptformat(saved(reservoir({"wet": 1}, edges)))


@pytest.mark.parametrize(
    ("source", "first", "moves"),
    [
        (lake.chain(), lake.FIRST, lake.MOVES),
        (sg.Independent(lake.INFLOWS), np.full(2, 0.5), [np.full((2, 2), 0.5)] * 2),
    ],
)
def test_a_cyclic_problem_is_read_back_with_its_optimum(tmp_path, faults, source, first, moves):
    sg.write_stochoptformat(lake.lake_env(source, discount=0.7), path := tmp_path / "lake.sof.json")
    expected, again = first @ lake.values(moves, 0.7)[0, lake.START], sg.read_stochoptformat(path)
    assert again.problem.discount == pytest.approx(0.7)
    assert bounds_of(again) == pytest.approx((expected, expected), rel=1e-6)
    assert faults(path, "sof-1") == []


def test_test_paths_that_follow_one_another_are_one_scenario(tmp_path):
    with pytest.warns(UserWarning, match="Left out 1"):
        paths = sg.Trajectories.from_series(np.c_[[1, 0, 6, 2, np.nan, 0, 5, 1]], horizon=2)
    path = tmp_path / "lake.sof.json"
    sg.write_stochoptformat(lake.lake_env(), path, test=lake.lake_env(paths))
    assert [len(each) for each in json.loads(path.read_text())["validation_scenarios"]] == [4, 2]
    again = sg.read_stochoptformat(path, split="test").source
    assert again.values[:, :, 0].tolist() == [[1, 0], [6, 2], [5, 1]]
    assert again.follows().tolist() == [-1, 0, -1]


def test_a_backtest_plays_the_scenarios_whole_cycles(saved):
    path = saved(with_scenarios([1, 2, 3, 4, 5, 6, 7], [8], [3, 2, 1]))
    with pytest.warns(UserWarning, match="Left out 2 node"):
        env = sg.read_stochoptformat(path, split="test")
    assert env.source.values[:, :, 0].tolist() == [[1, 2, 3], [4, 5, 6], [3, 2, 1]]
    policy = sg.SDDP().train(sg.read_stochoptformat(path), iterations=5)
    assert len(sg.evaluate({"SDDP": policy}, env).totals) == 3


def test_scenarios_shorter_than_a_cycle_are_no_test_paths(saved):
    path = saved(with_scenarios([1, 2]))
    with pytest.raises(ValueError, match="at least 3 nodes"):
        sg.read_stochoptformat(path, split="test")
    assert pose(str(path), None, None, None, None).test is None


def test_a_result_plays_each_scenario_whole_and_from_the_root(saved, tmp_path, faults):
    problem, path = saved(with_scenarios([0] * 7, [0], [5, 0])), tmp_path / "result.json"
    sg.write_stochoptformat_result(lambda _: [-1.0], problem, path)  # It empties the reservoir.
    scenarios = json.loads(path.read_text())["scenarios"]
    starts = [[visit["primal"]["x_in"] for visit in each] for each in scenarios]
    assert starts == [pytest.approx([10] + [5] * later) for later in (6, 0, 1)]
    costs = [[visit["objective"] for visit in each] for each in scenarios]
    assert costs == [pytest.approx(each) for each in ([0] + [5] * 6, [0], [10 * 5, 5])]
    assert faults(path, "sof-result") == []
