"""Checks of a saved model of the uncertainty, and of its risks."""

import numpy as np

from sddpgym.io.checks.arrays import are_distributions, require, shaped, within
from sddpgym.io.own import recognise_features
from sddpgym.model import Floats
from sddpgym.risk.ambiguity import Transport, TransportWithMoments, WorstOfEach
from sddpgym.sddp.ambiguity import Ambiguity
from sddpgym.uncertainty import Lattice
from sddpgym.uncertainty.analogues import ForecastTransitions, MovingOutcomes
from sddpgym.uncertainty.balls import Balls
from sddpgym.uncertainty.kernel import KernelTransitions, LinearFeatures
from sddpgym.uncertainty.lattice import WidenedTransitions
from sddpgym.uncertainty.regimes import HiddenChain, RegimeTransitions
from sddpgym.uncertainty.regression import Regression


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
