"""Simulated matches whose true means are known, for the tests and `benchmarks/verdicts.py`.

A policy's cost on a path is the price, times the weather that all policies share plus a noise of
its own. A seed adds its luck on every path, and a little more noise.
"""

import numpy as np
from scipy.signal import lfilter

from sddpgym.evaluation.ranking import Ranking
from sddpgym.training.validation.intervals import Dependence

NOISE = 0.1
WINDOW = 4
# The standard deviation of a seed's luck, as a share of the mean cost, policy after policy.
LUCKS = {
    "one seed": None,
    "no luck": [0.0],
    "small luck": [0.02],
    "large luck": [0.2],
    "uneven luck": [0.1, 0.02, 0.005, 0, 0.02, 0.05, 0.002, 0, 0.01, 0.02, 0.2],
}


def normal(rng, shape):
    return rng.normal(size=shape)


def skewed(rng, shape):
    """Every other policy is lognormal, so that the leads are skewed too."""
    noise = rng.normal(size=shape)
    noise[::2] = (np.exp(noise[::2]) - np.exp(0.5)) / np.sqrt(np.e * (np.e - 1))
    return noise


def disasters(chance, size):
    """The first policy pays `size` noises with this chance, and saves as much on average."""

    def draw(rng, shape):
        noise = rng.normal(size=shape)
        noise[0] += size * ((rng.random(shape[1:]) < chance) - chance)
        return noise

    return draw


def autocorrelated(rng, shape, correlation=0.5):
    shocks = rng.normal(size=(*shape[:-1], 30 + shape[-1]))
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], shocks)[..., 30:]


def overlapping(rng, shape):
    periods = rng.normal(size=(*shape[:-1], WINDOW - 1 + shape[-1]))
    return lfilter(np.full(WINDOW, WINDOW**-0.5), [1], periods)[..., WINDOW - 1 :]


NOISES = {
    "normal": normal,
    "skewed": skewed,
    "hedged": normal,
    "rare disasters": disasters(0.05, 6),
    "drifting scale": normal,
    "autocorrelated": autocorrelated,
    "overlapping": overlapping,
    "hidden disasters": disasters(0.02, 25),
}


def overlap_in(kind, paths):
    return WINDOW * paths / (paths + WINDOW - 1) if kind == "overlapping" else 1.0


def match(rng, kind, paths, means, luck=None, seeds=3):
    """By policy, costs of shape (seeds, paths) that differ on average as `means` do.

    Every fourth policy is deterministic.
    """
    return match_and_luck(rng, kind, paths, means, luck, seeds)[0]


def match_and_luck(rng, kind, paths, means, luck=None, seeds=3):
    """A `match`, and what the seeds that were drawn add to each policy's true mean."""
    noise, count = NOISES[kind], len(means)
    shared = noise if kind in ("autocorrelated", "overlapping") else normal
    weather = np.exp(0.3 * shared(rng, (paths,)) - 0.045)
    costs = (np.outer(means, weather) + NOISE * noise(rng, (count, paths)))[:, None]
    if kind == "hedged":
        # Lognormal revenues, half of which every other policy swaps for their mean.
        exposed = np.resize([1.0, 0.5], count)[:, None, None]
        revenue = 1 + exposed * (rng.lognormal(-0.5, 1, paths) - 1)
        costs = np.reshape(means, (-1, 1, 1)) - 1 - revenue + NOISE * noise(rng, (count, 1, paths))
    drawn = np.zeros((count, seeds, 1))
    if luck is not None:
        drawn = np.resize(luck, (count, 1, 1)) * rng.normal(size=drawn.shape)
        own = drawn + NOISE / 2 * shared(rng, (count, seeds, paths))
        own[3::4] = drawn[3::4] = 0
        costs = costs + own
    by_name = {str(k): prices(kind, paths) * each for k, each in enumerate(costs)}
    return by_name, drawn.mean(axis=(1, 2))


def prices(kind, paths):
    return 100 * (np.geomspace(1, 5, paths) if kind == "drifting scale" else np.ones(paths))


def steady_lead(rng, noise, swings, luck=None):
    """The first of 12 policies is 15% cheaper on 36 paths, while prices drift fivefold.

    `noise` is each policy's own, and `swings` the prices' around their drift, as shares.
    """
    price = prices("drifting scale", 36) * rng.lognormal(sigma=swings, size=36)
    costs = np.array([0.85] + [1.0] * 11)[:, None, None] + noise * rng.normal(size=(12, 1, 36))
    if luck is not None:
        costs = costs + luck * rng.normal(size=(12, 3, 1)) + 0.02 * rng.normal(size=(12, 3, 36))
    return {str(k): price * each for k, each in enumerate(costs)}


def learners(rng, paths, folds):
    """Squared errors of guessing the other folds' mean, and of a fixed guess that is as good."""
    values = rng.normal(size=paths)
    blocks = np.array_split(np.arange(paths), folds)
    guess = np.concatenate([np.full(len(b), np.delete(values, b).mean()) for b in blocks])
    miss = np.concatenate([np.full(len(b), (paths - len(b)) ** -0.5) for b in blocks])
    return {"0": (values - guess)[None] ** 2, "1": (values - miss)[None] ** 2}


def has_false_claim(ranking, means):
    """Whether a lead is called clear that is none, or a policy as good that is not.

    A policy is only left out of those that could be the best by a clear lead, so that is covered.
    """
    truth = {str(k): mean for k, mean in enumerate(means)}
    clear = ranking.pairs[ranking.pairs["clear"]]
    if any(truth[a] >= truth[b] for a, b in zip(clear["better"], clear["worse"], strict=True)):
        return True
    gaps = [abs(truth[name] / truth[ranking.best] - 1) for name in ranking.named("as good")]
    return max(gaps, default=0) > ranking.margin


def rankings(trials, kind, paths, means, luck=None, margin=0.01, seed=0):
    rng, dependence = np.random.default_rng(seed), Dependence(overlap_in(kind, paths))
    for _ in range(trials):
        yield Ranking.of(match(rng, kind, paths, means, luck), dependence, margin)
