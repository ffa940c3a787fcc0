"""Grouping a stage's values into the nodes of a Markov chain, and counting moves between them."""

import warnings

import numpy as np

from sddpgym.model import Floats, Ints
from sddpgym.model.distances import inverse_spread

RESTARTS, ROUNDS = 4, 30


def clusters(values: Floats, most: int, rng: np.random.Generator) -> Ints:
    """A node for each row of `values`, numbered from 0 in the order of their mean z-scores."""
    from scipy.cluster.vq import kmeans2

    scores = (values - values.mean(axis=0)) * inverse_spread(values)
    distinct, labels = np.unique(scores, axis=0, return_inverse=True)
    if len(distinct) > most:
        with warnings.catch_warnings(action="ignore"):  # A cluster that empties is left out below.
            seeds = rng.integers(2**31, size=RESTARTS).tolist()
            tries = [kmeans2(scores, most, ROUNDS, minit="++", seed=seed) for seed in seeds]
        labels = min(tries, key=lambda found: np.square(scores - found[0][found[1]]).sum())[1]
    labels = np.unique(labels.ravel(), return_inverse=True)[1]
    heights = np.bincount(labels, scores.sum(axis=1)) / np.bincount(labels)
    return np.asarray(heights.argsort().argsort()[labels])


def shares_between(before: Ints, after: Ints, follows: Ints | None = None) -> Floats:
    """For each node of `before`, the share of its paths that go on to each node of `after`.

    With `follows`, path k of `after` comes after path `follows[k]` of `before`, unless that is -1.
    A node that nothing is known to follow gets the shares of all paths.
    """
    follows = np.arange(len(after)) if follows is None else follows
    counts = np.zeros((before.max() + 1, after.max() + 1))
    np.add.at(counts, (before[follows[follows >= 0]], after[follows >= 0]), 1.0)
    counts[~counts.any(axis=1)] = np.bincount(after)
    return np.asarray(counts / counts.sum(axis=1, keepdims=True))
