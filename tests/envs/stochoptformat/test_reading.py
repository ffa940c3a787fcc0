import gzip
import json
import re
from functools import reduce
from operator import getitem

import pytest

import sddpgym as sg
from tests.envs.stochoptformat.documents import (
    affine,
    bakery,
    markov_graph,
    optimum,
    outcomes,
    quadratic,
    within,
)


def bounds_of(path):
    bounds = sg.SDDP().train(sg.read_stochoptformat(path), gap=1e-9, iterations=200).bounds
    return bounds.lower, bounds.upper


def changed(place, value):
    """The bakery with the entry at a dotted place replaced, or removed for None."""
    document = bakery()
    *way, last = (int(key) if key.isdigit() else key for key in place.split("."))
    reduce(getitem, way, document)[last] = value
    if value is None:
        del reduce(getitem, way, document)[last]
    return document


def test_the_format_s_news_vendor_buys_10_and_earns_5(formats):
    path = formats / "news_vendor.sof.json"
    policy = sg.SDDP().train(sg.read_stochoptformat(path), iterations=10)
    assert (policy.bounds.lower, policy.bounds.upper) == pytest.approx((5, 5))
    report = sg.evaluate({"SDDP": policy}, sg.read_stochoptformat(path, split="test"))
    assert report.totals["SDDP"].tolist() == pytest.approx([5, 5, 1.5 * 9 - 10])


@pytest.mark.parametrize(
    "form",
    [
        lambda text: text.encode(),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: gzip.compress(text.encode()),
    ],
)
def test_a_file_in_any_form_has_its_optimum(saved, form):
    assert bounds_of(saved(form(json.dumps(bakery())))) == pytest.approx((75, 75))


@pytest.mark.parametrize(
    ("seed", "discounts"), [(0, [1, 1, 1]), (1, [1, 0.9, 0.9]), (2, [0.5, 0.9, 0.7])]
)
@pytest.mark.sweep
def test_nodes_with_subproblems_of_their_own_give_the_whole_tree_s_optimum(saved, seed, discounts):
    document = markov_graph(seed, discounts)
    assert bounds_of(saved(document)) == pytest.approx((optimum(document),) * 2)


def test_a_file_of_version_0_2_is_read(saved):
    document = changed("version", {"major": 0, "minor": 2})
    document["root"] |= {"name": "0", "state_variables": {"x": {"initial_value": 4}}}
    assert sg.read_stochoptformat(saved(document)).problem.initial.tolist() == [4]


def test_a_scenario_s_node_decides_its_future_however_unusual_its_values(saved):
    document = bakery()
    document["subproblems"]["bake"]["random_variables"] = ["heat"]
    document["subproblems"]["bake"]["subproblem"]["variables"].append({"name": "heat"})
    document["root"]["successors"] = {"cold": 0.5, "warm": 0.5}
    for name, heat, demand in [("cold", 0, 60), ("warm", 20, 10)]:
        heats = outcomes((0.5, {"heat": heat}), (0.5, {"heat": heat + 1}))
        day = {"subproblem": "sell", "realizations": outcomes((1, {"demand": demand}))}
        dawn = {"subproblem": "bake", "realizations": heats, "successors": {f"{name} day": 1}}
        document["nodes"] |= {name: dawn, f"{name} day": day}
    document["validation_scenarios"] = [
        [{"node": "cold", "support": {"heat": 40}}, {"node": "cold day"}]
    ]
    policy = sg.SDDP().train(sg.read_stochoptformat(saved(document)), iterations=20)
    report = sg.evaluate({"SDDP": policy}, sg.read_stochoptformat(saved(document), split="test"))
    assert report.totals["SDDP"].tolist() == pytest.approx([(5 - 2) * 60])


SELL = "subproblems.sell.subproblem"
VECTOR = {
    "type": "VectorAffineFunction",
    "constants": [0, 25],
    "terms": [
        {"output_index": index, "scalar_term": {"variable": name, "coefficient": weight}}
        for index, name, weight in [(1, "x_in", 1), (1, "sold", -1), (2, "sold", -1)]
    ],
}
BOX = {"lower": [0, -1e30], "upper": [25, 1e30]}


@pytest.mark.parametrize(
    ("place", "constraint"),
    [
        (0, within(VECTOR, "Nonnegatives", dimension=2)),
        (
            2,
            within(
                {"type": "VectorOfVariables", "variables": ["sold", "x_in"]},
                "HyperRectangle",
                **BOX,
            ),
        ),
    ],
)
def test_vector_constraints_that_cap_the_sales_at_25(saved, place, constraint):
    best = -2 * 25 + 5 * (0.3 * 20 + 0.7 * 25)
    path = saved(changed(f"{SELL}.constraints.{place}", constraint))
    assert bounds_of(path) == pytest.approx((best, best))


@pytest.mark.parametrize(("kind", "sold"), [("Integer", 12), ("ZeroOne", 1)])
def test_whole_loaves(saved, kind, sold):
    document = bakery()
    document["subproblems"]["sell"]["subproblem"]["constraints"].append(within("sold", kind))
    for each in document["subproblems"].values():
        each["subproblem"]["constraints"].append(within("x_out", "Interval", lower=0, upper=60))
    policy = sg.SDDP().train(sg.read_stochoptformat(saved(document)), iterations=1)
    assert policy.decide(1, [30], [12.5]).values["sold"] == pytest.approx(sold)


def test_a_parameter_is_a_number_and_may_bear_a_state_s_name(saved):
    document = changed(f"{SELL}.objective.function", quadratic({("x", "sold"): 1}))
    model = document["subproblems"]["sell"]["subproblem"]
    model["variables"].append({"name": "x"})
    model["constraints"].append(within("x", "Parameter", value=5))
    assert bounds_of(saved(document)) == pytest.approx((75, 75))


def test_a_variable_may_bear_a_state_s_name(saved):
    path = saved(json.dumps(bakery()).replace('"sold"', '"x"').encode())
    assert bounds_of(path) == pytest.approx((75, 75))


def test_an_infeasible_node_names_the_file_s_constraints(saved):
    policy = sg.SDDP().train(sg.read_stochoptformat(saved(bakery())), iterations=2)
    with pytest.raises(sg.InfeasibleError, match="shelf"):
        policy.decide(1, {"x": -1}, {"demand": 20})


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        (f"{SELL}.constraints.2.set.type", "Semiinteger", "constraints[2].set is Semiinteger"),
        (f"{SELL}.constraints.0.set.type", "Integer", "makes an expression or a given value"),
        (f"{SELL}.constraints.2.set.type", "SecondOrderCone", "is SecondOrderCone"),
        (f"{SELL}.objective.function.type", "ScalarNonlinearFunction", "ScalarNonlinearFunction"),
        (f"{SELL}.objective.function", quadratic({("sold", "x_in"): 1}), "'sold' and 'x_in'"),
        (f"{SELL}.objective.function", VECTOR, "multi-objective"),
        (f"{SELL}.objective.sense", "min", "Give all one sense"),
        ("nodes.day.successors", {"day": 0.9}, "nodes.dawn is a lead-in to the cycle"),
        ("root.successors", {"dawn": 0.5, "day": 0.5}, "A random horizon"),
        ("version.major", 0, "version 0.0"),
        ("version", None, "lacks 'version'"),
        ("nodes.dawn.sucessors", {}, "Did you mean 'successors'?"),
        ("nodes.dawn.successors", {"night": 1}, "names 'night', which is not a node"),
        ("nodes.day.realizations", None, "nodes.day.realizations are missing"),
        ("nodes.day.realizations.0.probability", 0.4, "sum to 1.1"),
        ("nodes.day.realizations.0.support", {}, "realizations[0].support lacks 'demand'"),
        ("nodes.day.realizations.0.support.demand", "20", "must be a number, not '20'"),
        ("nodes.day.realizations.0.support.demand", float("nan"), "is NaN"),
        ("nodes.day.realizations.0.support.demand", 10**400, "past the limit of 1e+20"),
        (f"{SELL}.objective.function", affine(solt=5), "Did you mean 'sold'?"),
        ("subproblems.sell.state_variables.x.out", "x_in", "a second role"),
        ("validation_scenarios.0.1", None, "has 1 nodes"),
        ("validation_scenarios.0.1.node", "dawn", "not a node of stage 1"),
        ("validation_scenarios", None, "no validation scenarios"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_refused_by_name(saved, place, value, message):
    with pytest.raises(ValueError, match=rf"problem\.sof\.json: .*{re.escape(message)}"):
        sg.read_stochoptformat(saved(changed(place, value)), split="test")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'{"root": {},}', "not valid JSON .*line 1"),
        (b"[" * 100_000, "not valid JSON"),
        (b'{"nodes": 1, "nodes": 2}', "'nodes' twice"),
        (b'{"version": {}, "variables": []}', "not in StochOptFormat"),
        (gzip.compress(bytes(999))[:-9], "cannot be unpacked"),
    ],
    ids=range(5),
)
def test_a_file_that_is_no_document_is_refused(saved, content, message):
    with pytest.raises(ValueError, match=message):
        sg.read_stochoptformat(saved(content))


def test_a_small_file_that_stands_for_a_huge_problem_is_refused(saved):
    document = changed("validation_scenarios", None)
    document["nodes"] |= {
        str(t): {"subproblem": "bake", "successors": {str(t + 1) if t < 499 else "dawn": 1}}
        for t in range(500)
    }
    document["root"]["successors"] = {"0": 1}
    variables = document["subproblems"]["bake"]["subproblem"]["variables"]
    variables += [{"name": str(k)} for k in range(1000)]
    with pytest.raises(ValueError, match="limit of 100,000 variables and constraints"):
        sg.read_stochoptformat(saved(document))


def places_in(value, prefix=""):
    for key in value if isinstance(value, dict) else range(len(value)):
        yield f"{prefix}{key}"
        if isinstance(value[key], dict | list):
            yield from places_in(value[key], f"{prefix}{key}.")


@pytest.mark.parametrize("wrong", [True, [[]], {"": 1}])
def test_a_wrong_value_in_any_place_is_refused_with_a_place(saved, wrong):
    accepted = []
    for place in places_in(bakery()):
        try:
            sg.read_stochoptformat(saved(changed(place, wrong)))
        except ValueError as error:
            refusal = str(error).partition(".sof.json: ")[2]
        else:
            accepted.append(place)
            continue
        assert refusal.startswith(tuple(bakery())), refusal
    # A subproblem's minor version has no bearing on how it is read.
    assert all(place.endswith("subproblem.version.minor") for place in accepted), accepted
