"""A first, flat cut for each stage, from the declared bounds alone."""

import numpy as np

from sddpgym.model import ONE, Floats, sum_by
from sddpgym.uncertainty.continuous import UniformBoxes
from sddpgym.value.cuts import Cuts
from sddpgym.value.model import Model


def add_floors(cuts: Cuts) -> None:
    """From the last stage back, for as long as the bounds keep the cost from falling without end.

    Far from their trial states the first cuts fall steeply, and would draw the next trials there.
    """
    model, size = cuts.model, cuts.model.problem.states.size
    # In these the lattice's nodes do not bound the stages that the cuts are on.
    if model.reduction is not None or isinstance(model.bracket, UniformBoxes):
        return
    later = np.zeros(1)
    for t in range(model.problem.horizon - 1, 0, -1):
        children = np.zeros((len(model.lattice.realisations[t]), 1 + size))
        children[:, 0] = (
            _least_costs(model, t) + model.problem.discount * later[model.lattice.nodes[t]]
        )
        if not np.isfinite(children).all():
            return
        floors = model.combine(t, model.lattice.weights[t], children[None])[0]
        cuts.pools[t - 1].append(floors)
        if len(cuts.children[t - 1].planes):
            cuts.children[t - 1].append(children)
        later = floors[:, 0]


def _least_costs(model: Model, t: int) -> Floats:
    """Each node's cost if no constraint held but the bounds that are not far."""
    stage, sizes = model.problem.stages[t], model.sizes
    nodes, terms, size = model.lattice.realisations[t], stage.program.objective, stage.state_size
    if ((terms.input != ONE) & (terms.input < size)).any():
        return np.full(len(nodes), -np.inf)
    lower, upper = np.append(sizes.lower[t], 1.0), np.append(sizes.upper[t], 1.0)
    lower[stage.start], upper[stage.start] = sizes.lower[t - 1][:size], sizes.upper[t - 1][:size]
    columns, place = np.unique(terms.column, return_inverse=True)
    inputs = np.hstack([np.zeros((len(nodes), size)), nodes])
    cells = place + len(columns) * np.arange(len(nodes))[:, None]
    costs = sum_by(cells.ravel(), terms.coefficients(inputs).ravel(), len(nodes) * len(columns))
    costs = costs.reshape(len(nodes), -1)
    cheapest = np.where(costs > 0, lower[columns], np.where(costs < 0, upper[columns], 0.0))
    return np.asarray((costs * cheapest).sum(axis=1))
