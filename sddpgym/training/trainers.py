"""The named cut trainers. Each only makes a policy graph for the one loop."""

from dataclasses import dataclass, replace
from importlib import import_module

from sddpgym.io.own import name_of
from sddpgym.model import Problem, number, whole_number
from sddpgym.risk import ChiSquared, TotalVariation
from sddpgym.sddp.contracts import UncertaintyModel
from sddpgym.sddp.graph import PolicyGraph
from sddpgym.training.cut_trainer import CutTrainer, Job, Settings
from sddpgym.training.options import is_part
from sddpgym.training.risks import Risks, checked_risks, under
from sddpgym.training.validation.radius import quick_radius
from sddpgym.uncertainty import (
    Distributions,
    KnownTransitions,
    Lattice,
    MarkovChain,
    Source,
    Trajectories,
)
from sddpgym.uncertainty.continuous import SAMPLE_INSTEAD, boxes_of, bracket_of, whole_cells
from sddpgym.uncertainty.features import fit_kernel, kernel_settings
from sddpgym.uncertainty.kernel import FeatureChoice, check_features
from sddpgym.uncertainty.lattice import Transitions
from sddpgym.uncertainty.own import OwnTransitions
from sddpgym.uncertainty.regimes import (
    RegimeTransitions,
    RegimeVariation,
    fit_chain,
    switching_error,
)
from sddpgym.uncertainty.sources import check_source


@dataclass(frozen=True, kw_only=True)
class SDDP(CutTrainer):
    """Stochastic dual dynamic programming (Pereira and Pinto 1991).

    It uses the distribution of an `Independent`, `MarkovChain` or `Distributions` source, and
    takes the stages of observed paths as independent.

    Args:
        risk: Applied at every transition. By default the mean. A list has one for each stage's
            outcomes, of which the first weighs the first observation.
        uncertainty: Your own `UncertaintyModel`, to fit to observed paths in place of that.
    """

    name = "SDDP"
    _CYCLES = True
    risk: Risks = None
    uncertainty: UncertaintyModel | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "risk", checked_risks(self.risk))
        model = self.uncertainty
        if model is not None and not is_part(model, "uncertainty", UncertaintyModel, "fit"):
            raise ValueError(
                f"uncertainty takes an sddpgym.extend.UncertaintyModel, not {model!r}."
            )

    def _graph(self, job: Job) -> tuple[PolicyGraph, Settings]:
        graph, settings = self._neutral_graph(job)
        return under(self.risk, graph), settings

    def _neutral_graph(self, job: Job) -> tuple[PolicyGraph, Settings]:
        problem, source = job.env.problem, job.env.source
        if (model := self.uncertainty) is not None:
            transitions = _fitted(model, problem, job.paths(name_of(model), "leave it out"))
            return PolicyGraph(problem, transitions), {"uncertainty": name_of(model)}
        if not isinstance(source, Distributions):
            return PolicyGraph(problem, KnownTransitions(job.source.lattice_for(problem))), {}
        if problem.cyclic:
            raise ValueError(f"A cyclic problem needs a finite distribution. {SAMPLE_INSTEAD}")
        cells = whole_cells(problem, source)
        lattice, bracket = boxes_of(problem, cells) if self.cuts == "exact" else bracket_of(cells)
        return PolicyGraph(problem, KnownTransitions(lattice), bracket=bracket), {}


def _fitted(model: UncertaintyModel, problem: Problem, paths: Trajectories) -> Transitions:
    fitted, name = model.fit(paths), f"{name_of(model)}.fit"
    if not isinstance(fitted, Source) or not fitted.is_known:
        raise ValueError(f"{name} must return a MarkovChain or Independent, not {fitted!r:.80}.")
    try:
        check_source(problem, fitted)
    except ValueError as error:
        raise ValueError(f"What {name} returned does not fit the problem. {error}") from None
    if type(model).follow is UncertaintyModel.follow:
        return KnownTransitions(fitted.lattice_for(problem))
    if problem.cyclic:
        raise ValueError(
            f"{name_of(model)}.follow does not go round a cycle. Leave the method out."
        )
    if not isinstance(fitted, MarkovChain):
        raise ValueError(f"{name} must return a MarkovChain, since the model has a method follow.")
    values, weights = (
        [each.copy() for each in side] for side in (fitted.values, fitted.transitions)
    )
    transitions = OwnTransitions(Lattice.markov(values, weights), model)
    transitions.probe()  # A faulty `follow` should fail now, and not after the training.
    return transitions


@dataclass(frozen=True, kw_only=True)
class KernelTrainer(CutTrainer):
    """A trainer that estimates the transitions from observed paths with a kernel."""

    _CYCLES = True
    bandwidth: float | None = None
    features: FeatureChoice = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_features(self.features)
        if self.bandwidth is not None:
            number(self.bandwidth, "bandwidth", positive=True)

    def _transitions(self, job: Job) -> tuple[Transitions, Settings]:
        source = job.paths(self.name, "risk=sddpgym.ChiSquared(radius) if you want it robust")
        kernel, features = fit_kernel(source, job.env.problem, self.features, self.bandwidth)
        named = features if isinstance(features, str) else name_of(features)
        return kernel, {"features": named, **kernel_settings(kernel)}


@dataclass(frozen=True, kw_only=True)
class DDSDDP(KernelTrainer):
    """Data-driven SDDP (Park, Jia and Hanasusanto, section 3).

    A path's next value follows an observation with a weight proportional to
    exp(-‖f(observation) - f(the path's present value)‖₂ / bandwidth).

    Args:
        bandwidth: By default the one with which the other paths best predict each path's next
            values.
        features: The f above, fitted stage by stage: `"standard"` (z-scores), `"raw"`, `"pca"`
            (the components of the z-scores that hold 90% of their variance), `"forecast"` (a
            regression's forecast of the values that matter next), or a function from one stage's
            uncertain values to a vector. `"auto"` takes whichever of `"standard"`, `"pca"` and
            `"forecast"` predicts best, or `"standard"` if a bandwidth is given.
        risk: Applied at every transition. By default the mean. A list has one for each stage's
            outcomes, of which the first weighs the first observation.
    """

    name = "DD-SDDP"
    risk: Risks = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "risk", checked_risks(self.risk))

    def _graph(self, job: Job) -> tuple[PolicyGraph, Settings]:
        transitions, settings = self._transitions(job)
        return under(self.risk, PolicyGraph(job.env.problem, transitions)), settings


@dataclass(frozen=True, kw_only=True)
class DDRSDDP(KernelTrainer):
    """`DDSDDP` under `ChiSquared(radius)` (Park, Jia and Hanasusanto, section 4).

    Args:
        radius: By default a quick cross-validation on the training paths chooses it, in up to a
            third of the time.
        bandwidth: As for `DDSDDP`.
        features: As for `DDSDDP`.
        polyhedral: Use the paper's polyhedral set (section 4.3), which holds the ball.
    """

    name = "DDR-SDDP"
    _TUNED = ("radius",)
    radius: float | None = None
    polyhedral: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.radius is not None:
            number(self.radius, "radius")
        if self.polyhedral is not False:
            self._warm_up()  # The risk checks it.

    def _warm_up(self) -> None:
        ChiSquared(0.0, polyhedral=self.polyhedral)

    def _graph(self, job: Job) -> tuple[PolicyGraph, Settings]:
        transitions, settings = self._transitions(job)
        if self.radius is None:
            fixed = (
                replace(self, features=settings["features"]) if self.features == "auto" else self
            )
            settings |= quick_radius(fixed, job, transitions.lattice)
        else:
            settings["radius"] = self.radius
        risk = ChiSquared(settings["radius"], polyhedral=self.polyhedral)
        return PolicyGraph(job.env.problem, transitions, risk), settings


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

    def _warm_up(self) -> None:
        import_module("hmmlearn.hmm")
        TotalVariation(0.0)

    def _graph(self, job: Job) -> tuple[PolicyGraph, Settings]:
        remedy = "risk=sddpgym.TotalVariation(radius) if you want it robust"
        paths = job.paths(self.name, remedy).values
        chain = fit_chain(paths, self.regimes, lambda: job.limits.clock.has_spent(0.5))
        transitions, regimes = RegimeTransitions.of(chain, paths), len(chain.first)
        radius = switching_error(chain, paths) if self.radius is None else self.radius
        risk = RegimeVariation(TotalVariation(radius), regimes)
        return PolicyGraph(job.env.problem, transitions, risk), {
            "regimes": regimes,
            "radius": radius,
        }
