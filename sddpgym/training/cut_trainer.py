"""What all cut-based trainers share: from an environment, through the loop, to a policy."""

import copy
import warnings
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np
from threadpoolctl import threadpool_limits

from sddpgym.budget import Clock
from sddpgym.envs.problem_env import ProblemEnv, unwrap
from sddpgym.io.archive import FilePath
from sddpgym.io.checkpoint import Checkpoint, restore_run, run_state
from sddpgym.io.own import is_own, name_of
from sddpgym.io.table import Table
from sddpgym.model import warn_unused, whole_number
from sddpgym.policies.cut_policy import CutPolicy
from sddpgym.sddp import algorithm
from sddpgym.sddp.contracts import Part, Progress
from sddpgym.sddp.cycles import add_first_cuts
from sddpgym.sddp.formulations import formulation_of
from sddpgym.sddp.graph import PolicyGraph
from sddpgym.sddp.own_state import attributes_of, packed
from sddpgym.sddp.stopping import Limits
from sddpgym.sddp.upper.bounds import Bounds, in_own_sense
from sddpgym.solver import Workers, warm_up
from sddpgym.training import restart
from sddpgym.training.assembly import assemble, empty_value_function
from sddpgym.training.base import BaseTrainer, progress_display
from sddpgym.training.options import Options
from sddpgym.training.parallel.lanes import workers_for
from sddpgym.training.snapshots import Snapshots
from sddpgym.uncertainty import Source, Trajectories

Settings = dict[str, Any]


@dataclass(frozen=True)
class Job:
    """One call of `train`.

    Attributes:
        source: The environment's source, or the paths drawn from its simulator.
        limits: Their clock is running: whatever a trainer does to make its graph counts.
    """

    env: ProblemEnv
    source: Source
    seed: int
    limits: Limits

    def paths(self, method: str, remedy: str) -> Trajectories:
        """The observed paths, for a method that cannot do without them."""
        if self.source.observed is None:
            raise ValueError(
                f"{method} estimates a distribution from observed paths, but that of this "
                f"{type(self.source).__name__} source is known. Use sddpgym.SDDP, and {remedy}."
            )
        return self.source.observed


@dataclass(frozen=True, kw_only=True)
class CutTrainer(Options, BaseTrainer):
    """A trainer that returns a `CutPolicy`.

    Attributes:
        name: The method's name, such as `"DD-SDDP"`.
    """

    name: ClassVar[str]
    _CYCLES: ClassVar[bool] = False
    """Whether it applies to a cyclic problem."""
    _TUNED: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def _graph(self, job: Job) -> tuple[PolicyGraph, Settings]:
        """The method's model of the training data, and what to say of the choices made."""

    def _as_tuned(self, settings: Settings) -> Self:
        """This trainer with what a cross-validation chose in the run that had these `settings`."""
        tuned = self._TUNED if "radius_folds" in settings else ()
        return replace(self, **{option: settings[option] for option in tuned})

    def _warm_up(self) -> None:
        """Compiles or loads what the method needs, so that no time budget pays for it."""

    def train(
        self,
        env: Any,
        *,
        seed: int = 0,
        seconds: float | None = None,
        iterations: int | None = None,
        gap: float | None = None,
        stop: Callable[[Progress], bool | None] | None = None,
        threads: int | None = None,
        progress: bool | None = None,
        checkpoint: FilePath | None = None,
        start: CutPolicy | None = None,
        scheduler: str | None = None,
    ) -> CutPolicy:
        """Trains on the environment's source until the first limit is met, or until Ctrl-C.

        Without `seconds`, `iterations` or `gap` it stops when 100 iterations have moved the bound
        by under 0.1%, or after 2,000. A cycle has five times as many of both, and a search for
        extreme points allows 0.3%.

        Args:
            seconds: Wall time, without imports and one-off compilation.
            gap: (upper - lower) / max(|lower|, |upper|).
            stop: A `StoppingRule` or a function. It is called with the run's progress after every
                iteration, and ends the run by returning True.
            threads: How many share the solves, one by default. The result does not depend on it.
            progress: Whether to show progress on standard error. By default, on a terminal.
            checkpoint: A file in which the run keeps its state. If it exists, the run goes on from
                there, and its iterations and seconds count towards the limits.
            start: A policy to go on from, which is left as it is. Its cuts are kept if the model
                is the same. After any change, such as new data, they are made anew at its states.
            scheduler: The address of a Dask scheduler whose workers share the solves.
        """
        env = unwrap(env)
        rng = np.random.default_rng(whole_number(seed, "seed", least=0))
        if stop is not None and (isinstance(stop, type) or not callable(stop)):
            raise ValueError(
                "stop must be a function of the run's progress, or an instance of a subclass of "
                f"sddpgym.extend.StoppingRule, not {stop!r}."
            )
        if env.source.is_finite:
            reason = f"it is for a Simulator, and the source is {type(env.source).__name__}"
            warn_unused(reason, samples=self.samples)
        if env.problem.cyclic and not self._CYCLES:
            raise ValueError(
                f"{self.name} does not apply to a cyclic problem. Use DDRSDDP, or SDDP, DDSDDP or "
                "ARSDDP with a risk such as sddpgym.ChiSquared or sddpgym.Wasserstein."
            )
        warm_up(self.solver)
        if self.solver == "auto" and env.problem.needs_two_stages:
            warm_up("sparse")
        self._warm_up()
        # The matrices here are too small to gain from BLAS's threads, which could change sums.
        with (
            threadpool_limits(1),
            workers_for(threads, scheduler) as workers,
            progress_display(self.name, progress) as show,
            Clock(seconds) as clock,
        ):
            limits = Limits(clock, iterations, gap)
            file = Checkpoint(checkpoint, env, self._identity(seed), "cut", **self._own_code())
            drawn = None if env.source.is_finite else Trajectories(env.draw(rng, self.samples))
            job = Job(env, drawn or env.source, seed, limits)
            if file.state is None:
                run, settings = self._begin(job, start, rng, workers)
            else:
                run = assemble(self, file.state["cuts"], env.source, rng, workers)
                file.take_up(lambda state: restore_run(run, state))
                clock.count_in(run.history.seconds[-1])
                settings = file.state["settings"]
            limits.check(run.subproblems.future, self.passes)
            training = _Training(env, run, settings)
            if stop is not None:
                limits.rule = lambda: stop(training.progress())
                if isinstance(stop, Snapshots):
                    limits.rule = _unclocked(limits.rule, clock)
            if file.state is not None:
                run.history.stopped_by = limits.reason_to_stop(run.history)

            def after_iteration() -> None:
                show(clock.share_done(len(run.history.lower), limits.iterations), training.describe)
                save = file.save if run.history.stopped_by else file.save_if_due
                save(lambda: run_state(run, settings))

            algorithm.train(run, limits, after_iteration)

        for source in (run.subproblems, limits):
            if warning := source.warning(run.history):
                warnings.warn(warning, stacklevel=2)
        return training.policy()

    def _begin(
        self, job: Job, start: CutPolicy | None, rng: np.random.Generator, workers: Workers | None
    ) -> tuple[algorithm.Run, Settings]:
        graph, chosen = self._graph(job)
        future = empty_value_function(self, graph)
        own = {name: name_of(part) for name, part in vars(self).items() if isinstance(part, Part)}
        settings = {"trainer": self.name, **chosen, **own, "seed": job.seed}
        old = None if start is None else restart.value_function_of(start, job.env.problem, future)
        kept = old is not None and restart.inherit(
            future, old, penalised=self.recourse == "penalty"
        )
        if not kept and graph.problem.cyclic:
            add_first_cuts(future, formulation_of(future.graph).least_cost)
        elif not kept and future.graph.has_initial_bounds:
            future.add_initial_bounds()
        run = assemble(self, future, job.env.source, rng, workers)
        if old is not None:
            settings["started_from"] = "cuts" if kept else "states"
            for trial in () if kept else restart.replay(old, future, job.limits.clock.is_up):
                run.subproblems.cut_at(trial)
        return run, settings

    def _own_code(self) -> dict[str, Any]:
        """The user's own features, risk and model of the uncertainty, which no file can hold."""
        given = {name: getattr(self, name, None) for name in ("features", "risk", "uncertainty")}
        return {name: code if is_own(code) else None for name, code in given.items()}

    def _identity(self, seed: int) -> dict[str, Any]:
        """What tells this run from another on the same environment: all that is not a default."""
        identity: dict[str, Any] = {"trainer": self.name, "seed": seed}
        for option in fields(self):
            value = getattr(self, option.name)
            if callable(value) or isinstance(value, Part) or self._own_code().get(option.name):
                identity[option.name] = name_of(value)
                if isinstance(value, Part) and (given := attributes_of(value)[0]):
                    identity[f"the attributes of its {option.name}"] = repr(packed(given, ""))
            elif repr(value) != repr(option.default) or option.name == "features":
                identity[option.name] = repr(value)
        return identity


def _unclocked(rule: Callable[[], bool | None], clock: Clock) -> Callable[[], bool | None]:
    def ask() -> bool | None:
        with clock.paused():
            return rule()

    return ask


@dataclass(frozen=True)
class _Training:
    """A run as its user sees it, in the problem's own sense."""

    env: ProblemEnv
    run: algorithm.Run
    settings: Settings

    def progress(self) -> Progress:
        history = self.run.history
        bounds = in_own_sense(self.env.problem.maximizes, history.lower[-1], history.upper[-1])
        count, seconds = len(history.lower), history.seconds[-1]
        return Progress(count, seconds, *bounds, history.gap, lambda: self.policy(copied=True))

    def describe(self) -> str:
        progress, history = self.progress(), self.run.history
        bounds = {"lower": progress.lower, "upper": progress.upper}
        words = [f"iteration {progress.iteration:,}"]
        words += [f"{side} bound {x:,.8g}" for side, x in bounds.items() if np.isfinite(x)]
        return ", ".join(words + [f"gap {history.gap:.2%}"] * (history.bound is not None))

    def policy(self, *, copied: bool = False) -> CutPolicy:
        """The policy so far. It must be `copied` if the run is to go on."""
        history, subproblems = self.run.history, self.run.subproblems
        future, solvers = subproblems.future, subproblems.solvers()
        if copied:
            future = copy.deepcopy(future, {id(future.graph): future.graph})
        settings = {
            **self.settings,
            **subproblems.settings(),
            "stopped_by": history.stopped_by,
            "solves": sum(solver.solves for solver in solvers),
            "solves_by_highs": sum(solver.handed_over for solver in solvers),
        }
        # The dynamics' problem has the user's names for entries and columns.
        problem = self.env.dynamics.problem
        pairs = zip(history.lower, history.upper, strict=True)
        lower, upper = np.array([in_own_sense(problem.maximizes, *pair) for pair in pairs]).T
        columns = {"lower": lower, "upper": upper, "seconds": np.array(history.seconds)}
        table = Table(columns, np.arange(1, len(lower) + 1), "iteration")
        if history.bound is not None:
            gap = max(history.bound.value - history.lower[-1], 0.0)
            future.gains = [min(gain, gap) for gain in future.gains]
        future.confirmed = self.run.upper.confirmed(future, history)
        bounds = Bounds(future, history.lower[-1], history.current_bound)
        policy = CutPolicy(problem, future, bounds, table, settings)
        policy._remember(self.env)
        return policy
