import gzip
import itertools
import json

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import sddpgym as sg
from tests.cycles import lake
from tests.envs.stochoptformat.documents import (
    CYCLES,
    LEVELS,
    bakery,
    markov_graph,
    optimum,
    reservoir,
    reservoir_futures,
    reservoir_optimum,
)
from tests.problems import RandomProblem, shop_env, thrifty_env
from tests.whole_tree import kernel_law, tree_optimum


@pytest.fixture
def cuts(saved):
    """Saves a list of nodes, or bytes, as a cut file."""
    return lambda content: saved(content, "cuts.json")


@pytest.fixture
def baker(saved):
    return sg.read_stochoptformat(saved(bakery()))


def cut(intercept, slope, state=None, **more):
    at = {} if state is None else {"state": {"x": state}}
    return {"intercept": intercept, "coefficients": {"x": slope}, **at, **more}


def node(name, single=(), multi=(), risks=()):
    return {"node": name, "single_cuts": single, "multi_cuts": multi, "risk_set_cuts": risks}


# The bakery's expected sales, which bend at the demands of 20, 30 and 50.
SALES = [node("day"), node("dawn", [cut(0, 5), cut(30, 3.5), cut(90, 1.5), cut(165, 0)])]
AT_STATES = [
    node("dawn", [cut(50, 5, 10), cut(117.5, 3.5, 25), cut(150, 1.5, 40), cut(165, 0, 60)])
]
EACH_DEMAND = [
    cut(*plane, realization=k)
    for k, demand in enumerate([20, 30, 50], start=1)
    for plane in [(0, 5, 0), (5 * demand, 0, 90)]
]
MULTI = [node("dawn", [], EACH_DEMAND, [[0.3, 0.4, 0.3]])]


def bounds_of(policy):
    return policy.bounds.lower, policy.bounds.upper


def test_sddp_jl_s_own_cascade_earns_its_408_475(formats, tmp_path):
    env = sg.read_stochoptformat(formats / "cascade.sof.json")
    sg.read_sddpjl_cuts(formats / "cascade.cuts.json", env).save(tmp_path / "cascade.policy")
    policy, chain = sg.load(tmp_path / "cascade.policy"), env.source
    assert bounds_of(policy) == pytest.approx((408.475, 408.475))

    routes = list(itertools.product(*(range(len(values)) for values in chain.values)))
    paths = [[chain.values[t][k] for t, k in enumerate(route)] for route in routes]
    chances = [
        np.prod([chain.transitions[t][move] for t, move in enumerate(itertools.pairwise((0, *r)))])
        for r in routes
    ]
    report = sg.evaluate({"Julia": policy}, env.with_source(sg.Trajectories(paths)))
    assert report.totals["Julia"] @ chances == pytest.approx(408.475)


@pytest.mark.parametrize("content", [SALES, AT_STATES, MULTI], ids=["plain", "states", "multi"])
def test_each_form_of_cuts_bakes_30_loaves_and_earns_75(cuts, baker, content):
    policy = sg.read_sddpjl_cuts(cuts(content), baker)
    decision = policy.decide(0, [0], [0])
    assert (decision.values["x"][0], decision.cost_to_go) == pytest.approx((30, 135))
    assert bounds_of(policy) == pytest.approx((75, 75))


@pytest.mark.parametrize(
    "form",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: gzip.compress(text.encode()),
    ],
)
def test_a_cut_file_in_any_form_gives_its_bound(cuts, baker, form):
    path = cuts(form(json.dumps(SALES, indent=1)))
    assert sg.read_sddpjl_cuts(path, baker).bounds.upper == pytest.approx(75)


def test_the_worst_of_several_risk_sets_counts(cuts, baker):
    path = cuts([node("dawn", [], EACH_DEMAND, [[0.3, 0.4, 0.3], [1, 0, 0]])])
    policy = sg.read_sddpjl_cuts(path, baker, risk=sg.WorstCase())
    assert bounds_of(policy) == pytest.approx(((5 - 2) * 20,) * 2)


def test_cuts_that_promise_less_than_a_decision_earns_are_noticed(cuts, baker):
    with pytest.warns(UserWarning, match="another model or under a risk"):
        policy = sg.read_sddpjl_cuts(cuts([node("dawn", [cut(0, 4), cut(100, 0)])]), baker)
    assert policy.decide(0, [0], [0]).values["x"] == pytest.approx(25)


def test_training_goes_on_from_a_file_s_cuts(cuts, baker):
    rough = sg.read_sddpjl_cuts(cuts([node("dawn", [cut(0, 5), cut(165, 0)])]), baker)
    assert rough.bounds.upper == pytest.approx(165 - 2 * 33)
    assert rough.bounds.lower <= 75
    trained = sg.SDDP().train(baker, start=rough, iterations=5)
    assert trained.settings["started_from"] == "cuts"
    assert bounds_of(trained) == pytest.approx((75, 75))


@pytest.mark.parametrize("name", CYCLES)
def test_a_cycle_s_exact_cuts_give_its_optimum_and_are_written_back(saved, cuts, tmp_path, name):
    first, edges = CYCLES[name]
    futures, env = reservoir_futures(edges), sg.read_stochoptformat(saved(reservoir(first, edges)))
    chords = [
        node(each, [cut(*c) for c in zip(own, np.diff(own) / 2.5, LEVELS, strict=False)])
        for each, own in futures.items()
    ]
    policy, expected = sg.read_sddpjl_cuts(cuts(chords), env), reservoir_optimum(first, edges)
    assert bounds_of(policy) == pytest.approx((expected, expected), rel=1e-6)
    policy = sg.SDDP().train(env, start=policy, iterations=1)
    sg.write_sddpjl_cuts(policy, path := tmp_path / "ours.json")
    written = {each["node"]: each["single_cuts"] for each in json.loads(path.read_text())}
    assert written.keys() == futures.keys()
    for each, planes in written.items():
        heights = [plane["intercept"] + plane["coefficients"]["x"] * LEVELS for plane in planes]
        np.testing.assert_allclose(np.max(heights, axis=0), futures[each], rtol=1e-6)


def bound_in_julia(document, written):
    """The optimum of the first stage's nodes, each with a variable for its cost-to-go."""
    planes = {each["node"]: each["single_cuts"] for each in written}
    assert planes.keys() == document["nodes"].keys()
    for name in document["root"]["successors"]:
        own = document["nodes"][name]
        own["successors"] = {}
        stated = json.loads(json.dumps(document["subproblems"][own["subproblem"]]))
        own["subproblem"], document["subproblems"][f"{name} with cuts"] = (
            f"{name} with cuts",
            stated,
        )
        model, links = stated["subproblem"], stated["state_variables"]
        function, future = model["objective"]["function"], {"variable": "θ", "coefficient": 1}
        model["variables"].append({"name": "θ"})
        function.get("terms", function.get("affine_terms")).append(future)
        for plane in planes[name]:
            slopes = plane["coefficients"].items()
            terms = [future, *({"variable": links[s]["out"], "coefficient": -w} for s, w in slopes)]
            side = "lower" if model["objective"]["sense"] == "min" else "upper"
            row = {"type": "ScalarAffineFunction", "terms": terms, "constant": 0}
            model["constraints"].append({"function": row, "set": {side: plane["intercept"]}})
    return optimum(document)


@pytest.mark.parametrize(("markov", "linear"), [(False, False), (True, False), (True, True)])
def test_our_cuts_give_the_optimum_in_the_model_that_we_write(tmp_path, markov, linear):
    spec, model, path = RandomProblem(1), tmp_path / "model.sof.json", tmp_path / "cuts.json"
    values, transitions = kernel_law(spec.paths[:2], 1.0 if markov else np.inf)
    env = spec.env(sg.MarkovChain(values, transitions) if markov else sg.Independent(values))
    sg.write_stochoptformat(env, model, linear=linear)
    sg.write_sddpjl_cuts(sg.SDDP().train(env, gap=1e-9, iterations=200), path, linear=linear)
    expected = tree_optimum(spec, values, transitions)
    files = (json.loads(each.read_text()) for each in (model, path))
    assert bound_in_julia(*files) == pytest.approx(expected, rel=1e-6)
    for each in (env, sg.read_stochoptformat(model)):
        policy = sg.read_sddpjl_cuts(path, each)
        assert bounds_of(policy) == pytest.approx((expected, expected), rel=1e-6)


@pytest.mark.parametrize("document", [bakery, lambda: markov_graph(2, [0.5, 0.9, 0.7])])
def test_cuts_for_a_file_s_problem_have_its_names_and_its_discounts(saved, tmp_path, document):
    env, path = sg.read_stochoptformat(saved(document())), tmp_path / "cuts.json"
    policy = sg.SDDP().train(env, gap=1e-9, iterations=200)
    sg.write_sddpjl_cuts(policy, path)
    written = json.loads(path.read_text())
    assert bound_in_julia(document(), written) == pytest.approx(optimum(document()), rel=1e-6)
    policy.save(tmp_path / "kept.policy")
    sg.write_sddpjl_cuts(sg.load(tmp_path / "kept.policy"), path, env=env)
    assert json.loads(path.read_text()) == written


def test_a_cyclic_chain_s_cuts_come_back_as_they_went(tmp_path):
    env, path = lake.lake_env(discount=0.7), tmp_path / "cuts.json.gz"
    policy = sg.SDDP().train(env, gap=1e-7, iterations=500)
    sg.write_sddpjl_cuts(policy, path)
    expected = lake.FIRST @ lake.values(discount=0.7)[0, lake.START]
    assert sg.read_sddpjl_cuts(path, env).bounds.lower == pytest.approx(expected, rel=1e-6)
    with pytest.raises(ValueError, match="another distribution"):
        sg.write_sddpjl_cuts(policy, path, env=env.with_source(sg.Independent(lake.INFLOWS)))


def test_cuts_of_an_unreached_node_are_passed_over_and_missing_ones_noted(saved, cuts):
    edges = {"wet": {"dry": 1}, "wet 2": {"dry": 1}, "dry": {"mixed": 1}, "mixed": {}}
    env = sg.read_stochoptformat(saved(reservoir({"wet": 1}, edges)))
    with pytest.warns(UserWarning, match=r"no cuts for 1 node\(s\), such as 'dry'"):
        policy = sg.read_sddpjl_cuts(
            cuts([node("wet", [cut(2, 0)]), node("wet 2", [cut(9, 0)])]), env
        )
    assert policy.decide(0, [10], [7.5, 5]).cost_to_go == pytest.approx(2)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (bakery(), "not a list of nodes"),
        (b"[{", "not valid JSON"),
        ([node("dawn")], "It has no cuts"),
        ([node("1", [cut(0, 5)])], "is '1', but .* such as 'dawn'"),
        ([node("day", [cut(0, 5)])], "'day', which has no successor"),
        ([node("dawn", [cut(0, 5, stat={"x": 1})])], "Did you mean 'state'"),
        ([node("dawn", [cut(0, 5, coefficients={"y": 1})])], "states 'y', but .* has 'x'"),
        ([node("dawn", [cut(None, 5)])], r"\[0\].single_cuts\[0\].intercept must be a number"),
        ([node("dawn", [cut(0, float("nan"))])], "is NaN"),
        ([node("dawn", [], EACH_DEMAND)], "weigh 0 realizations"),
        ([node("dawn", [], EACH_DEMAND[:4], [[0.3, 0.4, 0.3]])], "none for realization 3"),
        ([node("dawn", [], EACH_DEMAND, [[1, 0, 0], [1]])], "equally long"),
        ([node("dawn", [cut(0, 5)], [], [[]])], "equally long"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "",
)
def test_a_faulty_cut_file_is_refused_with_its_place(cuts, baker, content, message):
    with pytest.raises(ValueError, match=rf"cuts\.json: .*{message}"):
        sg.read_sddpjl_cuts(cuts(content), baker)


def small_env(source=None, committed=False, **declared):
    def stage(s):
        declare = s.commitment if committed else s.state
        level = declare("level", lower=0, upper=6, initial=0, **declared)
        need = s.uncertain("need", lower=0, upper=6)
        s.minimize(cp.abs(level.start - need) + 0.1 * level.end)

    source = source or sg.Independent([[[1.5], [4.0]]] * 2)
    return sg.ProblemEnv(sg.Problem(stage, horizon=2), source)


def drifting_env():
    steps = np.random.default_rng(0).uniform(-0.2, 0.2, (30, 2, 1))
    return small_env(sg.Trajectories(np.linspace(1, 5, 30)[:, None, None] + steps))


@pytest.mark.parametrize(
    ("trainer", "env", "message"),
    [
        (sg.DDSDDP(), shop_env, "as by a kernel"),
        (sg.WassersteinDDP(radius=0.1), drifting_env, "of its own making"),
        (sg.ARSDDP(lags=1), drifting_env, "such as forecasts"),
        (sg.SDDP(recourse="cuts"), thrifty_env, "feasibility cuts"),
        (sg.SDDP(), lambda: small_env(committed=True), "commitments"),
        (sg.SDDP(cuts="reverse-norm"), lambda: small_env(integer=True), "reverse-norm"),
        (
            sg.SDDP(),
            lambda: small_env(sg.Distributions([[1], [stats.uniform(1, 4)]])),
            "continuous distribution",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_policy_that_is_more_than_cuts_is_refused(tmp_path, trainer, env, message):
    policy = trainer.train(env(), iterations=6)
    with pytest.raises(ValueError, match=f"cannot hold this policy: .*{message}"):
        sg.write_sddpjl_cuts(policy, tmp_path / "cuts.json")
    assert not list(tmp_path.iterdir())


def test_arguments_of_the_wrong_kind_are_named(cuts, baker):
    with pytest.raises(ValueError, match="Only a cut policy"):
        sg.write_sddpjl_cuts(baker, cuts([]))
    with pytest.raises(ValueError, match="path first"):
        sg.read_sddpjl_cuts(baker, cuts(SALES))
    with pytest.raises(ValueError, match="commitments"):
        sg.read_sddpjl_cuts(cuts(SALES), small_env(committed=True))


def test_a_node_goes_by_its_name_and_one_that_is_not_there_is_refused(formats):
    env = sg.read_stochoptformat(formats / "cascade.sof.json")
    policy = sg.read_sddpjl_cuts(formats / "cascade.cuts.json", env)
    names = env.problem.node_names[1]
    assert sorted(names) == ["(2, 1)", "(2, 2)"]
    futures = [
        [policy.decide(1, [40, 0], {"inflow": 15, "node": node}).cost_to_go for node in nodes]
        for nodes in (names, range(2))
    ]
    assert futures[0] == futures[1] != futures[1][::-1]
    for node in (2, 0.5, "(3, 1)"):
        with pytest.raises(ValueError, match=r"no such node.*0 for '\(2, "):
            policy.decide(1, [40, 0], {"inflow": 15, "node": node})
    with pytest.raises(ValueError, match="read_sddpjl_cuts"):
        sg.read_stochoptformat(formats / "cascade.cuts.json")
