"""A user's own risk or features. A file holds no code, but enough to recognise it by."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sddpgym.io.archive import Refused
from sddpgym.model import Floats
from sddpgym.risk.base import TOLERANCE
from sddpgym.uncertainty.kernel import KernelTransitions, OwnFeatures
from sddpgym.value.model import Model


@dataclass(frozen=True)
class OwnRisk:
    """What stands for a user's risk in a file: its name, and its `values` for a few costs."""

    name: str
    weights: Floats  # (B, n)
    costs: Floats  # (B, n)
    outcomes: Floats  # (n, p)
    values: Floats  # (B,)


def stored_risk(model: Model) -> Any:
    risk = model.risk
    if isinstance(risk, tuple) or type(risk).__module__.startswith("sddpgym."):
        return risk
    lattice = model.lattice
    t = int(np.argmax([len(values) for values in lattice.realisations]))
    # Costs of several sizes, since a risk need not scale with them.
    costs = (
        np.outer([1, 30, 1000], 2 + np.cos(np.arange(len(lattice.realisations[t])))) * model.money
    )
    weights = np.tile(lattice.weights[t].mean(axis=0), (len(costs), 1))
    values = model.weigh(t, weights, costs)[0]
    return OwnRisk(name_of(risk), weights, costs, lattice.realisations[t], values)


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
