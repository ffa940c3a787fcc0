"""Checks of a saved policy graph and its cuts."""

import numpy as np

from sddpgym.io.checks.arrays import require, shaped, within
from sddpgym.risk.ambiguity import TransportWithMoments, WorstOfEach
from sddpgym.sddp.commitments.graph import Reduction, TwoStageGraph
from sddpgym.sddp.graph import PolicyGraph
from sddpgym.sddp.steering import BestInSample, CarriedForecast
from sddpgym.sddp.value_function import ValueFunction
from sddpgym.solver import Pools
from sddpgym.uncertainty.continuous import UniformBoxes
from sddpgym.uncertainty.regimes import RegimeVariation


def graph(it: PolicyGraph) -> None:
    stated, deciding = it.problem, it.deciding.problem
    require(
        "model",
        len(it.lattice.realisations) == stated.horizon == deciding.horizon
        and it.lattice.realisations[0].shape[1] == stated.uncertain.size
        and it.lattice.is_cyclic == stated.cyclic == deciding.cyclic
        and it.engine in ("auto", "highs")
        and deciding.states.size == stated.states.size
        and (not isinstance(it.risk, tuple) or len(it.risk) == stated.horizon),
    )
    for t, values in enumerate(it.lattice.realisations):
        if isinstance(risk := it.risk_at(t), WorstOfEach):
            sized = not isinstance(risk, TransportWithMoments) or len(risk.moments) == len(values)
            require("risk", sized and within(risk.reach, 0, len(values)))
            require("risk", risk.mass is not None or len(risk.owners) == len(values))
        elif isinstance(risk, RegimeVariation):
            require("risk", risk.regimes > 0 and len(values) % risk.regimes == 0)
    if isinstance(it.steering, BestInSample):
        require("steering", len(it.steering.samples) == len(it.steering.moving) == stated.horizon)
    if isinstance(it.steering, CarriedForecast):
        (horizon, lags, _, width), carried = (
            it.steering.regression.slopes.shape,
            it.steering.carried,
        )
        require(
            "steering",
            (horizon, lags, width) == (stated.horizon, *carried.shape)
            and deciding.uncertain.size == width + carried[0].sum() + carried.sum(),
        )
    if isinstance(it.bracket, UniformBoxes):
        boxes, shape = it.bracket, (stated.horizon, stated.uncertain.size)
        require(
            "boxes", shaped(shape, boxes.lower, boxes.upper) and shaped(shape[:1], boxes.concave)
        )
    above = it.upper_lattice.realisations
    require("bracket", (len(above), above[0].shape[1]) == (stated.horizon, stated.uncertain.size))
    require("bracket", it.bracket is None or all(len(w) == 1 for w in it.upper_lattice.weights))
    if isinstance(it, TwoStageGraph):
        _reduction(it.reduction, [len(values) for values in it.lattice.realisations])
        for t, moves in zip(it.stages, it.reduction.moves, strict=bool(it.reduction.moves)):
            cases = it.node_count(t), it.reduction.width(t + 1), stated.uncertain.size
            require("reduction", shaped(cases, moves))
    if it.ambiguity is not None:
        widths = [own.samples.shape[1] for own in it.ambiguity.balls]
        require("ambiguity", widths == [stated.uncertain.size] * stated.horizon)


def _reduction(it: Reduction, sizes: list[int]) -> None:
    chosen = [*it.representatives, np.zeros(1, dtype=np.int64)][: len(sizes)]
    for size, order, own, nearest in zip(sizes, it.orders, chosen, it.nearest, strict=True):
        require(
            "reduction",
            it.outcomes > 0
            and shaped((size,), order, nearest)
            and within(np.append(order, own), 0, size)
            and within(nearest, 0, len(own)),
        )


def value_function(it: ValueFunction) -> None:
    model, size = it.graph, len(it.graph.carried)
    needed = model.is_estimated and not isinstance(model, TwoStageGraph)
    lists = it.cuts, it.multicuts, it.trial_states, it.feasibility_cuts, it.exempt, it.kinks
    require("cuts", all(len(each) == len(model.stages) for each in (*lists, it.gains)))
    require("cuts", it.penalty is None or 0 < it.penalty < np.inf)
    for t, (cuts, children, states, feasibility, exempt, kinks) in enumerate(
        zip(*lists, strict=True)
    ):
        lifted, kept = size + len(kinks), needed or children.count > 0
        require(
            "cuts",
            _holds(cuts, model.node_count(t), lifted)
            and _holds(children, model.child_count(t) * kept, lifted)
            and shaped((len(kinks), 2), kinks)
            and within(kinks[:, 0], 0, size)
            and shaped((len(feasibility), 1 + size), feasibility)
            and shaped((len(exempt), 2), exempt)
            and within(exempt[:, 0], 0, len(feasibility))
            and within(exempt[:, 1], 0, model.node_count(t))
            and shaped((size,), *states),
        )
    if (confirmed := it.confirmed) is not None:
        require("confirmed states", len(confirmed.states) == len(confirmed.costs) == len(it.cuts))
        for t, (states, costs) in enumerate(zip(confirmed.states, confirmed.costs, strict=True)):
            count = max(len(states), 1)
            sized = shaped((count, size), states) and costs.shape == (count, model.child_count(t))
            require("confirmed states", sized and not np.isinf(costs).any() and confirmed.gap >= 0)


def _holds(pools: Pools, count: int, size: int) -> bool:
    return shaped((count, 1 + size, pools.count), pools.used)
