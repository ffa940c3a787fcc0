"""What all trainers of networks share: their options, and `train`."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from sddpgym import extras
from sddpgym.budget import Clock
from sddpgym.envs.problem_env import ProblemEnv, unwrap
from sddpgym.io.archive import FilePath
from sddpgym.io.checkpoint import Checkpoint, earlier_settings
from sddpgym.model import number, warn_unused, whole_number
from sddpgym.policies.network import NetworkPolicy
from sddpgym.solver import warm_up
from sddpgym.training.base import BaseTrainer, progress_display
from sddpgym.training.rl.adapting import adapter_for
from sddpgym.training.rl.paths import Paths
from sddpgym.training.rl.run import Run, Setup, private_torch
from sddpgym.training.rl.settings import CHECKS, as_they_were, default_settings


@dataclass(frozen=True, kw_only=True)
class NetworkTrainer(BaseTrainer):
    """A trainer of a neural network. An option left at None takes its tuned value.

    Args:
        resample: False to learn on the observed paths themselves, or the model to draw new ones
            from: `"independent"`, `"kernel"` or `"forecast"`, as for `SDDP`, `DDSDDP` and `ARSDDP`.
        validation: The latest share of the observed paths, which is held out to choose the best
            network. With 0, all paths serve for both.
        layers: The hidden layers' widths, in the actor and in any critics.
        learning_rate: The optimiser's at the start. It falls linearly as the budget is spent.
        envs: Episodes that are played side by side.
        action_map: Whether the network's output of 0 stands for the best constant action that a
            short search finds, with most of its range near that.
    """

    name: ClassVar[str]
    default_steps: ClassVar[int]

    resample: str | bool | None = None
    validation: float = 0.2
    layers: Sequence[int] | None = None
    learning_rate: float | None = None
    envs: int | None = None
    action_map: bool | None = None

    def __post_init__(self) -> None:
        extras.require("rl", self.name)
        self._given()
        if number(self.validation, "validation") >= 1:
            raise ValueError(f"validation is a share below 1, such as 0.2, not {self.validation}.")

    @abstractmethod
    def _prepare(self, env: ProblemEnv) -> Callable[[Setup], Run]:
        """Checks that the method applies, loads what it needs, and says how its run is made."""

    def _defaults(self, env: ProblemEnv) -> dict[str, Any]:
        return default_settings(self.name, env, imitating=False)

    def _teachers(self) -> dict[str, Any]:
        """For the settings: by option, the trainer of each policy that helps."""
        return {}

    def train(
        self,
        env: Any,
        *,
        seed: int = 0,
        seconds: float | None = None,
        steps: int | None = None,
        threads: int | None = None,
        progress: bool | None = None,
        checkpoint: FilePath | None = None,
    ) -> NetworkPolicy:
        """Trains until the first limit is met, or until Ctrl-C, and keeps what validated best.

        Args:
            seconds: Wall time, without imports and one-off compilation.
            steps: Steps of the environment, rounded up to a whole round. With no limit at all,
                500,000 for PPO and Pathwise, and 100,000 for the others.
            threads: The most threads to use. Networks this small gain from none but the first.
            progress: Whether to show progress on standard error. By default, on a terminal.
            checkpoint: A file in which the run keeps its state. If it exists, the run goes on from
                there, and its steps and seconds count towards the limits.
        """
        env = unwrap(env)
        seed = whole_number(seed, "seed", least=0)
        if steps is not None or seconds is None:
            steps = whole_number(self.default_steps if steps is None else steps, "steps")
        if threads is not None:
            whole_number(threads, "threads")
        warm_up()
        make_run = self._prepare(env)
        chosen = self._settings(env, earlier_settings(checkpoint, "network"))
        with (
            private_torch(),
            progress_display(self.name, progress) as show,
            Clock(seconds) as clock,
        ):
            rng = np.random.default_rng(seed)
            paths = Paths.of(env, chosen["resample"], self.validation, rng)
            settings = {"trainer": self.name, "seed": seed, **chosen, **paths.settings}
            file = Checkpoint(checkpoint, env, settings, "network")
            if file.state is None:
                searched, noise = chosen["action_map"], chosen.get("noise", 0.0)
                adapter = adapter_for(env, paths, rng, clock, searched, noise)
            else:
                adapter = file.state["best"].adapter
            run = make_run(Setup(env, paths, adapter, settings, clock, steps))
            run.begin() if file.state is None else file.take_up(run.resume)
            first = run.steps
            while (stopped_by := run.reason_to_stop()) is None:
                file.save_if_due(run.state)
                run.play_round()
                show(clock.share_done(run.steps, steps), run.describe)
            if run.steps > first and not run.diverged:
                file.save(run.state)
            return run.policy(stopped_by)

    def _given(self) -> dict[str, Any]:
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        return {
            name: CHECKS[name](value, name)
            for name, value in given.items()
            if name in CHECKS and value is not None
        }

    def _settings(self, env: ProblemEnv, earlier: dict[str, Any] | None) -> dict[str, Any]:
        if self.resample and env.source.observed is None:
            raise ValueError(
                f"resample={self.resample!r} is for observed paths. From this "
                f"{type(env.source).__name__} source the agent draws fresh ones: leave it out."
            )
        if self.validation != NetworkTrainer.validation and env.source.observed is None:
            reason = "it is a share of observed paths, and here fresh ones are drawn"
            warn_unused(reason, validation=self.validation)
        defaults = as_they_were(self._defaults(env), earlier)
        return defaults | self._given() | {"validation": float(self.validation)} | self._teachers()
