"""Version 1 of the policy file and the checkpoint: every kind of record, with its fields' types.

The keys here never change. When a class does, its line gets a `names`, `read` or `write` that keeps
the record as it was. `Kind` has the details, and docs/architecture.md each field's meaning.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from sddpgym import risk
from sddpgym.envs.account import Origin
from sddpgym.io import own
from sddpgym.io.checks import cuts, models, policies, problems
from sddpgym.io.records import ANY, FLAGS, FLOATS, INTS, NOTES, Kind
from sddpgym.io.table import Table
from sddpgym.model import CompiledStage, Cone, Floats, Layout, Problem, Program, Terms
from sddpgym.model.compiled import Prices
from sddpgym.risk.ambiguity import Transport, TransportWithMoments, WorstOfEach
from sddpgym.sddp.ambiguity import Ambiguity
from sddpgym.sddp.commitments.graph import Reduction, TwoStageGraph
from sddpgym.sddp.graph import PolicyGraph
from sddpgym.sddp.steering import BestInSample, CarriedForecast, CarriedPrice
from sddpgym.sddp.stopping import UpperBound
from sddpgym.sddp.upper.bounds import Bounds
from sddpgym.sddp.value_function import Confirmed, ValueFunction
from sddpgym.solver import Pools
from sddpgym.uncertainty import KnownTransitions, Lattice
from sddpgym.uncertainty.analogues import ForecastTransitions, MovingOutcomes
from sddpgym.uncertainty.balls import Balls
from sddpgym.uncertainty.calendar import Calendar
from sddpgym.uncertainty.continuous import Bracket, UniformBoxes
from sddpgym.uncertainty.forecasts import LatticeForecast
from sddpgym.uncertainty.kernel import KernelTransitions, LinearFeatures, OwnFeatures
from sddpgym.uncertainty.lattice import WidenedTransitions
from sddpgym.uncertainty.own import OwnTransitions
from sddpgym.uncertainty.regimes import HiddenChain, RegimeTransitions, RegimeVariation
from sddpgym.uncertainty.regression import Regression
from sddpgym.uncertainty.residuals import Residuals


def _all(wanted: Any, keys: str) -> dict[str, Any]:
    return dict.fromkeys(keys.split(), wanted)


def _graph(reduction: Reduction | None = None, **fields: Any) -> PolicyGraph:
    return TwoStageGraph(**fields, reduction=reduction) if reduction else PolicyGraph(**fields)


def _value_function(graph: PolicyGraph, trial_states: Any, **kept: Any) -> ValueFunction:
    future = ValueFunction(graph)
    future.trial_states = [list(states) for states in trial_states]
    for name, value in kept.items():
        setattr(future, name, list(value) if isinstance(value, tuple) else value)
    return future


def _stacked_trial_states(future: ValueFunction) -> list[Floats]:
    size = len(future.graph.carried)
    return [np.reshape(states, (len(states), size)) for states in future.trial_states]


NAMED = {"names": ({str: [str]}, None), "columns": ([str], None)}
PROBLEM = {
    **{"horizon": int, "discount": float, "maximizes": bool},
    **_all("layout", "states controls uncertain"),
    **{"initial": FLOATS, "settle": FLOATS, "committed": FLAGS, "lagged": INTS, "scales": FLOATS},
    **{"shared": [str], "violation_penalty": float, "derives_penalty": bool, "stages": ["stage"]},
    **{"knots": (FLOATS, None), "cyclic": bool},
}
PROBLEMS = (
    Kind("layout", Layout, {"sizes": {str: int}} | NAMED, check=problems.layout),
    Kind("terms", Terms, _all(INTS, "row column input") | {"weight": FLOATS}, check=problems.terms),
    Kind("cone", Cone, {"kind": str, "rows": INTS, "exponent": float}),
    Kind(
        "program",
        Program,
        _all("terms", "objective constraints")
        | {"equality": FLAGS, "lower": FLOATS, "upper": FLOATS, "pinned": INTS}
        | {"inputs": int, "levels": int, "integer": INTS, "cones": ["cone"]},
        check=problems.program,
    ),
    Kind(
        "stage",
        CompiledStage,
        {"program": "program", "named": "layout", "state_size": int, "parts": "terms"}
        | {"part_names": [str], "origin": INTS, "constraint_names": [str]}
        | _all(FLOATS, "uncertain_lower uncertain_upper")
        | {"prices": ("prices", None)},
        check=problems.stage,
    ),
    Kind("prices", Prices, {"layout": "layout", "rows": INTS, "signs": FLOATS}),
    Kind(
        "problem",
        Problem,
        PROBLEM,
        read=lambda: Problem.__new__(Problem),
        later=tuple(PROBLEM),
        check=problems.problem,
    ),
)

ANALOGUES = {"lattice": "lattice", "regression": "regression", "metric": FLOATS}
ANALOGUES |= {"located": [FLOATS], "bandwidth": float, "follows": (INTS, None)}
NOMINAL = ("known transitions", "kernel transitions", "forecast transitions", "moving transitions")
UNCERTAINTY = (
    Kind(
        "lattice",
        Lattice,
        {"values": [FLOATS], "weights": [FLOATS], "contexts": [INTS]},
        names={"values": "realisations", "contexts": "nodes"},
        check=models.lattice,
    ),
    Kind("known transitions", KnownTransitions, {"lattice": "lattice"}),
    Kind(
        "kernel transitions",
        KernelTransitions,
        {"lattice": "lattice", "features": [("linear features", "own features")]}
        | {"located": [FLOATS], "bandwidth": float, "follows": (INTS, None)},
        check=models.kernel,
    ),
    Kind(
        "regime transitions",
        RegimeTransitions,
        {"chain": "hidden chain", "lattice": "lattice", "emissions": [FLOATS]},
        check=models.regimes,
    ),
    Kind(
        "own transitions",
        OwnTransitions,
        {"name": str, "lattice": "lattice", "probe": [FLOATS]},
        write={"name": lambda it: own.name_of(it.model), "probe": OwnTransitions.probe},
        read=own.given_transitions,
        asks="uncertainty",
    ),
    Kind(
        "hidden chain",
        HiddenChain,
        {"features": ["linear features"]} | _all(FLOATS, "first switching means variances"),
        check=models.chain,
    ),
    Kind("linear features", LinearFeatures, _all(FLOATS, "centre matrix"), check=models.features),
    Kind(
        "own features",
        OwnFeatures,
        {"name": str},
        write={"name": lambda it: own.name_of(it.function)},
        read=own.given_features,
        asks="features",
    ),
    Kind("bracket", Bracket, {"above": ("lattice", None)}),
    Kind("uniform boxes", UniformBoxes, {"lower": FLOATS, "upper": FLOATS, "concave": FLAGS}),
    Kind("law forecast", LatticeForecast, {"transitions": "known transitions"}),
    # It is read as a regression, whose own kind is the later line and so the one that is written.
    Kind(
        "autoregression",
        Regression,
        _all(FLOATS, "means slopes"),
        read=Regression.of_order_one,
        check=models.regression,
    ),
    Kind(
        "regression",
        Regression,
        _all(FLOATS, "centres slopes alone") | {"shaped": [INTS], "cyclic": bool},
        check=models.regression,
    ),
    Kind("residuals", Residuals, _all(FLOATS, "values forecasts gains")),
    Kind("forecast transitions", ForecastTransitions, ANALOGUES, check=models.analogues),
    Kind(
        "moving transitions",
        MovingOutcomes,
        ANALOGUES | {"residuals": "residuals"},
        check=models.analogues,
    ),
    Kind(
        "widened transitions",
        WidenedTransitions,
        {"lattice": "lattice", "nominal": NOMINAL},
        check=models.widened,
    ),
    Kind(
        "balls",
        Balls,
        _all(FLOATS, "samples box steps units effects") | {"radius": (float, None)},
        check=models.balls,
    ),
    Kind(
        "ambiguity",
        Ambiguity,
        {"nominal": NOMINAL, "balls": ["balls"]} | _all([float], "radii growths"),
        check=models.ambiguity,
    ),
)

MOVES = {"mass": (FLOATS, None), "reach": INTS}
TRANSPORT = MOVES | {"distances": FLOATS, "radius": float}
RISKS = (
    Kind("expectation", risk.Expectation),
    Kind("cvar", risk.CVaR, {"tail": float, "weight": float}),
    Kind("chi squared", risk.ChiSquared, {"radius": float, "polyhedral": bool}),
    Kind("total variation", risk.TotalVariation, {"radius": float}),
    Kind("wasserstein", risk.Wasserstein, {"radius": float, "norm": float}),
    Kind("worst case", risk.WorstCase),
    Kind("entropic", risk.Entropic, {"gamma": float}),
    Kind("regime variation", RegimeVariation, {"ball": "total variation", "regimes": int}),
    Kind("worst of each", WorstOfEach, MOVES, check=models.worst_of_each),
    Kind("transport", Transport, TRANSPORT | {"growth": float}, check=models.transport),
    Kind(
        "transport with moments",
        TransportWithMoments,
        TRANSPORT | {"moments": FLOATS, "equality": FLAGS, "rates": FLOATS, "drifts": FLOATS},
        check=models.transport_with_moments,
    ),
    Kind(
        "own risk",
        own.OwnRisk,
        {"name": str} | _all(FLOATS, "weights costs outcomes values"),
        read=own.given_risk,
        asks="risk",
    ),
)

TRANSITIONS = tuple(kind.key for kind in UNCERTAINTY if kind.key.endswith("transitions"))
A_RISK = tuple(kind.key for kind in RISKS)
GRAPH = Kind(
    "model",
    PolicyGraph,
    {
        "problem": "problem",
        "transitions": TRANSITIONS,
        "risk": (A_RISK, [A_RISK]),
        "engine": str,
        "lipschitz": (float, None),
        "acting": ("problem", None),
        "steering": ("carried price", "best in sample", "carried forecast", None),
        "reduction": ("reduction", None),
        "bracket": ("bracket", "uniform boxes", None),
        "ambiguity": ("ambiguity", None),
        "first_risk": (A_RISK, None),
    },
    write={"risk": own.stored_risk, "reduction": lambda it: getattr(it, "reduction", None)},
    read=_graph,
    check=cuts.graph,
)
CUTS = (
    replace(GRAPH, stored=TwoStageGraph),
    GRAPH,
    Kind(
        "cuts",
        ValueFunction,
        {"model": "model", "trial_states": [FLOATS], "pools": ["pools"], "children": ["pools"]}
        | {"fences": [FLOATS], "exempt": [INTS], "kinks": [FLOATS], "gains": [float]}
        | {"penalty": (float, None), "confirmed": ("confirmed states", None)},
        names={"model": "graph", "pools": "cuts", "children": "multicuts"}
        | {"fences": "feasibility_cuts"},
        write={"trial_states": _stacked_trial_states},
        read=_value_function,
        check=cuts.value_function,
    ),
    Kind("confirmed states", Confirmed, {"states": [FLOATS], "costs": [FLOATS], "gap": float}),
    Kind("pools", Pools, {"planes": FLOATS}, write={"planes": "used"}, read=Pools.holding),
    Kind(
        "reduction",
        Reduction,
        {"outcomes": int, "moves": [FLOATS]} | _all([INTS], "orders representatives nearest"),
    ),
    Kind("carried price", CarriedPrice, _all(FLOATS, "initial first")),
    Kind("carried forecast", CarriedForecast, {"regression": "regression", "carried": FLAGS}),
    Kind(
        "best in sample",
        BestInSample,
        {"nodes": [FLOATS], "moving": [FLAGS], "radius": float, "discount": float}
        | {"price": ("carried price", None), "order": float},
        names={"nodes": "samples"},
    ),
    Kind(
        "bounds",
        Bounds,
        {"cuts": "cuts", "by_cuts": float, "by_envelopes": ("upper bound", None)},
        names={"cuts": "future", "by_cuts": "outer", "by_envelopes": "inner"},
        write={"cuts": "_future", "by_cuts": "_outer", "by_envelopes": "_inner"},
    ),
    Kind("upper bound", UpperBound, {"value": float, "certified": bool}),
)

TRAINED = {"settings": NOTES, "trained_on": (INTS, None), "trained_periods": ([INTS], None)}
TRAINED |= {"origin": ("origin", None)}
FITTED = TRAINED | {"made_for": ("interface", None)}
REMEMBERED = ("trained_on", "trained_periods", "made_for", "origin")
POLICIES = (
    Kind(
        "cut policy",
        "sddpgym.policies.cut_policy:CutPolicy",
        {"problem": "problem", "cuts": "cuts", "bounds": "bounds", "history": "table"} | TRAINED,
        names={"cuts": "future"},
        write={"cuts": "_decisions.future", "history": "_table"},
        later=REMEMBERED,
        check=policies.cut_policy,
    ),
    Kind(
        "network policy",
        "sddpgym.policies.network:NetworkPolicy",
        {"observation_names": [str], "network": "network", "history": "table"} | FITTED,
        write={"history": "_table"},
        later=REMEMBERED,
        check=policies.network_policy,
    ),
    Kind(
        "rule policy",
        "sddpgym.policies.rules:RulePolicy",
        {"rule": ("rolling horizon", "fixed action", "order up to", "forecast bids")}
        | {"horizon": int, "observation_names": [str]}
        | FITTED,
        later=REMEMBERED,
        check=policies.rule_policy,
    ),
)

NETWORKS_AND_RULES = (
    Kind(
        "interface",
        "sddpgym.policies.base:Interface",
        {"horizon": int, "observation_names": [str], "action_names": [str]}
        | {"action_values": FLOATS}
        | NAMED,
        check=policies.interface,
    ),
    Kind(
        "network",
        "sddpgym.policies.network:Network",
        {"horizon": int, "normaliser": "normaliser", "weights": [FLOATS], "biases": [FLOATS]}
        | {"activation": str, "squashed": bool, "adapter": "adapter"},
    ),
    Kind(
        "adapter",
        "sddpgym.policies.network:Adapter",
        {"levels": [INTS]} | _all((FLOATS, None), "knots undone"),
    ),
    Kind(
        "normaliser",
        "sddpgym.policies.network:Normaliser",
        {"mean": FLOATS, "spread": FLOATS, "limit": float},
    ),
    Kind(
        "rolling horizon",
        "sddpgym.policies.rolling:RollingHorizon",
        {"problem": "problem", "lookahead": int}
        | {"forecast": ("law forecast", "autoregression", "regression")},
        check=policies.rolling_horizon,
    ),
    Kind("fixed action", "sddpgym.policies.rules:FixedAction", {"action": FLOATS}),
    Kind(
        "order up to",
        "sddpgym.policies.rules:OrderUpTo",
        {"warehouse": "warehouse", "market": "market", "squashings": ["squashing"]}
        | _all(FLOATS, "express_level tolerated_backlog standard_level"),
    ),
    Kind(
        "warehouse",
        "sddpgym.envs.inventory.problem:Warehouse",
        _all(FLOATS, "express_cost standard_cost holding_cost backlog_cost express_limit")
        | _all(FLOATS, "standard_limit stock_limit backlog_limit initial_stock")
        | _all((FLOATS, None), "rejection_cost ordering_cost")
        | _all(float, "fixed_cost total_express_limit"),
    ),
    Kind(
        "market",
        "sddpgym.envs.inventory.problem:Market",
        {"name": str, "side_information": {str: [FLOATS]}}
        | _all(FLOATS, "lower upper base_demand loadings"),
    ),
    Kind(
        "forecast bids",
        "sddpgym.policies.rules:ForecastBids",
        {"farm": "farm", "squashings": ["squashing"], "intercept": FLOATS, "persistence": FLOATS},
    ),
    Kind(
        "farm",
        "sddpgym.envs.wind_storage:Farm",
        _all(float, "capacity penalty")
        | _all(FLOATS, "storage initial_storage retention charge_efficiency discharge_efficiency"),
    ),
    Kind(
        "squashing",
        "sddpgym.envs.actions:Squashing",
        _all(FLOATS, "centre width shift curve")
        | {"shares": ["slice"], "whole": [int], "knots": (FLOATS, None)},
        check=policies.squashing,
    ),
    Kind("slice", slice, {"start": int, "stop": int}, read=lambda start, stop: slice(start, stop)),
    Kind(
        "origin",
        Origin,
        {"problem": (str, None), "arguments": NOTES, "calendar": ("calendar", None)},
    ),
    Kind(
        "calendar",
        Calendar,
        {"first": str, "unit": str, "open_days": str} | _all(int, "step horizon stride"),
    ),
    Kind("table", Table, {"columns": NOTES, "index": ANY, "index_name": (str, None)}),
)

KINDS = PROBLEMS + UNCERTAINTY + RISKS + CUTS + POLICIES + NETWORKS_AND_RULES
