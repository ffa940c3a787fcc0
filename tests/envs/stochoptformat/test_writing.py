import hashlib
import json
from functools import partial

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest

import sddpgym as sg
from tests.envs.stochoptformat.documents import bakery, markov_graph, optimum, value_of
from tests.problems import RandomProblem, shop_env
from tests.whole_tree import kernel_law, tree_optimum


@pytest.fixture
def path(tmp_path):
    return tmp_path / "written.sof.json"


@pytest.mark.parametrize(("seed", "markov"), [(0, False), (1, True)])
@pytest.mark.sweep
def test_a_written_file_has_the_problem_s_optimum_and_reads_back(path, seed, markov):
    spec = RandomProblem(seed)
    values, transitions = kernel_law(spec.paths[:2], 1.0 if markov else np.inf)
    source = sg.MarkovChain(values, transitions) if markov else sg.Trajectories(spec.paths[:2])
    sg.write_stochoptformat(spec.env(source), path)
    expected = tree_optimum(spec, values, transitions)
    assert optimum(json.loads(path.read_text())) == pytest.approx(expected, rel=1e-6)
    bounds = sg.SDDP().train(sg.read_stochoptformat(path), gap=1e-9, iterations=200).bounds
    assert (bounds.lower, bounds.upper) == pytest.approx((expected, expected), rel=1e-6)


def test_what_is_written_fits_the_schema(path, faults):
    spec = RandomProblem(1, horizon=2)
    chain = spec.env(sg.MarkovChain(*kernel_law(spec.paths, 1.0)))
    for env, test in [(chain, spec.env()), (shop_env(horizon=2), None)]:
        sg.write_stochoptformat(env, path, test=test)
        assert faults(path, "sof-1") == []
    path.write_text(path.read_text().replace('"LessThan"', '"Below"'))
    assert faults(path, "sof-1") != []


@pytest.mark.parametrize("name", ["Hydrothermal", "Portfolio", "Inventory"])
def test_a_built_in_problem_keeps_its_test_paths_and_their_best_totals(tmp_path, name):
    train, test = (
        gym.make(f"sddpgym/{name}-v0", split=split, horizon=2, paths=6).unwrapped
        for split in ("train", "test")
    )
    sg.write_stochoptformat(train, tmp_path / "packed.sof.json.gz", test=test)
    again = sg.read_stochoptformat(tmp_path / "packed.sof.json.gz", split="test")
    assert again.observation_names == test.observation_names
    np.testing.assert_array_equal(again.source.values, test.source.values)
    ours, theirs = (
        sg.evaluate({"any": lambda _, env=env: env.action_space.low}, env).totals["hindsight"]
        for env in (test, again)
    )
    np.testing.assert_allclose(theirs, ours, rtol=1e-7, atol=1e-9)


def test_a_lagged_value_becomes_a_state_unless_it_multiplies_a_decision(path):
    def stage(s, multiplies):
        seen, paid = s.uncertain("seen"), s.control("paid", lower=1)
        before = s.previous(seen, initial=2)
        s.require(paid >= before)
        s.minimize(before @ paid if multiplies else paid)

    source = sg.Independent([[[3.0], [5.0]], [[9.0]]])
    plain, bilinear = (
        sg.ProblemEnv(sg.Problem(lambda s, m=m: stage(s, m), horizon=2), source) for m in (0, 1)
    )
    sg.write_stochoptformat(plain, path)
    assert optimum(json.loads(path.read_text())) == pytest.approx(2 + (3 + 5) / 2)
    with pytest.raises(ValueError, match="previous_seen multiplies a decision"):
        sg.write_stochoptformat(bilinear, path)


def test_an_integer_stays_one_and_a_cone_is_refused(path, faults):
    def stage(s, integer):
        crates = s.control("crates", lower=0, integer=integer)
        s.require(crates >= s.uncertain("need"))
        s.minimize(crates if integer else cp.square(crates))

    source = sg.Independent([[[2.5]]])
    linear, curved = (
        sg.ProblemEnv(sg.Problem(partial(stage, integer=integer), horizon=1), source)
        for integer in (True, False)
    )
    sg.write_stochoptformat(linear, path)
    assert sg.SDDP().train(sg.read_stochoptformat(path), iterations=1).bounds.lower == 3
    with pytest.raises(ValueError, match="needs a cone"):
        sg.write_stochoptformat(curved, path)
    assert faults(path, "sof-1") == []


def test_a_simulator_is_refused(path):
    env = shop_env().with_source(sg.Simulator(lambda rng, n: rng.uniform(0, 60, (n, 4, 2))))
    with pytest.raises(ValueError, match="Simulator"):
        sg.write_stochoptformat(env, path)
    assert not path.exists()


def test_noise_at_a_node_is_written_as_that_node_s_realizations(path, faults):
    spec, rng = RandomProblem(2), np.random.default_rng(0)
    values = [[spec.paths[[0, 1], t], spec.paths[[2], t]] for t in range(3)]
    moves = [rng.dirichlet([2, 2], rows) for rows in (1, 2, 2)]
    chain = sg.MarkovChain.with_noise(values, moves, probabilities=[[[0.3, 0.7], [1]]] * 3)
    sg.write_stochoptformat(spec.env(chain), path)
    document = json.loads(path.read_text())
    shares = [[r["probability"] for r in n["realizations"]] for n in document["nodes"].values()]
    assert shares == [pytest.approx([0.3, 0.7]), [1]] * 3
    expected = tree_optimum(spec, chain.values, chain.transitions)
    assert optimum(document) == pytest.approx(expected, rel=1e-6)
    assert faults(path, "sof-1") == []


def test_states_with_one_future_but_different_pasts_keep_their_own_nodes(path):
    spec = RandomProblem(2)
    values = [spec.paths[:2, t] for t in range(3)]
    moves = [np.array(m) for m in ([[0.5, 0.5]], [[0.9, 0.1], [0.2, 0.8]], [[0.4, 0.6]] * 2)]
    sg.write_stochoptformat(spec.env(sg.MarkovChain(values, moves)), path)
    document = json.loads(path.read_text())
    assert list(document["nodes"]) == [f"stage {t}, node {k}" for t in range(3) for k in range(2)]
    assert optimum(document) == pytest.approx(tree_optimum(spec, values, moves), rel=1e-6)


def test_the_portfolio_s_linear_form_has_no_product_and_the_same_optimum(path, faults):
    env = gym.make("sddpgym/Portfolio-v0", horizon=3, paths=4, assets=2)
    sg.write_stochoptformat(env, path)
    assert "Quadratic" in path.read_text()
    expected = optimum(json.loads(path.read_text()))
    sg.write_stochoptformat(env, path, linear=True)
    assert "Quadratic" not in path.read_text()
    assert optimum(json.loads(path.read_text())) == pytest.approx(expected, rel=1e-6)
    for each in (env, sg.read_stochoptformat(path)):
        bounds = sg.SDDP().train(each, gap=1e-9, iterations=100).bounds
        assert (bounds.lower, bounds.upper) == pytest.approx((expected, expected), rel=1e-6)
    assert faults(path, "sof-1") == []


def test_the_linear_form_refuses_test_paths_and_a_huge_graph(path):
    with pytest.raises(ValueError, match="Leave test out"):
        sg.write_stochoptformat(shop_env(), path, test=shop_env(), linear=True)
    env = shop_env().with_source(sg.Independent(np.random.default_rng(0).random((4, 600, 2))))
    with pytest.raises(ValueError, match="past the limit of 1,000,000"):
        sg.write_stochoptformat(env, path, linear=True)
    assert not path.exists()


def test_a_failed_write_leaves_the_old_file(path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    path.write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        sg.write_stochoptformat(shop_env(), path)
    assert [each.read_text() for each in path.parent.iterdir()] == ["old"]


def result_for(problem, path):
    policy = sg.SDDP().train(sg.read_stochoptformat(problem), iterations=30)
    sg.write_stochoptformat_result(policy, problem, path)
    return json.loads(path.read_text())


def test_a_result_holds_each_node_s_objective_and_variables(saved, path):
    problem = saved(bakery())
    result = result_for(problem, path)
    assert result["problem_sha256_checksum"] == hashlib.sha256(problem.read_bytes()).hexdigest()
    objectives = [visit["objective"] for scenario in result["scenarios"] for visit in scenario]
    assert objectives == pytest.approx([-60, 5 * 12, -60, 5 * 30])
    dawn, day = (visit["primal"] for visit in result["scenarios"][0])
    assert dawn == pytest.approx({"x_in": 0, "x_out": 30})
    assert [day[name] for name in ("x_in", "sold", "demand")] == pytest.approx([30, 12, 12])
    with pytest.raises(ValueError, match="the problem's own file"):
        result_for(problem, problem)


def test_a_result_on_a_markov_graph_is_feasible_and_fits_the_schema(saved, path, faults):
    document, nodes = markov_graph(3, [1, 0.9, 0.8]), ["0b", "1a", "2b"]
    support = {"need": 2.5, "yield": 1.1}
    document["validation_scenarios"] = [[{"node": name, "support": support} for name in nodes]]
    (scenario,) = result_for(saved(document), path)["scenarios"]
    for name, visit in zip(nodes, scenario, strict=True):
        model = document["subproblems"][name]["subproblem"]
        assert set(visit["primal"]) == {variable["name"] for variable in model["variables"]}
        cost = value_of(model["objective"]["function"], visit["primal"])
        assert visit["objective"] == pytest.approx(cost)
        for constraint in model["constraints"]:
            value, limits = value_of(constraint["function"], visit["primal"]), constraint["set"]
            assert value >= limits.get("lower", limits.get("value", -np.inf)) - 1e-7
            assert value <= limits.get("upper", limits.get("value", np.inf)) + 1e-7
    assert faults(path, "sof-result") == []
