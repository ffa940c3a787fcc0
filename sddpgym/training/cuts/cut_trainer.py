"""What all cut-based trainers share: from an environment, through the loop, to a policy."""

import warnings
from abc import abstractmethod
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np
from threadpoolctl import threadpool_limits

from sddpgym import budget
from sddpgym.budget import Clock
from sddpgym.envs.problem_env import unwrap
from sddpgym.io.archive import FilePath
from sddpgym.io.checkpoint import Checkpoint
from sddpgym.io.own import name_of
from sddpgym.model import warn_unused, whole_number
from sddpgym.policies.cut_policy import CutPolicy
from sddpgym.solver import Workers, warm_up
from sddpgym.training.base import BaseTrainer, progress_display
from sddpgym.training.cuts import loop, restart
from sddpgym.training.cuts.assembly import SEARCHES, model_for, stages_for
from sddpgym.training.cuts.audit import Audit
from sddpgym.training.cuts.cut_run import CutRun
from sddpgym.training.cuts.options import Options
from sddpgym.training.cuts.parts import Job, Parts
from sddpgym.training.cuts.stopping import Limits, Record
from sddpgym.training.parallel.lanes import workers_for
from sddpgym.uncertainty import Simulator, Trajectories
from sddpgym.value import fast
from sddpgym.value.cuts import Cuts
from sddpgym.value.floors import add_floors


@dataclass(frozen=True, kw_only=True)
class CutTrainer(Options, BaseTrainer):
    """A trainer that returns a `CutPolicy`.

    Attributes:
        name: The method's name, such as `"DD-SDDP"`.
    """

    name: ClassVar[str]

    @abstractmethod
    def _parts(self, job: Job) -> Parts:
        """Picks the method's parts, from the training data alone."""

    def train(
        self,
        env: Any,
        *,
        seed: int = 0,
        seconds: float | None = None,
        iterations: int | None = None,
        gap: float | None = None,
        threads: int | None = None,
        progress: bool | None = None,
        checkpoint: FilePath | None = None,
        start: CutPolicy | None = None,
        scheduler: str | None = None,
    ) -> CutPolicy:
        """Trains on the environment's source until the first limit is met, or until Ctrl-C.

        With no limit it stops when 100 iterations have moved the bound by under 0.1%, or after
        2,000.

        Args:
            seconds: Wall time, without imports and one-off compilation.
            gap: (upper - lower) / max(|lower|, |upper|).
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
        if not isinstance(env.source, Simulator):
            reason = f"it is for a Simulator, and the source is {type(env.source).__name__}"
            warn_unused(reason, samples=self.samples)
        if self.solver == "auto":
            warm_up()
        fast.warm_up()
        # The matrices here are too small to gain from BLAS's threads, which could change sums.
        with (
            threadpool_limits(1),
            workers_for(threads, scheduler) as workers,
            progress_display(self.name, progress) as show,
            Clock(seconds) as clock,
        ):
            limits = Limits(clock, iterations, gap)
            file = Checkpoint(checkpoint, env, self._identity(seed), "cut", **self._own_code())
            source = env.source
            if isinstance(source, Simulator):
                source = Trajectories(env.draw(rng, self.samples))
            job = Job(env, source, seed, clock, limits.iterations, limits.gap)
            if file.state is None:
                run = self._begin(job, start, rng, workers)
            else:
                run = self._run(job, file.state["cuts"], file.state["settings"], rng, workers)
                file.take_up(run.restore)
                clock.count_in(run.record.seconds[-1])
                run.record.stopped_by = limits.reason_to_stop(run.record)
            limits.fit_in_memory(budget.bytes_an_iteration(run.stages.cuts, self.passes))

            def watch() -> None:
                show(clock.share_done(len(run.record.lower), limits.iterations), run.describe)
                (file.save if run.record.stopped_by else file.save_if_due)(run.snapshot)

            loop.run(run.stages, run.search, run.audit, run.record, limits, watch)

        for warning in filter(None, [run.stages.warning(run.record), limits.warning(run.record)]):
            warnings.warn(warning, stacklevel=2)
        policy = run.policy()
        if isinstance(env.source, Trajectories):
            policy._remember(env.source)
        return policy

    def _begin(
        self, job: Job, start: CutPolicy | None, rng: np.random.Generator, workers: Workers | None
    ) -> CutRun:
        parts = self._parts(job)
        cuts = Cuts(model_for(self, job.env.problem, parts), multiple=self.multicut)
        settings = {"trainer": self.name, **parts.settings, "seed": job.seed}
        old = None if start is None else restart.cuts_of(start, cuts)
        kept = old is not None and restart.inherit(cuts, old, penalised=self.recourse == "penalty")
        if not kept:
            add_floors(cuts)
        run = self._run(job, cuts, settings, rng, workers)
        if old is not None:
            settings["started_from"] = "cuts" if kept else "states"
            for trial in () if kept else restart.replay(old, cuts, job.clock.is_up):
                run.stages.add_cuts(trial)
        return run

    def _run(
        self,
        job: Job,
        cuts: Cuts,
        settings: dict[str, Any],
        rng: np.random.Generator,
        workers: Workers | None,
    ) -> CutRun:
        if job.gap is not None and not cuts.model.has_upper_bound:
            raise ValueError(
                "A law with no bounds has no second bound, and so no gap. Truncate the law, or "
                "limit the run by iterations or seconds."
            )
        stages = stages_for(self, job, cuts, workers)
        search, record = SEARCHES[self.search](stages, rng), Record(cuts.model.money)
        # The dynamics' problem has the user's names for entries and columns.
        return CutRun(job.env.dynamics.problem, stages, search, Audit(stages), record, settings)

    def _own_code(self) -> dict[str, Any]:
        """The user's own function of features and risk, which no file can hold."""
        features, risk = getattr(self, "features", None), getattr(self, "risk", None)
        ours = type(risk).__module__.startswith("sddpgym.")
        return {
            "features": features if callable(features) else None,
            "risk": None if ours else risk,
        }

    def _identity(self, seed: int) -> dict[str, Any]:
        """What tells this run from another on the same environment: all that is not a default."""
        identity: dict[str, Any] = {"trainer": self.name, "seed": seed}
        for option in fields(self):
            value = getattr(self, option.name)
            if callable(value) or any(value is own for own in self._own_code().values() if own):
                identity[option.name] = name_of(value)
            elif repr(value) != repr(option.default):
                identity[option.name] = repr(value)
        return identity
