"""SDDP on hidden-Markov regimes, and the fitting of those regimes with hmmlearn."""

from dataclasses import dataclass
from importlib import import_module

from sddpgym.model import number, whole_number
from sddpgym.risk import TotalVariation
from sddpgym.training.cuts.cut_trainer import CutTrainer
from sddpgym.training.cuts.parts import Job, Parts
from sddpgym.uncertainty import Trajectories
from sddpgym.uncertainty.regimes import (
    RegimeTransitions,
    RegimeVariation,
    fit_chain,
    switching_error,
)


@dataclass(frozen=True, kw_only=True)
class HMMSDDP(CutTrainer):
    """SDDP on hidden-Markov regimes (Silva, Valladão and Homem-de-Mello 2021).

    It hedges against a total-variation ball around the next regime's probabilities. The policy
    infers the regime from the past alone, and carries its belief as `memory`. Without that it
    decides as if it had seen no earlier stage.

    Args:
        regimes: By default 2, and up to 4 while one more improves the Bayesian information
            criterion.
        radius: By default one standard error of the fitted switching probabilities.
    """

    name = "HMM-SDDP"
    regimes: int | None = None
    radius: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.regimes is not None:
            whole_number(self.regimes, "regimes")
        if self.radius is not None:
            number(self.radius, "radius")
        # Both load here, so that no time budget pays for them.
        import_module("hmmlearn.hmm")
        TotalVariation(0.0)

    def _parts(self, job: Job) -> Parts:
        if not isinstance(job.source, Trajectories):
            raise ValueError(
                f"{self.name} estimates regimes from observed paths, but the law of this "
                f"{type(job.source).__name__} source is known. Use sddpgym.SDDP, with "
                "risk=sddpgym.TotalVariation(radius) if you want it robust."
            )
        paths = job.source.values
        chain = fit_chain(paths, self.regimes, lambda: job.clock.has_spent(0.5))
        transitions, regimes = RegimeTransitions.of(chain, paths), len(chain.first)
        radius = switching_error(chain, paths) if self.radius is None else self.radius
        risk = RegimeVariation(TotalVariation(radius), regimes)
        return Parts(transitions, risk, {"regimes": regimes, "radius": radius})
