"""Rewards shaped by a cut policy's cost-to-go (Ng, Harada and Russell 1999)."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import NormalizeReward

from sddpgym.envs.problem_env import ProblemEnv, innermost
from sddpgym.envs.wrappers import layers, transforms
from sddpgym.model import Floats
from sddpgym.policies.cut_policy import CutPolicy


class Shaper:
    """Follows the potential along a batch of episodes that are in step with each other.

    An observation's potential is the reward that the cuts expect from it to the episode's end.
    """

    def __init__(self, policy: CutPolicy, env: ProblemEnv) -> None:
        if not isinstance(policy, CutPolicy):
            raise ValueError(
                f"Rewards are shaped by a trained cut policy, not by a {type(policy).__name__}. "
                "Train one with sddpgym.SDDP().train(env)."
            )
        self._matching = policy.check_fits(env.dynamics, "The policy that shapes the rewards")
        self._policy = policy
        self._memory: Floats | None = None
        self.potentials = np.empty(0)

    def start(self, observations: Floats) -> None:
        self._memory = None
        self.potentials = self._potentials(observations)

    def bonus(self, observations: Floats) -> Floats:
        """What to add to the rewards of the step that led to `observations`."""
        before, self.potentials = self.potentials, self._potentials(observations)
        problem = self._policy.problem
        return (problem.discount if problem.cyclic else 1.0) * self.potentials - before

    def _potentials(self, observations: Floats) -> Floats:
        problem, decisions = self._policy.problem, self._policy._decisions
        observations = self._matching.to_policy(observations)
        t, inputs = int(observations[0, 0]), np.ascontiguousarray(observations[:, 1:])
        if t == problem.horizon:
            return np.zeros(len(inputs))
        inputs, weights, self._memory = decisions.prepare(t, inputs, self._memory)
        weight = 1.0 if problem.cyclic else problem.discount**t
        return decisions.solve_or_soften(t, inputs, weights).values * -weight


class ShapedReward(gym.RewardWrapper[Any, Any], gym.utils.RecordConstructorArgs):
    """Adds to each reward the rise in what a cut policy expects to earn from there on.

    A decision then pays at once for what it does to later stages. An episode's rewards add up to
    its true total less the first observation's potential, which no action can change, so policies
    rank as before, however poor the cuts are. That holds for an agent with `gamma=1`, or in a
    cycle with the problem's discount.

    Info: `potential` of the observation, and after a step the `unshaped_reward`.

    Args:
        env: Any sddpgym environment. It is stepped through its wrappers, which must leave
            observations, actions and the rewards' units as they are.
        policy: A cut policy for the same problem.
    """

    def __init__(self, env: gym.Env[Any, Any], policy: CutPolicy) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, policy=policy, _disable_deepcopy=True)
        self._core = innermost(env)
        self._shaper = Shaper(policy, self._core)
        for inner in layers(env):
            if transforms(inner) or isinstance(inner, gym.RewardWrapper | NormalizeReward):
                raise ValueError(
                    f"The potentials are in the problem's own units, which {type(inner).__name__} "
                    "changes. Put that wrapper around ShapedReward, and not inside it."
                )
        gym.RewardWrapper.__init__(self, env)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._shaper.start(observation[None])
        return observation, info | {"potential": float(self._shaper.potentials[0])}

    def step(self, action: Any) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        # The cuts' potential takes the place of the one by which the environment may pay early.
        bonus = self._shaper.bonus(observation[None]) - self._core._episodes.advance
        shaped = float(reward) + float(bonus[0])
        info |= {"potential": float(self._shaper.potentials[0]), "unshaped_reward": reward}
        return observation, shaped, terminated, truncated, info
