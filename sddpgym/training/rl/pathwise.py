"""The trainer that follows the gradient of the total cost through the environment's steps."""

from collections.abc import Callable
from dataclasses import dataclass

from sddpgym import extras
from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.solver.derivatives import load_derivatives
from sddpgym.training.rl.run import Run, Setup
from sddpgym.training.rl.trainer import NetworkTrainer


@dataclass(frozen=True, kw_only=True)
class Pathwise(NetworkTrainer):
    """Trains a network by the gradient of its total cost on drawn paths. Needs the `rl` extra.

    Each step is a linear program, whose optimal basis gives the derivatives of its cost and of the
    next state. So it uses the model, as cut policies do and `PPO` does not. See Alvo, Russo and
    Kanoria (2023). One gradient step is taken for each batch of `envs` episodes.
    """

    name = "Pathwise"
    default_steps = 500_000

    def __post_init__(self) -> None:
        extras.require("rl", self.name, "pytorch_optimizer")
        super().__post_init__()

    def _prepare(self, env: ProblemEnv) -> Callable[[Setup], Run]:
        from sddpgym.training.rl.pathwise_run import PathwiseRun

        if env.problem.has_integers or any(each.program.cones for each in env.problem.stages):
            what = "integer decisions" if env.problem.has_integers else "a curved function"
            raise ValueError(
                f"Pathwise reads its gradient from a linear program's basis, but this problem has "
                f"{what}. Use sddpgym.PPO, which needs no gradient of the steps."
            )
        if not env.action_names:
            raise ValueError("This problem has no action, so there is nothing to learn.")
        load_derivatives()
        return PathwiseRun
