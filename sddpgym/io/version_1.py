"""Every class that a policy file can hold, under the key that names it there for good.

A new class takes a line here. A new parameter of a constructor, such as a dataclass's field, takes
none, but needs a default under which older files decide as they did. Any other attribute that is
to be kept goes under `attributes`. `Kind` has the details, and docs/policy-file.md the fields.
"""

from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from sddpgym import risk
from sddpgym.envs.actions import Squashing
from sddpgym.io import checks, own
from sddpgym.io.records import Kind, Notes
from sddpgym.model import CompiledStage, Cone, Flags, Floats, Ints, Layout, Problem, Program, Terms
from sddpgym.policies.base import Interface
from sddpgym.policies.cut_policy import CutPolicy
from sddpgym.policies.fingerprints import Periods
from sddpgym.policies.network import Network, NetworkPolicy, Normaliser
from sddpgym.policies.rolling import RollingHorizon
from sddpgym.risk.ambiguity import Transport, TransportWithMoments, WorstOfEach
from sddpgym.solver import Pools
from sddpgym.uncertainty import KnownTransitions, Lattice
from sddpgym.uncertainty.continuous import Bracket, UniformBoxes
from sddpgym.uncertainty.forecasts import Autoregression, LatticeForecast
from sddpgym.uncertainty.kernel import KernelTransitions, LinearFeatures, OwnFeatures
from sddpgym.uncertainty.regimes import HiddenChain, RegimeTransitions, RegimeVariation
from sddpgym.value.bounds import Bounds
from sddpgym.value.confirmed import Confirmed
from sddpgym.value.cuts import Cuts
from sddpgym.value.model import Model
from sddpgym.value.points import UpperBound
from sddpgym.value.steering import BestInSample, CarriedPrice
from sddpgym.value.written_out.reduction import Reduction


def _uncompiled() -> Problem:
    return Problem.__new__(Problem)


def _cuts(model: Model, trial_states: list[Floats]) -> Cuts:
    cuts = Cuts(model)
    cuts.trial_states = [list(states) for states in trial_states]
    return cuts


def _stacked_trial_states(cuts: Cuts) -> list[Floats]:
    size = len(cuts.model.carried)
    return [np.reshape(states, (len(states), size)) for states in cuts.trial_states]


def _table(columns: Notes, index: Any, index_name: str | None) -> pd.DataFrame:
    return pd.DataFrame(columns, pd.Index(index, name=index_name))


def _slice(start: int, stop: int) -> slice:
    return slice(start, stop)


# What `BasePolicy` holds beside its constructor's arguments.
TRAINED = {"trained_on": Ints | None, "trained_periods": Periods | None}
POLICY = {**TRAINED, "made_for": Interface | None}

PROBLEMS = (
    Kind("layout", Layout, check=checks.layout),
    Kind("terms", Terms, check=checks.terms),
    Kind("cone", Cone),
    Kind("program", Program, check=checks.program),
    Kind("stage", CompiledStage, check=checks.stage),
    Kind(
        "problem",
        Problem,
        build=_uncompiled,
        attributes={
            "horizon": int,
            "discount": float,
            "maximizes": bool,
            "states": Layout,
            "controls": Layout,
            "uncertain": Layout,
            "initial": Floats,
            "settle": Floats,
            "committed": Flags,
            "lagged": Ints,
            "scales": Floats,
            "shared": tuple[str, ...],
            "violation_penalty": float,
            "derives_penalty": bool,
            "stages": tuple[CompiledStage, ...],
        },
        check=checks.problem,
    ),
)

LAWS = (
    Kind(
        "lattice",
        Lattice,
        renamed={"realisations": "values", "nodes": "contexts"},
        check=checks.lattice,
    ),
    Kind("known transitions", KnownTransitions),
    Kind("kernel transitions", KernelTransitions, check=checks.kernel),
    Kind("regime transitions", RegimeTransitions, check=checks.regimes),
    Kind("hidden chain", HiddenChain, check=checks.chain),
    Kind("linear features", LinearFeatures, check=checks.linear_features),
    Kind(
        "own features",
        OwnFeatures,
        build=own.given_features,
        taken={"name": lambda features: own.name_of(features.function)},
        asks="features",
    ),
)

RISKS = (
    Kind("expectation", risk.Expectation),
    Kind("cvar", risk.CVaR),
    Kind("chi squared", risk.ChiSquared),
    Kind("total variation", risk.TotalVariation),
    Kind("wasserstein", risk.Wasserstein),
    Kind("worst case", risk.WorstCase),
    Kind("entropic", risk.Entropic),
    Kind("regime variation", RegimeVariation),
    Kind("worst of each", WorstOfEach, check=checks.worst_of_each),
    Kind("transport", Transport, check=checks.transport),
    Kind("transport with moments", TransportWithMoments, check=checks.transport_with_moments),
    Kind("own risk", own.OwnRisk, build=own.given_risk, asks="risk"),
)

CUT_POLICIES = (
    Kind(
        "cut policy",
        CutPolicy,
        attributes=TRAINED,
        taken={"cuts": attrgetter("_decisions.cuts")},
        check=checks.cut_policy,
    ),
    Kind(
        "cuts",
        Cuts,
        build=_cuts,
        attributes={
            "pools": list[Pools],
            "children": list[Pools],
            "fences": list[Floats],
            "exempt": list[Ints],
            "kinks": list[Floats],
            "gains": list[float],
            "penalty": float | None,
            "confirmed": Confirmed | None,
        },
        taken={"trial_states": _stacked_trial_states},
        check=checks.cuts,
    ),
    Kind("confirmed states", Confirmed),
    Kind("pools", Pools, build=Pools.holding, taken={"planes": attrgetter("used")}),
    Kind("model", Model, taken={"risk": own.stored_risk}, check=checks.model),
    Kind("bracket", Bracket),
    Kind("uniform boxes", UniformBoxes),
    Kind("reduction", Reduction),
    Kind("carried price", CarriedPrice),
    Kind("best in sample", BestInSample),
    Kind("bounds", Bounds),
    Kind("upper bound", UpperBound),
)

OTHER_POLICIES = (
    Kind("interface", Interface, check=checks.interface),
    Kind("network policy", NetworkPolicy, attributes=POLICY, check=checks.network_policy),
    Kind("network", Network),
    Kind("normaliser", Normaliser),
    Kind(
        "rule policy",
        "sddpgym.policies.rules:RulePolicy",
        attributes=POLICY,
        check=checks.rule_policy,
    ),
    Kind("rolling horizon", RollingHorizon, check=checks.rolling_horizon),
    Kind("law forecast", LatticeForecast),
    Kind("autoregression", Autoregression, check=checks.autoregression),
    Kind("fixed action", "sddpgym.policies.rules:FixedAction"),
    Kind("order up to", "sddpgym.policies.rules:OrderUpTo"),
    Kind("warehouse", "sddpgym.envs.inventory.problem:Warehouse"),
    Kind("market", "sddpgym.envs.inventory.problem:Market"),
    Kind("forecast bids", "sddpgym.policies.rules:ForecastBids"),
    Kind("farm", "sddpgym.envs.wind_storage:Farm"),
    Kind("squashing", Squashing, check=checks.squashing),
)

CONTAINERS = (
    Kind("slice", slice, build=_slice),
    Kind(
        "table",
        pd.DataFrame,
        build=_table,
        taken={
            "columns": lambda table: {name: table[name].to_numpy() for name in table},
            "index": lambda table: table.index.to_numpy(),
            "index_name": attrgetter("index.name"),
        },
    ),
)

KINDS = PROBLEMS + LAWS + RISKS + CUT_POLICIES + OTHER_POLICIES + CONTAINERS
