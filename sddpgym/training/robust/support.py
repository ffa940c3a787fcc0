"""From an ambiguity set to a policy graph: on all its extreme points, or on those found."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sddpgym.model import Floats, Ints, Problem
from sddpgym.sddp.ambiguity import MOST_POINTS, Ambiguity, Model, Points
from sddpgym.sddp.commitments.graph import usual_outcomes
from sddpgym.sddp.graph import PolicyGraph
from sddpgym.sddp.steering import CarriedForecast
from sddpgym.training.cut_trainer import Job, Settings
from sddpgym.training.options import Options
from sddpgym.training.robust.placement import AMONG_SAMPLES, named, only_settled, vectors
from sddpgym.uncertainty import KnownTransitions, Lattice
from sddpgym.uncertainty.balls import SIGNS, Balls
from sddpgym.uncertainty.lattice import Transitions, WidenedTransitions, are_independent

# Up to so many extreme points a stage, solving all of them is about as quick as a search.
FEW_POINTS = 200


def balls_around(
    problem: Problem, nominal: PolicyGraph, steps: Sequence[Floats], radius: float | None
) -> tuple[Balls, ...]:
    """Each stage's, within the user's `problem`'s bounds and the `steps` (2p,) down and up."""
    found, size = [], problem.uncertain.size
    for stage, samples, own in zip(
        problem.stages, nominal.lattice.realisations, steps, strict=True
    ):
        box = np.array([stage.uncertain_lower, stage.uncertain_upper])
        effects = np.zeros((1, 2, size, samples.shape[1] - size))
        if isinstance(nominal.steering, CarriedForecast):
            effects = _fading_gains(samples, box, np.flatnonzero(nominal.steering.carried[0]))
        found.append(
            Balls(samples, box, np.reshape(own, (2, size)), np.ones(size), radius, effects)
        )
    return tuple(found)


def _fading_gains(samples: Floats, box: Floats, followed: Ints) -> Floats:
    """An outcome that nears a bound follows the forecast less, and so never passes the bound."""
    size, gains = box.shape[1], np.arange(len(followed))
    rooms = (SIGNS * (box - samples[:, None, :size]))[:, :, followed]
    effects = np.zeros((len(samples), 2, size, samples.shape[1] - size))
    effects[:, :, followed, gains] = -samples[:, None, size + gains] / np.where(
        rooms, rooms, np.inf
    )
    return effects


def with_inputs(transitions: Transitions, inputs: Sequence[Floats]) -> Transitions:
    """The same transitions, with a method's own `inputs` after each realisation's values."""
    lattice = transitions.lattice
    wider = tuple(map(np.hstack, zip(lattice.realisations, inputs, strict=True)))
    if are_independent(transitions):
        return KnownTransitions(replace(lattice, realisations=wider))
    return WidenedTransitions(replace(lattice, realisations=wider), transitions)


def independent(realisations: Sequence[Floats], weights: Sequence[Floats]) -> KnownTransitions:
    return KnownTransitions(Lattice.independent(realisations, weights))


@dataclass(frozen=True)
class Listing:
    """When a run takes all extreme points from the start.

    Attributes:
        most: Up to so many a stage.
        needed_by: An option that no search can serve.
    """

    most: int
    needed_by: str | None = None

    @classmethod
    def of(cls, options: Options, job: Job) -> "Listing":
        if job.env.problem.needs_two_stages:
            return cls(options.written_out or usual_outcomes(job.env.problem))
        if options.search in ("gap", "nonsequential"):
            return cls(MOST_POINTS, f"search={options.search!r}")
        # An upper bound solves them all anyway, and needs trial states behind each. A user's own
        # parts may count on realisations that stay the same.
        own = not (isinstance(options.search, str) and isinstance(options.cuts, str))
        return cls(MOST_POINTS if own or job.limits.gap is not None else FEW_POINTS)


def guarded(
    nominal: PolicyGraph, ambiguity: Ambiguity, listing: Listing
) -> tuple[PolicyGraph, Settings]:
    """The `nominal` graph under the worst case of an ambiguity set around it."""
    if nominal.problem.needs_two_stages:
        return _with_commitments(nominal, ambiguity, listing.most)
    if model := ambiguity.on_all(listing.most):
        return _on_all(nominal, model)
    if listing.needed_by:
        raise ValueError(
            f"{listing.needed_by} needs every extreme point of the ambiguity set, and a stage here "
            f"has more than {MOST_POINTS:,}. Leave it out, so that the worst ones are searched "
            "for, or make some values certain with lower == upper."
        )
    samples = [Points.of(balls.samples) for balls in ambiguity.balls]
    return replace(nominal, ambiguity=ambiguity).on(samples), {"extreme_points": "searched"}


def _on_all(nominal: PolicyGraph, model: Model) -> tuple[PolicyGraph, Settings]:
    graph = replace(nominal, transitions=model[0], risk=model[1])
    most = max(map(len, graph.lattice.realisations[1:]), default=0)
    return graph, {"extreme_points": "all", "nodes": most}


def _with_commitments(
    nominal: PolicyGraph, ambiguity: Ambiguity, most: int
) -> tuple[PolicyGraph, Settings]:
    """A program holds all extreme points if it can. Otherwise its realisations are moved."""
    problem, balls = nominal.problem, ambiguity.balls
    rays = any(each.radius is None and np.isinf(each.rooms(each.values)).any() for each in balls)
    model = ambiguity.on_all() if are_independent(ambiguity.nominal) and not rays else None
    moving = np.any([each.steps for each in balls], axis=(0, 1))
    if model and max(map(len, model[0].lattice.realisations[1:]), default=0) <= most:
        graph, settings = _on_all(nominal, model)
        return graph, settings | {"moved": vectors(problem, moving)}

    balls = tuple(
        replace(each, steps=np.where(only_settled(problem, t), each.steps, 0.0))
        for t, each in enumerate(balls)
    )
    if not (moved := np.any([each.steps for each in balls], axis=(0, 1))).any():
        raise ValueError(
            f"A new commitment or the next stage depends on {named(problem, moving)}, so a program "
            f"must hold all its extreme points, and there are more than {most}. Give bounds, "
            f"around='samples' and a larger written_out=, or use {AMONG_SAMPLES}."
        )
    graph = replace(nominal, ambiguity=replace(ambiguity, balls=balls))
    return graph, {"extreme_points": "searched", "moved": vectors(problem, moved)}
