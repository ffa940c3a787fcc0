"""What Zhang and Sun's 2020 experiments share: running a method until its bounds meet."""

import warnings
from typing import Any

import numpy as np

from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.training.cut_trainer import CutTrainer


def close_gap(trainer: CutTrainer, env: ProblemEnv, gap: float, seconds: float) -> dict[str, Any]:
    """Their tables' columns. A solve is one stage's program at one outcome."""
    with warnings.catch_warnings():
        # Only the bounds are read, so it does not matter how the policy would play.
        warnings.filterwarnings("ignore", "Training ended while its policy")
        policy = trainer.train(env, gap=gap, seconds=seconds, threads=1, progress=False)
    closed = policy.settings["stopped_by"] == "gap"
    return {
        **policy.history.iloc[-1][["lower", "upper", "seconds"]],
        "iterations": len(policy.history),
        "solves": policy.settings["solves"],
        "last_factor": policy.settings.get("lipschitz") or np.nan,
        "closed": closed,
        "certified": closed and policy.bounds.certified,
    }
