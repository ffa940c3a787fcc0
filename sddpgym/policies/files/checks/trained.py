"""Checks that a model's parts fit each other, and the cuts the model."""

import numpy as np

from sddpgym.policies.files.checks.arrays import require, shaped, within
from sddpgym.solver.pool import Pools
from sddpgym.value.ambiguity import TransportWithMoments, WorstOfEach
from sddpgym.value.confirmed import Confirmed
from sddpgym.value.continuous import UniformBoxes
from sddpgym.value.cuts import Cuts
from sddpgym.value.model import Model
from sddpgym.value.regimes import RegimeVariation
from sddpgym.value.steering import BestInSample
from sddpgym.value.transitions import KnownTransitions
from sddpgym.value.written_out.reduction import Reduction


def model(it: Model) -> None:
    stated, deciding = it.problem, it.deciding.problem
    require(
        "model",
        len(it.lattice.values) == stated.horizon == deciding.horizon
        and it.lattice.values[0].shape[1] == stated.uncertain.size
        and deciding.states.size == stated.states.size
        and (not isinstance(it.risk, tuple) or len(it.risk) == stated.horizon),
    )
    for t, nodes in enumerate(it.lattice.values):
        if isinstance(risk := it.risk_at(t), WorstOfEach):
            sized = not isinstance(risk, TransportWithMoments) or len(risk.moments) == len(nodes)
            require("risk", sized and within(risk.reach, 0, len(nodes)))
        elif isinstance(risk, RegimeVariation):
            require("risk", risk.regimes > 0 and len(nodes) % risk.regimes == 0)
    if isinstance(it.steering, BestInSample):
        require("steering", len(it.steering.nodes) == len(it.steering.moving) == stated.horizon)
    if isinstance(it.bracket, UniformBoxes):
        boxes, shape = it.bracket, (stated.horizon, stated.uncertain.size)
        require(
            "boxes", shaped(shape, boxes.lower, boxes.upper) and shaped(shape[:1], boxes.concave)
        )
    above = it.upper_lattice.values
    require("bracket", (len(above), above[0].shape[1]) == (stated.horizon, stated.uncertain.size))
    require("bracket", it.bracket is None or all(len(w) == 1 for w in it.upper_lattice.weights))
    if it.reduction is not None:
        _reduction(it.reduction, [len(values) for values in it.lattice.values])


def _reduction(it: Reduction, sizes: list[int]) -> None:
    chosen = [*it.representatives, np.zeros(1, dtype=np.int64)]
    for size, order, own, nearest in zip(sizes, it.orders, chosen, it.nearest, strict=True):
        require(
            "reduction",
            it.outcomes > 0
            and shaped((size,), order, nearest)
            and within(np.append(order, own), 0, size)
            and within(nearest, 0, len(own)),
        )


def cuts(it: Cuts) -> None:
    size, later = len(it.model.carried), it.model.lattice.weights[1:]
    needed = not isinstance(it.model.transitions, KnownTransitions) and not it.model.reduction
    lists = it.pools, it.children, it.trial_states, it.fences, it.exempt, it.kinks, it.gains
    require("cuts", all(len(each) == len(later) for each in lists))
    require("cuts", it.penalty is None or 0 < it.penalty < np.inf)
    for t, (weights, children) in enumerate(zip(later, it.children, strict=True)):
        kinks = it.kinks[t]
        require(
            "cuts",
            _holds(it.pools[t], it.model.contexts(t), size + len(kinks))
            and _holds(
                children, weights.shape[1] * (needed or children.count > 0), size + len(kinks)
            )
            and shaped((len(kinks), 2), kinks)
            and within(kinks[:, 0], 0, size)
            and shaped((len(it.fences[t]), 1 + size), it.fences[t])
            and shaped((len(it.exempt[t]), 2), it.exempt[t])
            and within(it.exempt[t][:, 0], 0, len(it.fences[t]))
            and within(it.exempt[t][:, 1], 0, it.model.contexts(t))
            and shaped((size,), *it.trial_states[t]),
        )
    if it.confirmed is not None:
        _confirmed(it.confirmed, it.model)


def _confirmed(it: Confirmed, model: Model) -> None:
    require("confirmed states", len(it.states) == len(it.costs) == model.problem.horizon - 1)
    for t, (states, costs) in enumerate(zip(it.states, it.costs, strict=True)):
        width = model.contexts(t) if model.reduction else len(model.lattice.values[t + 1])
        count = max(len(states), 1)
        sized = shaped((count, len(model.carried)), states) and costs.shape == (count, width)
        require("confirmed states", sized and not np.isinf(costs).any() and it.gap >= 0)


def _holds(pools: Pools, count: int, size: int) -> bool:
    return shaped((count, 1 + size, pools.count), pools.used)
