"""What all RL trainers share: their options, the paths that they learn on, and `train`."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, ClassVar

import numpy as np

from sddpgym import extras
from sddpgym.budget import Clock
from sddpgym.envs.problem_env import ProblemEnv, unwrap
from sddpgym.envs.registry import BUILT_IN
from sddpgym.io.archive import FilePath
from sddpgym.io.checkpoint import Checkpoint
from sddpgym.model import Floats, number, warn_unused, whole_number
from sddpgym.policies.base import BasePolicy
from sddpgym.policies.cut_policy import CutPolicy
from sddpgym.policies.network import NetworkPolicy
from sddpgym.solver import warm_up
from sddpgym.training.base import BaseTrainer, progress_display
from sddpgym.training.rl.imitation import DISTURBANCE
from sddpgym.uncertainty import Independent, MarkovChain
from sddpgym.uncertainty.kernel import KernelTransitions

# Past this many observed paths there is little to memorise, and a kernel is slow to fit.
FEW_PATHS = 500
# An agent that starts from a teacher would forget it at the usual learning rate and noise.
RATE_AFTER_IMITATION = 0.1
RESAMPLED: dict[Any, str] = {
    "independent": "with independent stages, as for SDDP",
    "kernel": "by kernel weights, as for DD-SDDP",
}
MOST_VALIDATION_PATHS = 200

_SHARED = {"resample": "kernel", "layers": (64, 64)}
_REPLAY = _SHARED | {"envs": 32, "batch_size": 256, "updates": 1, "tau": 0.05, "lookahead": 1}
GENERAL: dict[str, dict[str, Any]] = {
    "PPO": _SHARED
    | {"envs": 128, "batch_size": 512, "learning_rate": 3e-3}
    | {"noise": 0.4, "epochs": 5, "gae_lambda": 0.8},
    "SAC": _REPLAY | {"learning_rate": 3e-3, "entropy": 0.02},
    "TD3": _REPLAY | {"learning_rate": 2e-3, "noise": 0.2},
}

# What benchmarks/rl_search.py adopted. Where a pair is absent, it found nothing clearly better.
TUNED: dict[tuple[str, str], dict[str, Any]] = {
    ("TD3", "hydrothermal"): {"envs": 8, "learning_rate": 7e-4, "lookahead": 3},
    ("SAC", "portfolio"): {"envs": 64},
    ("TD3", "portfolio"): {"tau": 0.2, "noise": 0.1},
    ("PPO", "inventory"): {"envs": 32, "batch_size": 128, "gae_lambda": 0.3, "noise": 0.7},
    ("SAC", "inventory"): {"envs": 64, "learning_rate": 6e-3, "lookahead": 3}
    | {"tau": 0.2, "entropy": 0.002},
    ("TD3", "inventory"): {"envs": 64, "learning_rate": 6e-3, "tau": 0.2, "noise": 0.1},
    ("PPO", "wind-storage"): {"envs": 32, "batch_size": 128, "learning_rate": 8e-3, "noise": 0.7},
    ("SAC", "wind-storage"): {"learning_rate": 6e-3, "tau": 0.2, "entropy": 0.002},
    ("TD3", "wind-storage"): {"envs": 8, "learning_rate": 7e-4},
}


def default_settings(trainer: str, env: ProblemEnv, *, imitating: bool) -> dict[str, Any]:
    """The settings of `trainer` for `env`, or for the built-in problem that it derives from."""
    classes = {each.__name__ for each in type(env).__mro__}
    settings = dict(GENERAL[trainer])
    for problem, built_in in BUILT_IN.items():
        if built_in.entry_point.partition(":")[2] in classes:
            settings |= TUNED.get((trainer, problem), {})
    if len(env.source.observed or ()) > FEW_PATHS:
        settings["resample"] = False
    if imitating:
        settings["learning_rate"] *= RATE_AFTER_IMITATION
        if "noise" in settings:
            settings["noise"] = min(settings["noise"], DISTURBANCE)
    return settings


def _layers(widths: Any, what: str) -> tuple[int, ...]:
    if not isinstance(widths, Sequence) or isinstance(widths, str) or not widths:
        raise ValueError(f"{what} are the hidden layers' widths, such as (64, 64), not {widths!r}.")
    return tuple(whole_number(width, "A layer's width") for width in widths)


def _model(model: Any, what: str) -> Any:
    if model is not False and model not in tuple(RESAMPLED):
        raise ValueError(f"{what} must be 'kernel', 'independent' or False, not {model!r}.")
    return model


# Each option that has a tuned default, and the check that returns its plain value.
CHECKS: dict[str, Any] = {
    "resample": _model,
    "layers": _layers,
    "batch_size": partial(whole_number, least=2),
    "gae_lambda": partial(number, most=1.0),
    "tau": partial(number, positive=True, most=1.0),
    **dict.fromkeys(["envs", "epochs", "updates", "lookahead"], whole_number),
    **dict.fromkeys(["learning_rate", "noise", "entropy"], partial(number, positive=True)),
}


@dataclass(frozen=True)
class Paths:
    """A stream of paths to learn on, and fixed ones to validate on."""

    draw: Callable[[np.random.Generator, int], Floats]
    validation: Floats
    settings: dict[str, Any]

    @classmethod
    def of(
        cls, env: ProblemEnv, resample: str | bool, share: float, rng: np.random.Generator
    ) -> "Paths":
        """Holds out the latest `share` of observed paths, and fits a model to the others alone."""
        if (source := env.source.observed) is None:
            settings = {
                "resample": False,
                "paths": f"fresh paths from the {type(env.source).__name__} source",
                "validation_paths": MOST_VALIDATION_PATHS,
            }
            return cls(env.draw, env.draw(rng, MOST_VALIDATION_PATHS), settings)

        learning = held_out = source
        # Where the paths are too few to spare one, those that are learnt on also validate.
        with suppress(ValueError):
            learning, held_out = source.split(test=float(share))
        validation = held_out.values[:: math.ceil(len(held_out) / MOST_VALIDATION_PATHS)]
        words = f"{len(learning)} observed paths"
        settings = {
            "paths": f"{words}, resampled {RESAMPLED[resample]}" if resample else words,
            "validation_paths": 0 if held_out is source else len(validation),
        }
        if not resample:
            return cls(learning.draw, validation, settings)
        if resample == "independent":
            return cls(Independent(learning.by_stage()).draw, validation, settings)
        kernel = KernelTransitions.fit(learning, "standard", None)
        chain = MarkovChain(kernel.lattice.realisations, kernel.lattice.weights)
        return cls(chain.draw, validation, settings | {"bandwidth": kernel.bandwidth})


@dataclass(frozen=True, kw_only=True)
class RLTrainer(BaseTrainer):
    """A trainer of a neural network. An option left at None takes its tuned value.

    Args:
        resample: False to learn on the observed paths themselves, or the model to draw new ones
            from: that of `SDDP` (`"independent"`) or of `DDSDDP` (`"kernel"`).
        validation: The latest share of the observed paths, which is held out to choose the best
            network. With 0, all paths serve for both.
        layers: The hidden layers' widths, in the actor and in the critics.
        learning_rate: Adam's at the start. It falls linearly as the budget is spent.
        batch_size: Steps in one gradient step.
        envs: Episodes that are played side by side.
        imitate: A policy that the agent first learns to copy, out of the same budget.
        shaping: A cut policy whose cost-to-go shapes the rewards, as in `ShapedReward`.
    """

    name: ClassVar[str]
    default_steps: ClassVar[int]
    round_stages: ClassVar[int]
    """About how many stages each environment plays in a round."""

    resample: str | bool | None = None
    validation: float = 0.2
    layers: Sequence[int] | None = None
    learning_rate: float | None = None
    batch_size: int | None = None
    envs: int | None = None
    imitate: BasePolicy | None = None
    shaping: CutPolicy | None = None

    def __post_init__(self) -> None:
        extras.require("rl", self.name)
        self._given()
        if number(self.validation, "validation") >= 1:
            raise ValueError(f"validation is a share below 1, such as 0.2, not {self.validation}.")
        if not isinstance(self.imitate, BasePolicy | None):
            raise ValueError(f"imitate takes a trained policy, not {self.imitate!r}.")
        if not isinstance(self.shaping, CutPolicy | None):
            raise ValueError(f"shaping takes a trained cut policy, not {self.shaping!r}.")

    @abstractmethod
    def _agent_options(self, settings: dict[str, Any], stages: int, actions: int) -> dict[str, Any]:
        """Keywords for the stable-baselines3 class called `name`, for rounds of `stages` steps."""

    @abstractmethod
    def _actor(self, agent: Any) -> list[Any]:
        """The torch modules that lead from an observation to the deterministic action."""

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
                500,000 for PPO and 100,000 for the others.
            threads: The most threads to use. Networks this small gain from none but the first.
            progress: Whether to show progress on standard error. By default, on a terminal.
            checkpoint: A file in which the run keeps its state. If it exists, the run goes on from
                there, and its steps and seconds count towards the limits.
        """
        from sddpgym.training.rl.run import Run, private_torch

        env = unwrap(env)
        seed = whole_number(seed, "seed", least=0)
        if steps is not None or seconds is None:
            steps = whole_number(self.default_steps if steps is None else steps, "steps")
        if threads is not None:
            whole_number(threads, "threads")
        chosen = self._settings(env)
        warm_up()
        with (
            private_torch(),
            progress_display(self.name, progress) as show,
            Clock(seconds) as clock,
        ):
            paths = Paths.of(env, chosen["resample"], self.validation, np.random.default_rng(seed))
            settings = {"trainer": self.name, "seed": seed, **chosen, **paths.settings}
            file = Checkpoint(checkpoint, env, settings, "network")
            run = Run(self, env, paths.draw, paths.validation, settings, clock, steps)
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

    def _settings(self, env: ProblemEnv) -> dict[str, Any]:
        if self.resample and env.source.observed is None:
            raise ValueError(
                f"resample={self.resample!r} is for observed paths. From this "
                f"{type(env.source).__name__} source the agent draws fresh ones: leave it out."
            )
        if self.validation != RLTrainer.validation and env.source.observed is None:
            reason = "it is a share of observed paths, and here fresh ones are drawn"
            warn_unused(reason, validation=self.validation)
        if self.imitate is not None:
            self.imitate.check_fits(env.dynamics, "The policy to imitate")
        teachers = {"imitate": self.imitate, "shaping": self.shaping}
        names = {
            option: policy.settings.get("trainer")
            for option, policy in teachers.items()
            if policy is not None
        }
        defaults = default_settings(self.name, env, imitating=self.imitate is not None)
        return defaults | self._given() | {"validation": float(self.validation)} | names
