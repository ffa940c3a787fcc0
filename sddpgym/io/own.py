"""A user's own risk, features or model. A file holds no code, but enough to recognise it by."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sddpgym.io.archive import Refused
from sddpgym.model import Floats
from sddpgym.risk.base import TOLERANCE
from sddpgym.sddp.graph import PolicyGraph
from sddpgym.uncertainty import Lattice
from sddpgym.uncertainty.kernel import KernelTransitions, OwnFeatures
from sddpgym.uncertainty.own import OwnTransitions


@dataclass(frozen=True)
class OwnRisk:
    """What stands for a user's risk in a file: its name, and its `values` for a few costs."""

    name: str
    weights: Floats  # (B, n)
    costs: Floats  # (B, n)
    outcomes: Floats  # (n, p)
    values: Floats  # (B,)


def stored_risk(graph: PolicyGraph) -> Any:
    risk = graph.risk
    if not is_own(risk):
        return risk
    lattice = graph.lattice
    t = int(np.argmax([len(values) for values in lattice.realisations]))
    # Costs of several sizes, since a risk need not scale with them.
    costs = (
        np.outer([1, 30, 1000], 2 + np.cos(np.arange(len(lattice.realisations[t]))))
        * graph.objective_scale
    )
    weights = np.tile(lattice.weights[t].mean(axis=0), (len(costs), 1))
    values = graph.weigh(t, weights, costs)[0]
    return OwnRisk(name_of(risk), weights, costs, graph.outcomes(t), values)


def given_risk(
    risk: Any, name: str, weights: Floats, costs: Floats, outcomes: Floats, values: Floats
) -> Any:
    if risk is None:
        raise _missing("risk", name)
    if weights.shape != costs.shape or weights.shape != (len(values), len(outcomes)):
        raise ValueError("the sizes in its own risk do not fit together")
    _recognise("risk", lambda: risk.weigh(weights, costs, outcomes)[0], values)
    return risk


def given_features(function: Any, name: str) -> OwnFeatures:
    if function is None:
        raise _missing("features", name)
    return OwnFeatures(function)


def recognise_features(transitions: KernelTransitions) -> None:
    """A user's function must put the training paths where it put them in training."""
    for t, features in enumerate(transitions.features):
        if isinstance(features, OwnFeatures):
            answer = partial(features, transitions.lattice.realisations[t])
            _recognise("features", answer, transitions.located[t])


def given_transitions(model: Any, name: str, lattice: Lattice, probe: Any) -> OwnTransitions:
    if model is None:
        raise _missing("uncertainty", name)
    transitions = OwnTransitions(lattice, model)
    if probe:
        _recognise("uncertainty", lambda: np.hstack(transitions.probe()), np.hstack(probe))
    return transitions


def is_own(code: Any) -> bool:
    """Whether an option holds a function or an object of the user's."""
    ours = type(code).__module__.startswith("sddpgym.")
    return not (ours or isinstance(code, str | tuple | None))


def name_of(code: Any) -> str:
    return str(getattr(code, "__name__", type(code).__name__))


def _missing(argument: str, name: str) -> Refused:
    return Refused(
        f"This policy was trained with your own {argument}, {name!r:.80}, and a policy file holds "
        f"no code. Pass the same again: sddpgym.load(path, {argument}=...)."
    )


def _recognise(argument: str, answer: Callable[[], Floats], expected: Floats) -> None:
    wrong = f"{argument}= is not what this policy was trained with"
    try:
        found = np.asarray(answer())
    except Exception as error:
        raise Refused(f"{wrong}: on the training data it raised {error!r}.") from error
    slack = TOLERANCE * (np.abs(expected) + 1e-3 * np.abs(expected).max(axis=0))
    if found.shape != expected.shape or not (np.abs(found - expected) <= slack).all():
        raise Refused(
            f"{wrong}: on the training data it gives other results. Pass the same {argument}, "
            "with the same parameters."
        )
