"""What the Wasserstein and the nested ball share: their centre, and how their radius is chosen."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, get_args

import numpy as np

from sddpgym.model import Floats, number
from sddpgym.model.distances import norm_distances
from sddpgym.sddp.graph import PolicyGraph
from sddpgym.training.autoregressive import fit_forecast
from sddpgym.training.cut_trainer import CutTrainer, Job, Settings
from sddpgym.training.options import one_of
from sddpgym.training.robust.growth import NO_GROWTH
from sddpgym.training.robust.placement import Placement, placements, sits_in_costs
from sddpgym.training.validation.radius import best_multiple
from sddpgym.uncertainty import KnownTransitions
from sddpgym.uncertainty.features import fit_kernel, kernel_settings

Around = Literal["auto", "samples", "kernel", "forecast"]
# A kernel whose typical weights are worth this share of all paths has found no dependence.
NEARLY_ALL = 0.9


@dataclass(frozen=True)
class Centre:
    """The nominal model, and which of the user's values may move away from it."""

    graph: PolicyGraph
    placed: list[Placement]
    in_costs: bool

    @property
    def spreads(self) -> list[float]:
        """For each stage, the greatest mean distance from a sample to all (Zhang and Sun, 35)."""
        lattice = self.graph.lattice
        masses = list(lattice.marginals())
        if self.graph.is_estimated:  # Its realisations are the paths, which all count the same.
            masses = [np.full(len(each), 1 / len(each)) for each in masses]
        stages = zip(lattice.realisations, masses, self.placed, strict=True)
        return [_spread(values[:, np.flatnonzero(at.used)], mass) for values, mass, at in stages]


@dataclass(frozen=True, kw_only=True)
class BallTrainer(CutTrainer):
    """A trainer that guards against every distribution near a nominal one."""

    # The relative radii that are tried. The first stands unless another is shown to be better.
    _MULTIPLES: ClassVar[tuple[float, ...]]
    _TUNED = ("relative_radius", "around")

    radius: Any = None
    relative_radius: float | None = None
    around: Around = "auto"
    growth: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.radius is not None and self.relative_radius is not None:
            raise ValueError(
                f"{type(self).__name__} takes either radius, in the units of the uncertain values, "
                "or relative_radius, as a multiple of the samples' spread."
            )
        for option in ("relative_radius", "growth"):
            if getattr(self, option) is not None:
                number(getattr(self, option), option)
        one_of("around", self.around, get_args(Around))

    @abstractmethod
    def _ball(self, job: Job, centre: Centre) -> tuple[PolicyGraph, Settings]:
        """The graph, once there is a radius or a relative one."""

    @abstractmethod
    def _plain_option(self) -> str | None:
        """An option in use that needs independent stages and no commitments."""

    def _graph(self, job: Job) -> tuple[PolicyGraph, Settings]:
        problem, method = job.env.problem, type(self).__name__
        placed = placements(problem, method)
        in_costs = sits_in_costs(problem, placed, method)
        if in_costs and self.growth is not None:
            raise ValueError(NO_GROWTH)
        self._check_plain(job)
        graph, settings = self._nominal(job)
        if in_costs and graph.steering is not None:
            raise ValueError(
                "around='forecast' would carry a forecast in the state, which does not go with "
                "uncertain costs. Use around='kernel'."
            )
        sized = self
        if self.radius is None and self.relative_radius is None:
            fixed = replace(self, around=settings["around"])
            multiple, settings["radius_folds"] = best_multiple(
                job, self._MULTIPLES, lambda _, share: replace(fixed, relative_radius=share)
            )
            sized = replace(self, relative_radius=multiple)
        graph, found = sized._ball(job, Centre(graph, placed, in_costs))
        return graph, {**found, "uncertain_in": "costs" if in_costs else "constraints", **settings}

    def _check_plain(self, job: Job) -> None:
        option, two_stages = self._plain_option(), job.env.problem.needs_two_stages
        if two_stages and (option or self.growth is not None):
            raise ValueError(
                f"{option or 'growth'} does not apply to a problem with commitments, or with a "
                "lagged cost or coefficient. Leave it out."
            )
        if option and (job.source.is_markov or self.around in ("kernel", "forecast")):
            raise ValueError(
                f"{option} takes the stages as independent, which they are not under a "
                "MarkovChain, a kernel or a forecast. Leave it out, or use around='samples'."
            )

    def _nominal(self, job: Job) -> tuple[PolicyGraph, Settings]:
        """For `"auto"`, the model that suits the problem if it finds dependence in the paths."""
        problem, around = job.env.problem, self.around
        if around == "auto" and job.source.observed is not None and not self._plain_option():
            if problem.needs_two_stages:
                around = "forecast"
            elif self.radius is None and self.relative_radius is None:
                around = "kernel"
        if around in ("kernel", "forecast"):
            paths = job.paths(f"around={around!r}", "around='samples' with this trainer")
            if around == "forecast":
                graph, settings = fit_forecast(job.env, paths, None)
                found = bool(settings["lags"])
            else:
                kernel, features = fit_kernel(paths, problem, "auto", None)
                graph, settings = PolicyGraph(problem, kernel), kernel_settings(kernel)
                found = settings["neighbours"] < NEARLY_ALL * len(paths)
                settings = {"features": features, **settings}
            if found or self.around != "auto":
                return graph, {"around": around, **settings}
        return PolicyGraph(problem, KnownTransitions(job.source.lattice())), {"around": "samples"}


def _spread(samples: Floats, mass: Floats) -> float:
    return max(float(norm_distances(each[None], samples, 1)[0] @ mass) for each in samples)
