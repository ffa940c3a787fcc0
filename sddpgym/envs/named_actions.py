"""A decision given by name, as the values of the action's entries."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sddpgym.envs.dynamics import Dynamics
from sddpgym.model.arrays import Floats, as_finite
from sddpgym.model.layout import Layout
from sddpgym.model.names import labelled, shortened


def action_values(dynamics: Dynamics, stage: int, values: Any) -> Floats:
    """One decision or a batch, (..., a), from an array, a dictionary, a Series or a DataFrame."""
    problem, wanted = dynamics.problem, dynamics.actions.names
    states, controls = problem.states, problem.controls
    names = (states.names or {}) | (controls.names or {})
    layout = Layout(states.sizes | controls.sizes, names or None)
    if (table := labelled(values)) is not None and any(map(layout.places, table)):
        values = table
    if not isinstance(values, Mapping):
        return np.atleast_1d(as_finite(values, "The values"))

    # The values of `decide` or of a step hold all quantities, also those that the action settles.
    complete = values.keys() == problem.stages[stage].named.sizes.keys()
    acted = dynamics.actions.columns.tolist()
    remedy = f"Give {shortened(wanted)}, each entry by its label or each vector by its name."
    unknown = [key for key in values if not set(layout.places(key)) & set(acted)]
    if unknown and not complete:
        raise ValueError(f"{unknown[0]!r} names no single part of the action. {remedy}")
    entries = layout.entries({k: values[k] for k in values if k not in unknown}, "values")
    if missing := [label for label, k in zip(wanted, acted, strict=True) if k not in entries]:
        raise ValueError(f"The values lack {shortened(missing)}. {remedy}")
    try:
        return np.stack(np.broadcast_arrays(*(entries[k] for k in acted)), axis=-1)
    except ValueError:
        raise ValueError(
            "The values are batches of different lengths. Give each name one row a decision."
        ) from None
