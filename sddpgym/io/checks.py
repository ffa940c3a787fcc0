"""Whether the sizes and indices in a file fit together.

The checksum stops accidents, but anyone can compute it. The compiled solver trusts its arrays, so
nothing from a file reaches it unchecked.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sddpgym.envs.warp import KNOTS
from sddpgym.io.own import recognise_features
from sddpgym.model import ONE, CompiledStage, Floats, Layout, Problem, Program, Terms
from sddpgym.risk.ambiguity import Transport, TransportWithMoments, WorstOfEach
from sddpgym.sddp.ambiguity import Ambiguity
from sddpgym.sddp.commitments.graph import Reduction, TwoStageGraph
from sddpgym.sddp.graph import PolicyGraph
from sddpgym.sddp.steering import BestInSample, CarriedForecast
from sddpgym.sddp.value_function import ValueFunction
from sddpgym.solver import Pools
from sddpgym.uncertainty import Lattice
from sddpgym.uncertainty.analogues import ForecastTransitions, MovingOutcomes
from sddpgym.uncertainty.balls import Balls
from sddpgym.uncertainty.continuous import UniformBoxes
from sddpgym.uncertainty.kernel import KernelTransitions, LinearFeatures
from sddpgym.uncertainty.lattice import WidenedTransitions
from sddpgym.uncertainty.regimes import HiddenChain, RegimeTransitions, RegimeVariation
from sddpgym.uncertainty.regression import Regression


def require(what: str, holds: bool | np.bool_) -> None:
    if not holds:
        raise ValueError(f"the sizes or numbers in its {what} do not fit together")


def shaped(shape: tuple[float, ...], *arrays: NDArray[np.generic]) -> bool:
    """Whether each array has this shape, and only finite entries."""
    return all(array.shape == shape and np.isfinite(array).all() for array in arrays)


def are_distributions(shape: tuple[float, ...], rows: NDArray[np.float64]) -> bool:
    sums = rows.sum(axis=-1) if rows.size and shaped(shape, rows) else 0.0
    return bool(np.allclose(sums, 1.0, atol=1e-4) and (rows >= 0).all())


def within(indices: NDArray[np.number], first: int, end: int) -> bool:
    return bool(((first <= indices) & (indices < end)).all())


def layout(it: Layout) -> None:
    require("layout", all(size >= 0 for size in it.sizes.values()))
    named = (it.names or {}).items()
    require("layout", all(len(names) == it.sizes.get(vector) for vector, names in named))
    require("layout", it.columns is None or len(it.columns) == it.size)


def terms(it: Terms) -> None:
    require("terms", shaped((len(it.weight),), it.row, it.column, it.input, it.weight))


def program(it: Program) -> None:
    require(
        "program",
        it.levels == 1
        and it.equality.ndim == 1
        and it.lower.shape == it.upper.shape == it.pinned.shape == (it.columns,)
        and ((it.lower <= it.upper) & (it.lower < np.inf) & (it.upper > -np.inf)).all()
        and within(it.pinned, ONE, it.inputs)
        and it.integer.ndim == 1
        and within(it.integer, 0, it.columns)
        and all(len(cone.rows) and within(cone.rows, 0, it.rows) for cone in it.cones)
        and all(cone.kind in ("second-order", "exponential", "power") for cone in it.cones)
        and all(cone.kind == "second-order" or len(cone.rows) == 3 for cone in it.cones)
        and _fits(it.objective, 1, it)
        and _fits(it.constraints, it.rows, it),
    )


def stage(it: CompiledStage) -> None:
    require(
        "stage",
        0 <= it.state_size <= it.named.size <= it.program.columns - it.state_size
        and (it.program.pinned[it.start] == it.end).all()
        and it.uncertain_lower.shape == (it.program.inputs - it.state_size,)
        and it.uncertain_upper.shape == it.uncertain_lower.shape
        and (it.uncertain_lower <= it.uncertain_upper).all()
        and _fits(it.parts, len(it.part_names), it.program)
        and shaped((it.program.rows,), it.origin)
        and within(it.origin, ONE, len(it.constraint_names)),
    )
    if (prices := it.prices) is not None:
        sized = shaped((prices.layout.size,), prices.rows, prices.signs)
        require("stage", sized and within(prices.rows, 0, it.program.rows))


def problem(it: Problem) -> None:
    states, acted = it.states.size, it.states.size + it.controls.size
    require(
        "problem",
        len(it.stages) == it.horizon > 0
        and 0 < it.discount <= 1
        and not (it.cyclic and it.discount == 1)
        and 0 < it.violation_penalty < np.inf
        and shaped((states,), it.initial, it.settle, it.committed, it.lagged)
        and shaped((acted,), it.scales)
        and (it.knots is None or _is_warp((it.horizon, it.knots.shape[1]), it.knots))
        and within(it.lagged, ONE, it.uncertain.size)
        and all(
            each.state_size == states
            and each.named.size >= acted
            and each.program.inputs == states + it.uncertain.size
            for each in it.stages
        ),
    )


def _fits(table: Terms, rows: int, program: Program) -> bool:
    return (
        within(table.row, 0, rows)
        and within(table.column, ONE, program.columns)
        and within(table.input, ONE, program.inputs)
    )


def lattice(it: Lattice) -> None:
    require("lattice", len(it.realisations) == len(it.weights) - it.is_cyclic == len(it.nodes) > 0)
    rows = [1, *(len(weights) for weights in it.weights[1:]), 1]
    if it.is_cyclic:
        require("lattice", are_distributions((rows[-2], len(it.realisations[0])), it.weights[-1]))
    for t, values in enumerate(it.realisations):
        require(
            "lattice",
            shaped((len(values), it.realisations[0].shape[1]), values)
            and are_distributions((rows[t], len(values)), it.weights[t])
            and shaped((len(values),), it.nodes[t])
            and within(it.nodes[t], 0, rows[t + 1]),
        )


def features(it: LinearFeatures) -> None:
    size, count = it.matrix.shape
    require("features", shaped((size,), it.centre) and shaped((size, count), it.matrix))


def _following(it: KernelTransitions | ForecastTransitions) -> tuple[Floats, ...]:
    """The realisations of each stage that follows another."""
    stages, count = it.lattice.realisations, len(it.lattice.realisations[0])
    require("kernel", (it.follows is not None) == it.lattice.is_cyclic)
    if it.follows is None:
        return stages[1:]
    require("kernel", shaped((count,), it.follows) and within(it.follows, -1, len(stages[-1])))
    return (*stages[1:], stages[0])


def kernel(it: KernelTransitions) -> None:
    following = _following(it)
    require("kernel", len(it.features) == len(it.located) == len(following) and it.bandwidth > 0)
    for features, located, values in zip(it.features, it.located, following, strict=True):
        require("kernel", shaped((len(values), located.shape[1]), located))
        if isinstance(features, LinearFeatures):
            require("kernel", features.matrix.shape == (values.shape[1], located.shape[1]))
    recognise_features(it)


def regression(it: Regression) -> None:
    horizon, lags, size, width = it.slopes.shape
    require(
        "regression",
        lags > 0
        and size == width + sum(map(len, it.shaped))
        and shaped(it.slopes.shape, it.slopes)
        and shaped((horizon, size), it.centres)
        and shaped((horizon, size, width), it.alone)
        and all(each.ndim == 1 and each.size and within(each, 0, width) for each in it.shaped),
    )


def analogues(it: ForecastTransitions) -> None:
    (horizon, width), stages = it.regression.means.shape, it.lattice.realisations
    require(
        "kernel",
        len(it.located) == len(_following(it))
        and len(stages) == horizon
        and width <= stages[0].shape[1]
        and it.bandwidth > 0
        and shaped((len(it.located), width), it.metric)
        and all(len(values) == len(stages[0]) for values in stages)
        and shaped((len(stages[0]), width), *it.located),
    )
    if isinstance(it, MovingOutcomes):
        require("residuals", shaped((horizon, *stages[0].shape), *vars(it.residuals).values()))


def chain(it: HiddenChain) -> None:
    regimes, count = it.means.shape
    require(
        "regimes",
        are_distributions((regimes,), it.first)
        and are_distributions((regimes, regimes), it.switching)
        and shaped((regimes, count), it.means, it.variances)
        and all((each > 0).all() for each in (it.first, it.switching, it.variances))
        and all(features.matrix.shape[1] == count for features in it.features),
    )


def regimes(it: RegimeTransitions) -> None:
    count, stages = len(it.chain.first), it.lattice.realisations
    for values, features, emissions in zip(stages, it.chain.features, it.emissions, strict=True):
        require(
            "regimes",
            are_distributions((count, len(values) / count), emissions)
            and len(features.centre) == values.shape[1],
        )


def widened(it: WidenedTransitions) -> None:
    for wide, nominal in zip(it.lattice.weights, it.nominal.lattice.weights, strict=True):
        require("lattice", len(wide) == len(nominal) and wide.shape[1] >= nominal.shape[1])


def balls(it: Balls) -> None:
    (count, width), (size,) = it.samples.shape, it.units.shape
    require(
        "balls",
        shaped((count, width), it.samples)
        and it.box.shape == it.steps.shape == (2, size)
        and (it.box[0] <= it.box[1]).all()
        and (it.steps >= 0).all()
        and shaped((size,), it.units)
        and (it.units > 0).all()
        and len(it.effects) in (1, count)
        and shaped((len(it.effects), 2, size, width - size), it.effects)
        and (it.radius is None or it.radius >= 0),
    )


def ambiguity(it: Ambiguity) -> None:
    stages = zip(it.balls, it.nominal.lattice.realisations, strict=True)
    require(
        "ambiguity",
        all(np.array_equal(own.samples, values) for own, values in stages)
        and len(it.radii) == len(it.growths) in (0, len(it.balls))
        and all(0 <= each < np.inf for each in (*it.radii, *it.growths)),
    )


def worst_of_each(it: WorstOfEach) -> None:
    samples, each = it.reach.shape
    require("risk", each > 0 and (it.mass is None or are_distributions((samples,), it.mass)))


def transport(it: Transport | TransportWithMoments) -> None:
    worst_of_each(it)
    require("risk", shaped(it.reach.shape, it.distances) and 0 <= it.radius < np.inf)


def transport_with_moments(it: TransportWithMoments) -> None:
    transport(it)
    (count,), (rays,) = it.equality.shape, it.rates.shape
    require(
        "risk",
        it.mass is not None
        and shaped((len(it.moments), count), it.moments)
        and shaped((rays, count), it.drifts),
    )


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


def cut_policy(it: Any) -> None:
    stated, deciding, trained = it.problem, it._decisions.graph.problem, it._decisions.future
    require(
        "policy",
        stated.horizon == deciding.horizon
        and stated.states.size <= deciding.states.size
        and stated.uncertain.size <= deciding.uncertain.size
        and (stated.uncertain.size == deciding.uncertain.size or trained.graph.steering is not None)
        and all(pools.count for pools in trained.cuts)
        and all(trained.trial_states)
        and it.bounds._future is trained,
    )
    _settings(it, trainer=str)
    _periods(it)


def interface(it: Any) -> None:
    require("interface", shaped((it.horizon, 2, len(it.action_names)), it.action_values))
    require("interface", len(it.columns or ()) < len(it.observation_names))


def network_policy(it: Any) -> None:
    network, normaliser = it.network, it.network.normaliser
    size = len(it.observation_names) + network.horizon
    _settings(it, trainer=str, steps=int)
    require(
        "network",
        network.activation in ("tanh", "relu")
        and len(network.weights) == len(network.biases) > 0
        and shaped((size,), normaliser.mean, normaliser.spread)
        and (normaliser.spread > 0).all()
        and normaliser.limit > 0,
    )
    for weights, bias in zip(network.weights, network.biases, strict=True):
        require("network", shaped((len(bias), size), weights) and shaped((len(bias),), bias))
        size = len(bias)
    adapter, entries = network.adapter, len(it.observation_names)
    require(
        "adapter",
        all(
            group.ndim == 1 and group.size and within(group, 1, entries) for group in adapter.levels
        )
        and all(
            _is_warp((network.horizon, size), each) for each in (adapter.knots, adapter.undone)
        ),
    )
    _made_for(it, network.horizon, size)


def _is_warp(shape: tuple[int, ...], knots: Floats | None) -> bool:
    if knots is None:
        return True
    return shaped((*shape, KNOTS), knots) and bool(
        (np.diff(knots, prepend=-1, append=1) >= 0).all()
    )


def rolling_horizon(it: Any) -> None:
    shape = it.problem.horizon, it.problem.uncertain.size
    require("plan", it.lookahead >= 0 and shaped(shape, it.forecast.means))


def rule_policy(it: Any) -> None:
    situation = np.zeros((1, len(it.observation_names) - 1))
    if hasattr(it.rule, "problem"):
        stated = it.rule.problem
        size = stated.states.size + stated.uncertain.size
        require("rule", (it.horizon, situation.size) == (stated.horizon, size))
        _made_for(it, it.horizon, len(it.rule._actions.names))
    else:
        # The other rules are a few lines of NumPy, which finds any size that does not fit.
        first, last = (it.rule.act(t, situation, None)[0] for t in (0, it.horizon - 1))
        require("rule", shaped((1, first.size), first, last))
        _made_for(it, it.horizon, first.size)


def squashing(it: Any) -> None:
    require("squashing", shaped((len(it.centre),), it.centre, it.width, it.shift, it.curve))
    require("squashing", _is_warp(it.centre.shape, it.knots))


def _made_for(it: Any, horizon: int, actions: int) -> None:
    _periods(it)
    if (stated := it.made_for) is not None:
        found = stated.observation_names, stated.horizon, len(stated.action_names)
        require("policy", found == (it.observation_names, horizon, actions))


def _periods(it: Any) -> None:
    if it.trained_periods is not None:
        digests, edges = it.trained_periods
        require("policy", digests.ndim == edges.ndim == 1 and len(edges) > 1)
        require(
            "policy", edges[0] == 0 and edges[-1] == len(digests) and (np.diff(edges) > 0).all()
        )


def _settings(it: Any, **types: type) -> None:
    for name, expected in types.items():
        if not isinstance(it.settings.get(name), expected):
            raise ValueError(f"its settings lack the {name}")
