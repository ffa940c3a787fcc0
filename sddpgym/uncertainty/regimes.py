"""Hidden-Markov regimes fitted with hmmlearn, their transition weights, and a ball around them."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from sddpgym.model import Floats
from sddpgym.model.distances import inverse_spread
from sddpgym.risk import Risk, TotalVariation, mean_under
from sddpgym.uncertainty.kernel import LinearFeatures, fit_features
from sddpgym.uncertainty.lattice import Lattice

# In standard deviations. Farther observations say no more, and their squares could overflow.
FARTHEST = 1e6
# One regime would be plain SDDP, and each further one costs a stage N more solves.
USUAL_REGIMES = (2, 3, 4)
# A fit ends when a round gains less log-likelihood than this for each observation.
SETTLED, MOST_ROUNDS = 1e-3, 100


@dataclass(frozen=True)
class HiddenChain:
    """K regimes that follow a Markov chain, each with a Gaussian distribution on F features."""

    features: tuple[LinearFeatures, ...]
    """Each stage's own. All zero where the stage never varied, and so tells nothing."""
    first: Floats  # (K,)
    switching: Floats  # (K, K), from the row's regime to the column's, all above 0.
    means: Floats  # (K, F)
    variances: Floats  # (K, F)

    def belief(self, t: int, observed: Floats, before: Floats | None) -> Floats:
        """The regimes' probabilities (B, K) on seeing `observed`, given those of stage t - 1.

        Without those it is as if no earlier stage had been seen.
        """
        if before is None:
            prior = self.first @ np.linalg.matrix_power(self.switching, t)
        else:
            prior = self.ahead(before)
        from scipy.special import softmax

        if not self.features[t].matrix.any():
            return np.broadcast_to(prior, (len(observed), len(self.first))).copy()
        located = np.clip(self.features[t](observed), -FARTHEST, FARTHEST)[:, None]
        surprise = (located - self.means) ** 2 / self.variances + np.log(self.variances)
        return np.asarray(softmax(np.log(prior) - surprise.sum(axis=2) / 2, axis=1))

    def ahead(self, belief: Floats) -> Floats:
        """The regimes' probabilities one stage later."""
        return np.asarray(np.einsum("bk,kl->bl", belief, self.switching))


@dataclass(frozen=True)
class RegimeTransitions:
    """A lattice whose realisation k · N + j is path j's value in regime k, with a node a regime.

    Training takes the regime as seen. A policy cannot see it, so it carries a belief as memory.
    """

    chain: HiddenChain
    lattice: Lattice
    emissions: tuple[Floats, ...]
    """emissions[t][k] is regime k's distribution on the N paths' values at stage t."""

    @classmethod
    def of(cls, chain: HiddenChain, paths: Floats) -> RegimeTransitions:
        """A regime emits each path's value in proportion to the belief in it on that path."""
        count, regimes = len(paths), len(chain.first)
        belief, emissions, weights = None, [], []
        for t, observed in enumerate(paths.swapaxes(0, 1)):
            belief = chain.belief(t, observed, belief)
            # A regime that no path is in at this stage emits them all alike.
            shares = belief.T + 1e-100
            emissions.append(shares / shares.sum(axis=1, keepdims=True))
            reaching = chain.switching if t else belief.mean(axis=0, keepdims=True)
            weights.append(_joint(reaching, emissions[-1]))
        values = tuple(np.tile(stage, (regimes, 1)) for stage in paths.swapaxes(0, 1))
        nodes = [np.repeat(np.arange(regimes), count)] * (len(values) - 1)
        nodes.append(np.zeros(regimes * count, dtype=np.int64))
        return cls(chain, Lattice(values, tuple(weights), tuple(nodes)), tuple(emissions))

    def follow(self, t: int, observed: Floats, memory: Floats | None) -> tuple[Floats, Floats]:
        regimes = len(self.chain.first)
        if memory is not None and (
            memory.shape[1] != regimes
            or (memory < 0).any()
            or (np.abs(memory.sum(axis=1) - 1) > 1e-4).any()
        ):
            raise ValueError(
                f"This policy's memory is the probabilities of its {regimes} regimes, but it got "
                f"{memory}. Pass what the call at the stage before returned."
            )
        belief = self.chain.belief(t, observed, memory)
        return _joint(self.chain.ahead(belief), self.emissions[t + 1]), belief


@dataclass(frozen=True)
class RegimeVariation(Risk):
    """A ball around the next regime's probabilities. Each regime keeps its own emissions."""

    ball: TotalVariation
    regimes: int

    def weigh(self, weights: Floats, costs: Floats, outcomes: Floats) -> tuple[Floats, Floats]:
        shape = (self.regimes, weights.shape[1] // self.regimes)
        joint = weights.reshape(len(weights), *shape)
        nominal = joint.sum(axis=2)
        within = joint / nominal[:, :, None]
        means = (within * costs.reshape(len(costs), *shape)).sum(axis=2)
        worst = self.ball.weigh(nominal, means, outcomes)[1]
        return mean_under(_joint(worst, within), costs)


def _joint(regimes: Floats, within: Floats) -> Floats:
    """The realisations' weights (B, K · N) from the regimes' (B, K) and their emissions."""
    return (regimes[:, :, None] * within).reshape(len(regimes), np.prod(within.shape[-2:]))


def fit_chain(paths: Floats, regimes: int | None, hurry: Callable[[], bool]) -> HiddenChain:
    """The chain that best explains `paths` (N, T, p). It uses no seed, and ends on `hurry`."""
    features = _shared_features(paths)
    located = [f(paths[:, t]) for t, f in enumerate(features) if f.matrix.any()]
    distinct = len(np.unique(np.vstack(located).round(9), axis=0)) if located else 1
    if regimes is not None and regimes > distinct:
        raise ValueError(
            f"{regimes} regimes cannot be told apart in paths that hold {distinct} different "
            "observations. Ask for fewer regimes, or give more paths."
        )
    if regimes == 1 or distinct == 1:
        unit = np.ones((1, features[0].matrix.shape[1]))
        return HiddenChain(features, np.ones(1), np.ones((1, 1)), 0 * unit, unit)

    observations = np.stack(located, axis=1).reshape(-1, located[0].shape[1])
    lengths = [len(located)] * len(paths)
    best, least = None, np.inf
    for count in [regimes] if regimes else [k for k in USUAL_REGIMES if k <= distinct]:
        model, criterion = _fitted(observations, lengths, count, hurry)
        if criterion >= least:
            break
        best, least = model, criterion
        if hurry():
            break
    assert best is not None
    variances = np.diagonal(best.covars_, axis1=1, axis2=2).copy()
    return HiddenChain(features, best.startprob_, best.transmat_, best.means_, variances)


def _shared_features(paths: Floats) -> tuple[LinearFeatures, ...]:
    """Each stage's z-scores, which removes seasons, on principal axes that all stages share."""
    stages = paths.swapaxes(0, 1)
    standard = [LinearFeatures(s.mean(axis=0), np.diag(inverse_spread(s))) for s in stages]
    scores = [f(stage) for f, stage in zip(standard, stages, strict=True) if f.matrix.any()]
    if not scores:
        return tuple(standard)
    pooled = np.vstack(scores)
    principal = fit_features("pca", pooled)
    assert isinstance(principal, LinearFeatures)
    axes = principal.matrix * inverse_spread(principal(pooled))
    return tuple(LinearFeatures(f.centre, f.matrix @ axes) for f in standard)


def _fitted(
    observations: Floats, lengths: list[int], count: int, hurry: Callable[[], bool]
) -> tuple[Any, float]:
    """An hmmlearn model with `count` regimes, and its Bayesian information criterion."""
    from hmmlearn.base import ConvergenceMonitor
    from hmmlearn.hmm import GaussianHMM

    class Monitor(ConvergenceMonitor):
        @property
        def converged(self) -> bool:
            return super().converged or hurry()

    # Each prior is worth one observation, which keeps every probability and variance above 0.
    model = GaussianHMM(
        count,
        covariance_type="diag",
        startprob_prior=2.0,
        transmat_prior=2.0,
        means_weight=1.0,
        covars_prior=1.0,
        covars_weight=2.0,
        random_state=0,
        n_iter=MOST_ROUNDS,
        init_params="mc",
    )
    model.monitor_ = Monitor(SETTLED * len(observations), MOST_ROUNDS, False)
    model.startprob_ = np.full(count, 1 / count)
    model.transmat_ = (np.eye(count) + 1 / count) / 2
    with _quiet("hmmlearn.base"):
        model.fit(observations, lengths)
    return model, float(model.bic(observations, lengths))


@contextmanager
def _quiet(name: str) -> Iterator[None]:
    """hmmlearn warns of few data and of a falling likelihood, both harmless under priors."""
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def switching_error(chain: HiddenChain, paths: Floats) -> float:
    """The standard errors of a row of switching probabilities, as a total variation."""
    switches = len(paths) * max(paths.shape[1] - 1, 1) / len(chain.first)
    errors = np.sqrt(chain.switching * (1 - chain.switching) / switches)
    return float(errors.sum(axis=1).mean() / 2)
