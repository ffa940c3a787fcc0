"""The RL trainers' settings: the general ones, those tuned for each problem, and their checks."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.envs.registry import built_in_name_of
from sddpgym.io.checkpoint import BEFORE_THEY_WERE_OPTIONS
from sddpgym.model import number, whole_number
from sddpgym.model.arrays import flag
from sddpgym.training.rl.imitation import DISTURBANCE
from sddpgym.training.rl.paths import RESAMPLED

# Past this many observed paths there is little to memorise, and a kernel is slow to fit.
FEW_PATHS = 500
# An agent that starts from a teacher would forget it at the usual learning rate and noise.
RATE_AFTER_IMITATION = 0.1

_SHARED = {"resample": "forecast", "layers": (64, 64), "action_map": True}
_AGENT = _SHARED | {"early_rewards": True}
_REPLAY = _AGENT | {"envs": 32, "batch_size": 256, "updates": 1, "tau": 0.05, "lookahead": 1}
_REPLAY |= {"actor_rate": 0.1, "noise": 0.2}
GENERAL: dict[str, dict[str, Any]] = {
    "PPO": _AGENT
    | {"envs": 128, "batch_size": 512, "learning_rate": 3e-3}
    | {"noise": 0.4, "epochs": 5, "gae_lambda": 0.9, "twins": 8},
    "SAC": _REPLAY | {"learning_rate": 3e-3, "entropy": 0.02},
    "TD3": _REPLAY | {"learning_rate": 3e-3},
    "Pathwise": _SHARED | {"layers": (64,), "envs": 32, "learning_rate": 0.01},
}

# What benchmarks/rl_search.py adopted. Where a pair is absent, it found nothing clearly better.
TUNED: dict[tuple[str, str], dict[str, Any]] = {
    ("PPO", "hydrothermal"): {"noise": 0.58, "learning_rate": 0.0036, "twins": 4, "epochs": 3},
    ("PPO", "wind-storage"): {"noise": 0.67, "learning_rate": 0.0058, "gae_lambda": 0.3}
    | {"epochs": 3, "early_rewards": False},
    ("Pathwise", "wind-storage"): {"learning_rate": 0.02, "envs": 16, "layers": (128,)},
    ("PPO", "portfolio"): {"noise": 0.76, "learning_rate": 0.0052, "twins": 16, "batch_size": 1024},
    ("Pathwise", "portfolio"): {"learning_rate": 0.015},
    ("TD3", "portfolio"): {"noise": 0.76, "learning_rate": 0.0052, "actor_rate": 0.21}
    | {"tau": 0.04, "lookahead": 3},
    ("TD3", "inventory"): {"noise": 0.15, "learning_rate": 0.0083, "actor_rate": 0.12}
    | {"tau": 0.045, "early_rewards": False},
    ("TD3", "wind-storage"): {"noise": 0.23, "learning_rate": 0.0065, "actor_rate": 0.081}
    | {"tau": 0.25},
    ("SAC", "hydrothermal"): {"noise": 0.7, "learning_rate": 0.0027, "actor_rate": 0.081}
    | {"tau": 0.074, "entropy": 0.025},
    **{
        ("SAC", problem): {"noise": 0.1, "learning_rate": 0.006, "actor_rate": 0.3, "envs": 16}
        | {"tau": 0.035, "entropy": 0.001, "early_rewards": False}
        for problem in ("inventory", "wind-storage")
    },
}


def default_settings(trainer: str, env: ProblemEnv, *, imitating: bool) -> dict[str, Any]:
    """The settings of `trainer` for `env`, or for the built-in problem that it derives from."""
    settings = GENERAL[trainer] | TUNED.get((trainer, built_in_name_of(env) or ""), {})
    if len(env.source.observed or ()) > FEW_PATHS:
        settings["resample"] = False
    if imitating:
        settings["learning_rate"] *= RATE_AFTER_IMITATION
        if "noise" in settings:
            settings["noise"] = min(settings["noise"], DISTURBANCE)
    return settings


def as_they_were(defaults: dict[str, Any], earlier: dict[str, Any] | None) -> dict[str, Any]:
    """The `defaults` with those of an `earlier` start of the run, which may have had others."""
    if earlier is None:
        return defaults
    earlier = BEFORE_THEY_WERE_OPTIONS | earlier
    return {name: CHECKS[name](earlier.get(name, own), name) for name, own in defaults.items()}


def _layers(widths: Any, what: str) -> tuple[int, ...]:
    if not isinstance(widths, Sequence) or isinstance(widths, str) or not widths:
        raise ValueError(f"{what} are the hidden layers' widths, such as (64, 64), not {widths!r}.")
    return tuple(whole_number(width, "A layer's width") for width in widths)


def _model(model: Any, what: str) -> Any:
    if model is not False and model not in tuple(RESAMPLED):
        raise ValueError(
            f"{what} must be 'forecast', 'kernel', 'independent' or False, not {model!r}."
        )
    return model


# Each option that has a tuned default, and the check that returns its plain value.
CHECKS: dict[str, Any] = {
    "resample": _model,
    "layers": _layers,
    **dict.fromkeys(["action_map", "early_rewards"], flag),
    "batch_size": partial(whole_number, least=2),
    "gae_lambda": partial(number, most=1.0),
    "tau": partial(number, positive=True, most=1.0),
    **dict.fromkeys(["envs", "twins", "epochs", "updates", "lookahead"], whole_number),
    **dict.fromkeys(
        ["learning_rate", "actor_rate", "noise", "entropy"], partial(number, positive=True)
    ),
}
