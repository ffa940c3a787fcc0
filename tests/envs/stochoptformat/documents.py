"""StochOptFormat documents, and their optimum as one program with none of the package's code."""

import itertools

import cvxpy as cp
import numpy as np


def affine(constant=0.0, **weights):
    terms = [{"variable": name, "coefficient": weight} for name, weight in weights.items()]
    return {"type": "ScalarAffineFunction", "terms": terms, "constant": constant}


def quadratic(products, **weights):
    return {
        "type": "ScalarQuadraticFunction",
        "constant": 0.0,
        "affine_terms": affine(**weights)["terms"],
        "quadratic_terms": [
            {"variable_1": first, "variable_2": second, "coefficient": weight}
            for (first, second), weight in products.items()
        ],
    }


def within(function, kind, **limits):
    function = {"type": "Variable", "name": function} if isinstance(function, str) else function
    return {"function": function, "set": {"type": kind, **limits}}


def subproblem(variables, objective, constraints, random=(), sense="min"):
    return {
        "state_variables": {"x": {"in": "x_in", "out": "x_out"}},
        "random_variables": list(random),
        "subproblem": {
            "version": {"major": 1, "minor": 2},
            "variables": [{"name": name} for name in ["x_in", "x_out", *variables, *random]],
            "objective": {"sense": sense, "function": objective},
            "constraints": constraints,
        },
    }


def outcomes(*pairs):
    return [{"probability": probability, "support": support} for probability, support in pairs]


def bakery():
    """Loaves cost 2 and sell for 5. With demands of 20, 30 and 50, baking 30 earns 75."""
    baking = subproblem([], affine(x_out=-2), [within("x_out", "GreaterThan", lower=0)], [], "max")
    limits = [
        within(affine(sold=1, x_in=-1), "LessThan", upper=0) | {"name": "shelf"},
        within(affine(sold=1, demand=-1), "LessThan", upper=0),
        within("sold", "GreaterThan", lower=0),
    ]
    demands = outcomes((0.3, {"demand": 20}), (0.4, {"demand": 30}), (0.3, {"demand": 50}))
    return {
        "version": {"major": 1, "minor": 0},
        "root": {"state_variables": {"x": 0}, "successors": {"dawn": 1}},
        "nodes": {
            "dawn": {"subproblem": "bake", "successors": {"day": 1}},
            "day": {"subproblem": "sell", "realizations": demands},
        },
        "subproblems": {
            "bake": baking,
            "sell": subproblem(["sold"], affine(sold=5), limits, ["demand"], "max"),
        },
        "validation_scenarios": [
            [{"node": "dawn"}, {"node": "day", "support": {"demand": demand}}]
            for demand in (12, 44)
        ],
    }


def markov_graph(seed, discounts):
    """Two nodes a stage, whose subproblems differ in coefficients, bounds, rows and variables."""
    rng, count = np.random.default_rng(seed), len(discounts)

    def successors(t):
        chances = discounts[t] * rng.dirichlet([2, 2])
        return dict(zip([f"{t}a", f"{t}b"], chances.tolist(), strict=True))

    nodes, subproblems = {}, {}
    for t, kind in itertools.product(range(count), "ab"):
        price, gain, room = rng.uniform(1, 3, 3).tolist()
        spare = {"spare": 1.0} if kind == "b" else {}
        balance = quadratic({("yield", "x_in"): 0.5}, x_out=-1, buy=1, lack=1, need=-gain, **spare)
        cost = {("yield", "buy"): price, ("need", "need"): 1.0, ("need", "yield"): 2.0}
        constraints = [
            within(balance, "EqualTo", value=0.5),
            within("x_out", "Interval", lower=0, upper=2 * room),
            *(within(name, "GreaterThan", lower=0) for name in ["buy", "lack", *spare]),
            within("buy", "LessThan", upper=6 if kind == "a" else 1),
        ]
        if spare:
            constraints.append(within(affine(1, spare=2, buy=1), "Interval", lower=1.5, upper=4))
        subproblems[f"{t}{kind}"] = subproblem(
            ["buy", "lack", *spare],
            quadratic(cost, lack=30, x_out=0.1, **spare),
            constraints,
            ["need", "yield"],
        )
        draws = [{"need": rng.uniform(2, 3), "yield": rng.uniform(1, 1.5)} for _ in range(2)]
        nodes[f"{t}{kind}"] = {
            "subproblem": f"{t}{kind}",
            "realizations": outcomes(*zip([0.25, 0.75], draws, strict=True)),
            "successors": successors(t + 1) if t + 1 < count else {},
        }
    return {
        "version": {"major": 1, "minor": 0},
        "root": {"state_variables": {"x": 1}, "successors": successors(0)},
        "nodes": nodes,
        "subproblems": subproblems,
    }


WEATHER = {
    "mixed": [(0.0, 7.5), (5.0, 5.0), (10.0, 2.5)],
    "dry": [(0.0, 7.5), (2.5, 10.0)],
    "wet": [(7.5, 5.0), (12.5, 2.5)],
}
# By name, the root's successors and each node's. A node's name begins with its weather.
CYCLES = {
    "self-loop": ({"mixed": 1}, {"mixed": {"mixed": 0.9}}),
    "discount on one edge": (
        {"wet": 1},
        {"wet": {"mixed": 1}, "mixed": {"dry": 1}, "dry": {"wet": 0.6}},
    ),
    "root enters one node": (
        {"wet 0": 0.5},
        {
            "dry 0": {"dry 1": 0.7, "wet 1": 0.3},
            "wet 0": {"dry 1": 0.2, "wet 1": 0.8},
            "dry 1": {"dry 0": 0.5, "wet 0": 0.1},
            "wet 1": {"dry 0": 0.15, "wet 0": 0.45},
        },
    ),
    "lead-in with the cycle's discount": ({"wet": 1}, {"wet": {"dry": 0.7}, "dry": {"dry": 0.7}}),
}


def reservoir(first, edges):
    """It holds 5 to 15 and starts at 10. Fuel costs 1, and spilling 10."""
    constraints = [
        within(affine(x_out=1, x_in=-1, hydro=1, spill=1, inflow=-1), "EqualTo", value=0),
        within(affine(hydro=1, fuel=1, demand=-1), "EqualTo", value=0),
        within("x_out", "Interval", lower=5, upper=15),
        *(within(name, "GreaterThan", lower=0) for name in ("hydro", "spill", "fuel")),
    ]
    week = subproblem(
        ["hydro", "spill", "fuel"], affine(spill=10, fuel=1), constraints, ["inflow", "demand"]
    )
    nodes = {}
    for name, successors in edges.items():
        weather = WEATHER[name.split()[0]]
        draws = outcomes(*((1 / len(weather), {"inflow": i, "demand": d}) for i, d in weather))
        nodes[name] = {"subproblem": "week", "realizations": draws, "successors": successors}
    return {
        "version": {"major": 1, "minor": 0},
        "root": {"state_variables": {"x": 10}, "successors": first},
        "nodes": nodes,
        "subproblems": {"week": week},
    }


LEVELS = np.arange(5, 16, 2.5)


def reservoir_futures(edges):
    """Each node's cost-to-go at the `LEVELS`, by value iteration. All kinks lie on those."""
    futures = {name: np.zeros(len(LEVELS)) for name in edges}
    for _ in range(250):
        futures = {name: reservoir_costs(edges[name], futures) for name in edges}
    return futures


def reservoir_costs(successors, futures):
    total = np.zeros(len(LEVELS))
    for name, chance in successors.items():
        for inflow, demand in (weather := WEATHER[name.split()[0]]):
            released = LEVELS[:, None] + inflow - LEVELS
            costs = np.maximum(demand - released, 10 * (released - demand)) + futures[name]
            total += chance / len(weather) * np.where(released >= 0, costs, np.inf).min(axis=1)
    return total


def reservoir_optimum(first, edges):
    return reservoir_costs(first, reservoir_futures(edges))[LEVELS == 10].item()


def value_of(function, values):
    if function["type"] == "Variable":
        return values[function["name"]]
    terms = function.get("terms", function.get("affine_terms"))
    total = function["constant"] + sum(t["coefficient"] * values[t["variable"]] for t in terms)
    for term in function.get("quadratic_terms", []):
        first, second = term["variable_1"], term["variable_2"]
        total += term["coefficient"] * values[first] * values[second] / (1 + (first == second))
    return total


def optimum(document):
    constraints, senses = [], set()

    def future(successors, state):
        return sum(
            chance * outcome["probability"] * visit(document["nodes"][name], outcome, state)
            for name, chance in successors.items()
            for outcome in document["nodes"][name].get("realizations") or outcomes((1, {}))
        )

    def visit(node, outcome, state):
        stated = document["subproblems"][node["subproblem"]]
        model, links = stated["subproblem"], stated["state_variables"]
        values = {variable["name"]: cp.Variable() for variable in model["variables"]}
        values |= outcome["support"] | {links[name]["in"]: state[name] for name in links}
        for constraint in model["constraints"]:
            value, limits = value_of(constraint["function"], values), constraint["set"]
            constraints.extend(value >= limits[key] for key in ("lower", "value") if key in limits)
            constraints.extend(value <= limits[key] for key in ("upper", "value") if key in limits)
        senses.add(model["objective"]["sense"])
        after = {name: values[links[name]["out"]] for name in links}
        own = value_of(model["objective"]["function"], values)
        return own + future(node.get("successors", {}), after)

    total = future(document["root"]["successors"], document["root"]["state_variables"])
    goal = cp.Maximize(total) if senses == {"max"} else cp.Minimize(total)
    return cp.Problem(goal, constraints).solve(cp.HIGHS)
