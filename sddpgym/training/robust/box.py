"""Multistage robust optimisation: the worst values at every stage."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from sddpgym.model import Floats, Problem, as_finite, number
from sddpgym.risk import WorstCase
from sddpgym.sddp.ambiguity import MOST_POINTS, Ambiguity
from sddpgym.sddp.graph import PolicyGraph
from sddpgym.training.cut_trainer import CutTrainer, Job, Settings
from sddpgym.training.rewriting import Rewrite
from sddpgym.training.robust import hedging
from sddpgym.training.robust.budgeted import BudgetedSet, centred
from sddpgym.training.robust.placement import Placement, named, placements, sits_in_costs
from sddpgym.training.robust.recession import harmful_sides
from sddpgym.training.robust.support import Listing, balls_around, guarded, independent, with_inputs
from sddpgym.training.validation.radius import best_multiple

METHOD = "RobustDDP"
# The deviations that are tried. The first stands unless another is shown to be better.
DEVIATIONS = (0.7, 0.05, 0.3, 1.4)


@dataclass(frozen=True, kw_only=True)
class RobustDDP(CutTrainer):
    """Minimises the worst cost over a set of values at each stage (Zhang and Sun 2020).

    With no option the set is the box of `s.uncertain`'s bounds. Where a bound is missing, or a
    built-in problem's bounds are only limits of our own, it is a budgeted set around the data's
    mean (Bertsimas and Sim 2004), which `settings["set"]` describes. Stage 0 is averaged.

    Args:
        deviation: How many standard deviations each value may lie from its mean, within its bounds.
            `numpy.inf` gives the declared box. By default a quick cross-validation on the training
            paths chooses it, in up to a third of the time.
        budget: How many values may deviate that far at once. By default the root of their number.
        vertices: A polytope's, in place of either set: an array (m, p) for all stages, or a list
            with an array for each stage, of which the first is not read.
    """

    name = "Robust DDP"
    _TUNED = ("deviation",)
    deviation: float | None = None
    budget: float | None = None
    vertices: ArrayLike | Sequence[ArrayLike] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for option in ("deviation", "budget"):
            if (value := getattr(self, option)) is not None:
                if not (isinstance(value, float) and value == np.inf):
                    number(value, option)
                if self.vertices is not None:
                    raise ValueError(f"vertices give the whole set. Leave {option} out.")
        if self.deviation == np.inf and self.budget not in (None, np.inf):
            raise ValueError("A budget counts deviations. Give a finite deviation, or no budget.")

    def _graph(self, job: Job) -> tuple[PolicyGraph, Settings]:
        problem, placed = job.env.problem, placements(job.env.problem, METHOD)
        if self.vertices is not None:
            return _over_polytopes(job, placed, _checked(self.vertices, problem))
        missing, deviation, settings = _missing_bound(problem, placed), self.deviation, Settings()
        if deviation is None and self.budget is None and not missing and job.env._declares_box:
            deviation = np.inf
        nominal, spreads = centred(job, placed, forecast=deviation != np.inf)
        if missing and (deviation == np.inf or not spreads.any()):
            raise ValueError(
                f"{METHOD} needs a bounded box, or data that varies and a finite deviation, but "
                f"{missing}. Declare lower= and upper=, pass vertices=, or use "
                "sddpgym.NestedDistanceDDP(radius=...), which needs no bounds."
            )
        if deviation is None:
            deviation, settings["radius_folds"] = best_multiple(
                job, DEVIATIONS, lambda _, multiple: replace(self, deviation=multiple)
            )
        chosen = BudgetedSet.of(placed, spreads, deviation, self.budget)
        graph, found = _over_set(nominal, placed, chosen, Listing.of(self, job))
        return graph, chosen.settings(nominal) | settings | found


def _over_set(
    nominal: PolicyGraph, placed: list[Placement], chosen: BudgetedSet, listing: Listing
) -> tuple[PolicyGraph, Settings]:
    """Extreme points for the values in the constraints and, at each, a hedge against costs."""
    problem, moving = nominal.problem, [each.used & ~each.costs for each in placed]
    sides = [np.tile(each, 2) for each in moving]
    if any(each.costs.any() for each in placed):
        nominal = _hedged(nominal, placed, chosen)
    elif chosen.budget < np.inf:
        sides = harmful_sides(problem, moving)
    steps = np.where(sides, np.tile(chosen.reach, 2), 0.0)
    balls = balls_around(problem, nominal, list(steps), chosen.budget)
    balls = tuple(replace(b, units=u) for b, u in zip(balls, chosen.units, strict=True))
    return guarded(nominal, Ambiguity(nominal.transitions, balls), listing)


def _missing_bound(problem: Problem, placed: list[Placement]) -> str | None:
    for t, (stage, each) in enumerate(zip(problem.stages, placed, strict=True)):
        if (missing := each.used & np.isinf(stage.uncertain_upper - stage.uncertain_lower)).any():
            return f"{named(problem, missing)} lacks a bound at stage {t}"
    return None


def _hedged(nominal: PolicyGraph, placed: list[Placement], chosen: BudgetedSet) -> PolicyGraph:
    """The values in the costs have a budget of their own."""
    problem, rooms = nominal.problem, []
    rewrite = Rewrite(problem, inputs=hedging.room_inputs(problem))
    for t, (draft, each) in enumerate(zip(rewrite.drafts, placed, strict=True)):
        centre, reach = nominal.lattice.realisations[t], np.tile(chosen.reach[t], 2)
        rooms.append(hedging.rooms(draft.stage, centre, each.costs, reach))
        sides, price = rooms[t][0] > 0, None
        if chosen.budget < np.inf:
            price = draft.builder.columns(1, 0.0)
            draft.builder.charge(price, chosen.budget)
        hedging.hedge(draft, sides, price=price, factor=1 / np.tile(chosen.units[t], 2)[sides])
    return PolicyGraph(rewrite.finish(), with_inputs(nominal.transitions, rooms), acting=problem)


def _over_polytopes(
    job: Job, placed: list[Placement], vertices: list[Floats]
) -> tuple[PolicyGraph, Settings]:
    """The vertices themselves or, since the worst costs may lie between them, a hedge."""
    problem, data = job.env.problem, job.source.lattice()
    if problem.needs_two_stages:
        raise ValueError(
            "vertices does not apply to a problem with commitments, or with a lagged cost or "
            "coefficient. Give a deviation and a budget."
        )
    trained, acting = problem, None
    if sits_in_costs(problem, placed, f"{METHOD} with vertices"):
        rewrite = Rewrite(problem)
        for draft, own in zip(rewrite.drafts[1:], vertices, strict=True):
            hedging.hedge_vertices(draft, own - own[0])
        trained, acting, vertices = rewrite.finish(), problem, [own[:1] for own in vertices]
    weights = [data.weights[0][0], *(np.full(len(each), 1 / len(each)) for each in vertices)]
    transitions = independent([data.realisations[0], *vertices], weights)
    settings = {"set": "the given vertices", "nodes": max(map(len, vertices), default=0)}
    return PolicyGraph(trained, transitions, WorstCase(), acting=acting), settings


def _checked(vertices: ArrayLike | Sequence[ArrayLike], problem: Problem) -> list[Floats]:
    """The distinct vertices of each stage after the first."""
    stages = _by_stage(vertices, problem.horizon)
    checked = []
    for t in range(1, problem.horizon):
        stage, points = problem.stages[t], as_finite(stages[t], f"The vertices of stage {t}")
        if points.ndim != 2 or not len(points) or points.shape[1] != problem.uncertain.size:
            raise ValueError(
                f"The vertices of stage {t} have the shape {points.shape}. Give a row for each "
                f"vertex, with {problem.uncertain.size} values: {problem.uncertain}."
            )
        if len(points) > MOST_POINTS:
            raise ValueError(
                f"Stage {t} has more than {MOST_POINTS:,} vertices, and every iteration would "
                "solve each. Pass fewer, or give a deviation and a budget in their place."
            )
        outside = (points < stage.uncertain_lower) | (points > stage.uncertain_upper)
        for row, k in np.argwhere(outside)[:1]:
            raise ValueError(
                f"At stage {t}, vertex {row} has {problem.uncertain.titles[k]} = "
                f"{points[row, k]:g}, outside its declared bounds [{stage.uncertain_lower[k]:g}, "
                f"{stage.uncertain_upper[k]:g}]. Correct the vertex or widen the bounds."
            )
        checked.append(np.unique(points, axis=0))
    return checked


def _by_stage(vertices: ArrayLike | Sequence[ArrayLike], horizon: int) -> list[ArrayLike]:
    """One entry a stage, whether the user gave that or one table for all."""
    if isinstance(vertices, list | tuple | np.ndarray) and np.iterable(vertices) and len(vertices):
        stages = list(vertices)
        if as_finite(stages[-1], "The vertices").ndim == 2:
            if len(stages) != horizon:
                raise ValueError(
                    f"vertices has {len(stages)} arrays, but the problem has {horizon} stages. "
                    "Give one for each stage, stage 0 included, or a single array (m, p) for all."
                )
            return stages
    return [as_finite(vertices, "The vertices")] * horizon  # type: ignore[arg-type]
