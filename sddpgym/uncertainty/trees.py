"""Scenario trees, the adapted tree of observed paths, and the nested distance between trees."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import linprog

from sddpgym.model import Floats, Ints, as_finite, frozen, sum_by
from sddpgym.model.distances import check_exponent, distances, norm_distances
from sddpgym.solver import SolverError
from sddpgym.uncertainty.sources import Source, Trajectories

# The most paths that are listed from a known distribution.
MOST_PATHS = 100_000


class ScenarioTree:
    """Paths with probabilities. Those that agree up to a stage share their node at that stage.

    Args:
        paths: Shape (N, T, p), or (N, T) for one value a stage.
        probabilities: Shape (N,). Uniform by default.

    Attributes:
        paths: The distinct, possible paths in sorted order, (L, T, p).
        probabilities: Theirs, (L,).
    """

    def __init__(self, paths: ArrayLike, probabilities: ArrayLike | None = None) -> None:
        values = _as_paths(paths)
        mass = _as_probabilities(probabilities, len(values))
        values, index = np.unique(values[mass > 0], axis=0, return_inverse=True)
        self.paths = frozen(values)
        self.probabilities = frozen(sum_by(index.ravel(), mass[mass > 0]))
        parted = np.logical_or.accumulate((values[1:] != values[:-1]).any(axis=2), axis=1)
        # nodes[i, t] numbers path i's node among those of stage t, from 0.
        self.nodes: Ints = np.vstack([np.zeros(values.shape[1], np.int64), parted.cumsum(axis=0)])
        self.nodes.flags.writeable = False

    @classmethod
    def of(cls, source: ScenarioTree | Source) -> ScenarioTree:
        """A source's tree: observed paths as they are, or every path of a known distribution."""
        if isinstance(source, ScenarioTree):
            return source
        if not isinstance(source, Source) or not source.is_finite:
            raise ValueError(
                "A tree is made from Trajectories, Independent or MarkovChain, not from a "
                f"{type(source).__name__}. For an array of paths, use sddpgym.ScenarioTree(paths)."
            )
        if source.observed is not None:
            return cls(source.observed.values)
        lattice = source.lattice()
        visited, chances, nodes = np.empty((1, 0), np.int64), np.ones(1), np.zeros(1, np.int64)
        for t, weights in enumerate(lattice.weights):
            if np.count_nonzero(weights, axis=1)[nodes].sum() > MOST_PATHS:
                raise ValueError(
                    f"This distribution has more than {MOST_PATHS:,} paths by stage {t}, too many "
                    "for a tree. Use fewer stages or outcomes, or sddpgym.adapted_tree on drawn "
                    "paths."
                )
            parent, child = np.nonzero(weights[nodes])
            visited = np.column_stack([visited[parent], child])
            chances, nodes = (
                chances[parent] * weights[nodes[parent], child],
                lattice.nodes[t][child],
            )
        stages = [values[k] for values, k in zip(lattice.realisations, visited.T, strict=True)]
        return cls(np.stack(stages, axis=1), chances)

    @property
    def horizon(self) -> int:
        return int(self.paths.shape[1])

    def stage(self, t: int) -> tuple[Floats, Ints, Floats]:
        """Stage t's nodes: their values (n, p), their parents, and their chances given those.

        The nodes of stage 0 all have the parent 0.
        """
        node = self.nodes[:, t]
        first = np.unique(node, return_index=True)[1]
        parents = self.nodes[first, t - 1] if t else np.zeros(len(first), np.int64)
        mass = sum_by(node, self.probabilities)
        return self.paths[first, t], parents, mass / sum_by(parents, mass)[parents]

    def __repr__(self) -> str:
        return f"ScenarioTree(nodes by stage: {(self.nodes[-1] + 1).tolist()})"


def adapted_tree(
    paths: ArrayLike | Trajectories,
    *,
    centres: ArrayLike | None = None,
    width: ArrayLike | None = None,
) -> ScenarioTree:
    """The adapted empirical tree (Gao, Arora and Huang, section 2.3).

    Observed paths part at once, so their own tree knows its future. Here each value is rounded to
    a centre, and paths stay together for as long as their centres agree.

    Args:
        paths: Shape (N, T, p), or (N, T) for one value a stage.
        centres: Shape (k, p), for all stages. Each value goes to the nearest.
        width: The side of a grid's cells, in place of `centres`: one number, or p. A value goes to
            the middle of its cell, or as near to that as its stage's range allows. By default it
            is each stage's standard deviation times N^(-1 / (D · T)), the rate of Proposition 1.
    """
    values = _as_paths(paths)
    size = values.shape[2]
    if centres is not None and width is not None:
        raise ValueError("Give either centres or width, not both.")
    if centres is not None:
        points = as_finite(centres, "centres")
        points = points[:, None] if points.ndim == 1 and size == 1 else points
        if points.ndim != 2 or points.shape[1] != size or not len(points):
            raise ValueError(f"centres has shape {points.shape}, but needs the shape (k, {size}).")
        nearest = [distances(stage, points).argmin(axis=1) for stage in values.swapaxes(0, 1)]
        return ScenarioTree(points[np.transpose(nearest)])

    lowest, highest = values.min(axis=0), values.max(axis=0)
    if width is None:
        varying = max(int((highest > lowest).any(axis=1).sum()), 1)
        rate = len(values) ** (-1 / ((size + (size < 3)) * varying))
        sides = np.where(highest > lowest, rate * values.std(axis=0), 1.0)
    else:
        sides = as_finite(width, "width")
        if sides.shape not in ((), (size,)) or (sides <= 0).any():
            raise ValueError(f"width must be one number above 0, or {size} of them, not {width!r}.")
    return ScenarioTree(np.clip((np.floor(values / sides) + 0.5) * sides, lowest, highest))


def _as_paths(paths: ArrayLike | Trajectories) -> Floats:
    values = as_finite(paths.values if isinstance(paths, Trajectories) else paths, "The paths")
    if values.ndim not in (2, 3) or not values.size:
        raise ValueError(
            f"The paths have shape {values.shape}. They need the shape (paths, stages, values), or "
            "(paths, stages), with at least one of each."
        )
    return values if values.ndim == 3 else values[:, :, None]


def _as_probabilities(probabilities: ArrayLike | None, count: int) -> Floats:
    if probabilities is None:
        return np.full(count, 1 / count)
    mass = as_finite(probabilities, "probabilities")
    if mass.shape != (count,) or (mass < 0).any() or abs(mass.sum() - 1) > 1e-6:
        raise ValueError(
            f"probabilities must be {count} numbers of at least 0 that sum to 1, one for each "
            f"path, but they have the shape {mass.shape} and sum to {mass.sum():.9g}."
        )
    return np.asarray(mass / mass.sum())


MOST_PAIRS = 1_000_000
# HiGHS's tightest. A conditional probability under it may go unnoticed.
TOLERANCE = 1e-10


def nested_distance(
    first: ScenarioTree | Source,
    second: ScenarioTree | Source,
    *,
    order: float = 1,
    norm: float = 1,
) -> float:
    """The cost of moving one tree onto the other when neither may look ahead.

    This is Gao, Arora and Huang's Definition 1. Two paths lie (Σ_t ‖a_t - b_t‖^order)^(1 / order)
    apart, or max_t ‖a_t - b_t‖ at the order infinity.

    Args:
        first: A tree, or a source that `ScenarioTree.of` takes.
        second: Another, with as many stages and values.
        order: From 1 to `numpy.inf`.
        norm: Within a stage: 1, 2, `numpy.inf` or any other exponent from 1.
    """
    order, norm = check_exponent(order, "order"), check_exponent(norm, "norm")
    one, other = ScenarioTree.of(first), ScenarioTree.of(second)
    if one.paths.shape[1:] != other.paths.shape[1:]:
        raise ValueError(
            f"The trees have (stages, values) of {one.paths.shape[1:]} and "
            f"{other.paths.shape[1:]}. A distance needs them to be the same."
        )
    if len(one.paths) * len(other.paths) > MOST_PAIRS:
        raise ValueError(
            f"Trees of {len(one.paths):,} and {len(other.paths):,} paths have more than "
            f"{MOST_PAIRS:,} pairs. Make them smaller, as sddpgym.adapted_tree does."
        )
    # In this unit no power of a distance overflows.
    unit = np.ptp(np.vstack([one.paths, other.paths]), axis=0).sum(axis=1).max() or 1.0
    to_go: Floats = np.zeros((len(one.paths), len(other.paths)))
    for t in reversed(range(one.horizon)):
        ours, theirs = one.stage(t), other.stage(t)
        couplings = _Couplings(*ours[1:], *theirs[1:])
        apart = norm_distances(ours[0] / unit, theirs[0] / unit, norm)
        if order == np.inf:
            to_go = couplings.least_maximum(np.maximum(apart, to_go).ravel())
        else:
            to_go = couplings.least_mean((apart**order + to_go).ravel())
        to_go = to_go.reshape(couplings.shape)
    return float(unit * to_go[0, 0] ** (1.0 if order == np.inf else 1 / order))


class _Couplings:
    """The transport problems between the children of each pair of parents, numbered row by row.

    A stage's problems are independent, so they are solved together as one sparse linear program.
    """

    def __init__(
        self, parents: Ints, mass: Floats, other_parents: Ints, other_mass: Floats
    ) -> None:
        self.shape = (parents[-1] + 1, other_parents[-1] + 1)
        i, j = np.indices((len(mass), len(other_mass))).reshape(2, -1)
        self.block = parents[i] * self.shape[1] + other_parents[j]
        self.product = mass[i] * other_mass[j]
        # Where either parent has one child, the product is the only coupling.
        self.open = (np.bincount(parents)[parents[i]] > 1) & (
            np.bincount(other_parents)[other_parents[j]] > 1
        )
        i, j = i[self.open], j[self.open]
        margins = [i * self.shape[1] + other_parents[j], -1 - j * self.shape[0] - parents[i]]
        _, first, row = np.unique(np.concatenate(margins), return_index=True, return_inverse=True)
        self.masses = np.concatenate([mass[i], other_mass[j]])[first]
        entries = (np.ones(len(row)), (row, np.tile(np.arange(len(i)), 2)))
        self.margins = sparse.csc_array(entries, shape=(len(first), len(i)))

    def least_mean(self, costs: Floats) -> Floats:
        """For each pair of parents, the least mean of their children's `costs`."""
        plan = self.product.copy()
        if self.open.any():
            scaled = costs / np.maximum(self._greatest(costs), 1e-300)[self.block]
            options = {f"{side}_feasibility_tolerance": TOLERANCE for side in ("primal", "dual")}
            solved = linprog(
                scaled[self.open],
                A_eq=self.margins,
                b_eq=self.masses,
                options={**options, "presolve": False},
            )
            if not solved.success:
                raise SolverError(f"A transport problem between the trees failed: {solved.message}")
            # A root of high order would magnify the crumbs that rounding leaves on far pairs.
            plan[self.open] = np.where(solved.x > 1e-14, solved.x, 0.0)
        return sum_by(self.block, plan * costs)

    def least_maximum(self, costs: Floats) -> Floats:
        """For each pair of parents, the least cost above which a coupling need put no mass."""
        ranked = costs[np.lexsort((costs, self.block))]
        sizes = np.bincount(self.block)
        high = sizes.cumsum() - 1
        low = np.where(sum_by(self.block, self.open.astype(float)) > 0, high - sizes + 1, high)
        while (low < high).any():
            middle = (low + high) // 2
            enough = self.least_mean((costs > ranked[middle][self.block]).astype(float)) < TOLERANCE
            low, high = np.where(enough, low, middle + 1), np.where(enough, middle, high)
        return ranked[high]

    def _greatest(self, costs: Floats) -> Floats:
        greatest = np.zeros(np.prod(self.shape))
        np.maximum.at(greatest, self.block, costs)
        return greatest
