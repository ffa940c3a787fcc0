"""From a method's parts and the user's options to a model, its stages and their search."""

from collections.abc import Callable
from typing import Any, get_args

import numpy as np

from sddpgym.model import Problem
from sddpgym.model.compiled import places
from sddpgym.risk import Expectation
from sddpgym.solver import Workers
from sddpgym.training.cuts.options import IntegerFamily, Options
from sddpgym.training.cuts.parts import Job, Parts
from sddpgym.training.cuts.search.base import Search
from sddpgym.training.cuts.search.explorative import Explorative
from sddpgym.training.cuts.search.gaps import Nonsequential, ProblemChild
from sddpgym.training.cuts.search.sampled import QuasiRandom, Sampled
from sddpgym.training.cuts.stages.base import Effort, Stages
from sddpgym.training.cuts.stages.continuous import ExactStages, PartitionStages
from sddpgym.training.cuts.stages.grouped import GroupedStages
from sddpgym.training.cuts.stages.integer import IntegerStages, check_family
from sddpgym.training.cuts.stages.lattice import LatticeStages
from sddpgym.training.cuts.stages.proximal import ProximalStages
from sddpgym.training.cuts.stages.recourse import Recourse
from sddpgym.training.cuts.stages.written_out import WrittenOutStages
from sddpgym.uncertainty import Distributions, KnownTransitions
from sddpgym.uncertainty.continuous import UniformBoxes, whole_cells
from sddpgym.value.cuts import Cuts
from sddpgym.value.model import Model
from sddpgym.value.written_out.reduction import Reduction

SEARCHES: dict[str, Callable[[Any, np.random.Generator], Search]] = {
    "sample": Sampled,
    "quasi": QuasiRandom,
    "gap": ProblemChild,
    "nonsequential": Nonsequential,
    "explore": Explorative,
}


def model_for(options: Options, problem: Problem, parts: Parts) -> Model:
    trained, reduction = parts.trained or problem, None
    if trained.has_integers and trained.looks_back:
        raise ValueError(
            "Cut trainers take no problem with both integer decisions and commitments or lagged "
            "values. Declare those with s.state."
        )
    if trained.needs_two_stages:
        lattice = parts.transitions.lattice
        reduction = Reduction.of(trained, lattice, options.written_out, options.representatives)
    else:
        options._refuse("a problem without commitments", "written_out", "representatives")
    return Model(
        trained,
        parts.transitions,
        parts.risk,
        engine=options.solver,
        lipschitz=options.lipschitz,
        acting=parts.acting,
        steering=parts.steering,
        reduction=reduction,
        bracket=parts.bracket,
    )


def stages_for(options: Options, job: Job, cuts: Cuts, workers: Workers | None) -> Stages:
    """The stages that suit the model. An option that they would ignore is refused."""
    model, effort = cuts.model, Effort(options.passes, options.tolerance, workers)
    unplain = ["proximal", "multicut", "recourse"]
    walking = [] if options._samples_paths else ["search"]
    if model.reduction is not None:
        why = "a problem with commitments, or with a lagged cost or coefficient"
        options._refuse(why, "cuts", "tolerance", *unplain, *walking)
        return WrittenOutStages(cuts, effort)

    recourse = _recourse(options, cuts)
    if model.problem.has_integers:
        named = options.cuts in ("partition", "exact")
        options._refuse("a problem with integer decisions", *unplain, *["cuts"] * named)
        check_family(model.problem, options.cuts)
        return IntegerStages(cuts, effort, recourse, options.cuts)
    if options.cuts in get_args(IntegerFamily):
        options._refuse("a problem without integer decisions", "cuts")

    if model.bracket is not None:
        options._refuse(
            "a continuous law", *unplain, *walking, *["cuts"] * (options.cuts == "benders")
        )
        if isinstance(model.bracket, UniformBoxes):
            return ExactStages(cuts, effort, recourse)
        assert isinstance(job.env.source, Distributions)
        return PartitionStages(cuts, effort, recourse, whole_cells(model.problem, job.env.source))
    if options.cuts == "exact":
        options._refuse("anything but SDDP on uniform sddpgym.Distributions", "cuts")
    if options.cuts == "partition":
        options._refuse("cuts='partition'", *unplain)
        _check_groups(options, model)
        return GroupedStages(cuts, effort, recourse)

    if options.proximal:
        return ProximalStages(cuts, effort, recourse, options.proximal, multiple=options.multicut)
    return LatticeStages(cuts, effort, recourse, multiple=options.multicut)


def _recourse(options: Options, cuts: Cuts) -> Recourse:
    model, fenced = cuts.model, options.recourse == "cuts"
    chained = [weights for weights in model.lattice.weights if len(weights) > 1]
    impossible = isinstance(model.transitions, KnownTransitions) and not all(map(np.all, chained))
    if fenced and impossible:
        raise ValueError(
            "recourse='cuts' holds every state to every node of the next stage, but this "
            "chain has transitions of probability 0. Use recourse='penalty'."
        )
    plain = not model.problem.has_integers and options.cuts in ("auto", "benders")
    return Recourse(cuts, fenced=fenced, can_fence=plain and not (impossible and options.multicut))


def _check_groups(options: Options, model: Model) -> None:
    """The mean of a group stands for it only where Jensen's inequality says so."""
    independent = all(len(weights) == 1 for weights in model.lattice.weights)
    if not (independent and isinstance(model.transitions, KnownTransitions)):
        options._refuse("stages that depend on each other", "cuts")
    if not isinstance(model.risk, Expectation):
        options._refuse("a risk", "cuts")
    if any((p.costs | p.coefficients).any() for p in map(places, model.problem.stages[1:])):
        options._refuse("a sample of uncertain costs or coefficients of decisions", "cuts")
