"""The named cut trainers. Each only picks parts for the one loop."""

from dataclasses import dataclass
from typing import Any

from sddpgym import budget
from sddpgym.model import number
from sddpgym.risk import ChiSquared, Expectation, Risk, check_risk
from sddpgym.training.cuts.cut_trainer import CutTrainer
from sddpgym.training.cuts.parts import Job, Parts
from sddpgym.training.validation.radius import quick_radius
from sddpgym.uncertainty import Distributions, KnownTransitions, Source, Trajectories
from sddpgym.uncertainty.continuous import SAMPLE_INSTEAD, boxes_of, bracket_of, whole_cells
from sddpgym.uncertainty.kernel import FeatureChoice, KernelTransitions, check_features


@dataclass(frozen=True, kw_only=True)
class SDDP(CutTrainer):
    """Stochastic dual dynamic programming (Pereira and Pinto 1991).

    It uses the law of an `Independent`, `MarkovChain` or `Distributions` source, and takes the
    stages of observed paths as independent.

    Args:
        risk: Applied at every transition. By default the mean.
    """

    name = "SDDP"
    risk: Risk | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_risk(self.risk)

    def _parts(self, job: Job) -> Parts:
        problem, source = job.env.problem, job.env.source
        if not isinstance(source, Distributions):
            return Parts(KnownTransitions(job.source.lattice()), self.risk or Expectation())
        if self.risk or problem.has_integers or problem.needs_two_stages:
            raise ValueError(
                "Bounds under a continuous law are for the mean, without integer decisions or "
                f"commitments. {SAMPLE_INSTEAD}"
            )
        cells = whole_cells(problem, source)
        exact = self.cuts == "exact"
        lattice, bracket = boxes_of(problem, cells) if exact else bracket_of(cells)
        return Parts(KnownTransitions(lattice), Expectation(), bracket=bracket)


@dataclass(frozen=True, kw_only=True)
class KernelTrainer(CutTrainer):
    """A trainer that estimates the transitions from observed paths with a kernel."""

    bandwidth: float | None = None
    features: FeatureChoice = "standard"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_features(self.features)
        if self.bandwidth is not None:
            number(self.bandwidth, "bandwidth", positive=True)

    def _transitions(self, source: Source) -> KernelTransitions:
        if not isinstance(source, Trajectories):
            raise ValueError(
                f"{self.name} estimates a law from observed paths, but the law of this "
                f"{type(source).__name__} source is known. Use sddpgym.SDDP, with "
                "risk=sddpgym.ChiSquared(radius) if you want it robust."
            )
        # The distances, the weights and the worst-case weights between each two paths.
        needed = 3 * 8 * source.horizon * len(source) ** 2
        budget.require(needed, f"The weights among {len(source):,} paths", "Train on fewer.")
        return KernelTransitions.fit(source, self.features, self.bandwidth)


@dataclass(frozen=True, kw_only=True)
class DDSDDP(KernelTrainer):
    """Data-driven SDDP (Park, Jia and Hanasusanto, section 3).

    A path's next value follows an observation with a weight proportional to
    exp(-‖f(observation) - f(the path's present value)‖₂ / bandwidth).

    Args:
        bandwidth: By default the one with which the other paths best predict each path's next
            values.
        features: The f above, fitted stage by stage: `"standard"` (z-scores), `"raw"`, `"pca"`
            (the components of the z-scores that hold 90% of their variance), or a function from
            one stage's uncertain values to a vector.
        risk: Applied at every transition. By default the mean.
    """

    name = "DD-SDDP"
    risk: Risk | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_risk(self.risk)

    def _parts(self, job: Job) -> Parts:
        transitions = self._transitions(job.source)
        return Parts(transitions, self.risk or Expectation(), {"bandwidth": transitions.bandwidth})


@dataclass(frozen=True, kw_only=True)
class DDRSDDP(KernelTrainer):
    """`DDSDDP` under `ChiSquared(radius)` (Park, Jia and Hanasusanto, section 4).

    Args:
        radius: By default a quick cross-validation on the training paths chooses it, in up to a
            third of the time.
        bandwidth: As for `DDSDDP`.
        features: As for `DDSDDP`.
    """

    name = "DDR-SDDP"
    radius: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.radius is not None:
            number(self.radius, "radius")

    def _parts(self, job: Job) -> Parts:
        transitions = self._transitions(job.source)
        chosen = {"radius": self.radius}
        if self.radius is None:
            chosen = quick_radius(self, job, transitions.lattice)
        settings: dict[str, Any] = {"bandwidth": transitions.bandwidth, **chosen}
        return Parts(transitions, ChiSquared(settings["radius"]), settings)
