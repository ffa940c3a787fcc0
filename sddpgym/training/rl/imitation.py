"""Starting a stable-baselines3 agent from another policy, by behaviour cloning."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sddpgym.model import Flags, Floats, whole_number
from sddpgym.policies.base import BasePolicy
from sddpgym.policies.rollout import Playable, check_playable, one_at_a_time

DEMONSTRATIONS = 10_000
# The teacher's actions are disturbed, so that the agent also sees how to recover from its errors.
DISTURBANCE = 0.15
UPDATES, BATCH, LEARNING_RATE = 600, 256, 1e-2

Advise = Callable[[Floats, Any], tuple[Floats, Any]]
"""From a batch of observations and its memory, None at the start, to actions and memory."""


@dataclass(frozen=True)
class Lesson:
    """Whole episodes of a teacher, as arrays (steps, envs, ...), before any normalisation."""

    observations: Floats
    advice: Floats
    actions: Floats  # The advice, disturbed.
    rewards: Floats
    dones: Flags

    def returns(self, rewards: Floats, gamma: float) -> Floats:
        """The discounted sum of `rewards` from each step to its episode's end."""
        returns = np.array(rewards, dtype=np.float64)
        for k in reversed(range(len(returns) - 1)):
            returns[k] += gamma * returns[k + 1] * ~self.dones[k]
        return returns


def imitate(agent: Any, policy: Playable, *, steps: int = DEMONSTRATIONS, seed: int = 0) -> None:
    """Fits a stable-baselines3 agent's actor to `policy`, and its critic to what `policy` earns.

    The policy plays in the agent's own environment, which may be in a `VecNormalize`. Go on with
    `agent.learn`, at a low learning rate and with little noise, lest it forget.

    Args:
        agent: A PPO, A2C, SAC, TD3 or DDPG agent, made on an sddpgym environment.
        policy: Anything that `evaluate` takes, such as a cut policy. It plays all of the agent's
            environments in turns, so what it remembers must be in the `state` that it returns.
        steps: How many steps it shows, rounded up to whole episodes.
        seed: For the paths, the disturbances and the order of the batches.
    """
    if not hasattr(agent, "get_env") or agent.get_env() is None:
        raise ValueError(
            "imitate takes a stable-baselines3 agent that has an environment, such as "
            f"stable_baselines3.PPO('MlpPolicy', env), not a {type(agent).__name__} without one."
        )
    envs, rng = agent.get_env(), np.random.default_rng(whole_number(seed, "seed", least=0))
    if hasattr(policy, "train") and not hasattr(policy, "predict") and not callable(policy):
        raise ValueError(
            f"The policy to imitate is a {type(policy).__name__}, which is a trainer. Pass the "
            "trained sddpgym policy that its train(env) returns."
        )
    check_playable(policy, "policy")
    if not envs.has_attr("dynamics"):
        raise ValueError(
            "The policy to imitate was not made for the agent's environment, which is none of "
            "sddpgym's. Make the agent on the environment that the policy was trained on."
        )
    if isinstance(policy, BasePolicy):
        policy.check_fits(envs.get_attr("dynamics", 0)[0], "The policy to imitate")
    envs.seed(seed)
    lesson = demonstrate(envs, _adviser(policy, envs), whole_number(steps, "steps"), rng)
    learn_from(agent, lesson, rng)
    # The agent must not go on from an observation of before the lesson.
    agent.set_env(envs, force_reset=True)


def demonstrate(
    envs: Any,
    advise: Advise,
    steps: float,
    rng: np.random.Generator,
    hurry: Callable[[], bool] = bool,
) -> Lesson:
    """Plays whole episodes of a `VecEnv` until there are `steps` steps, or `hurry()` is true."""
    from stable_baselines3.common.vec_env import unwrap_vec_normalize

    normaliser = unwrap_vec_normalize(envs)
    width = len(envs.get_attr("observation_names", 0)[0])
    rows: list[tuple[Any, ...]] = []
    seen, memory, ended = envs.reset(), None, False
    while not (ended and (len(rows) * envs.num_envs >= steps or hurry())):
        if normaliser is not None:
            seen = normaliser.get_original_obs()
        advice, memory = advise(seen[:, :width], memory)
        actions = np.clip(advice + rng.normal(0, DISTURBANCE, advice.shape), -1, 1)
        following, rewards, dones, _ = envs.step(actions)
        if normaliser is not None:
            rewards = normaliser.get_original_reward()
        rows.append((seen, advice, actions, rewards, dones))
        seen, ended = following, bool(dones.all())
        memory = None if ended else memory
    return Lesson(*map(np.array, zip(*rows, strict=True)))


def _adviser(policy: Playable, envs: Any) -> Advise:
    if isinstance(policy, BasePolicy):
        return policy._matching(envs.get_attr("dynamics", 0)[0]).around(policy.predict)
    predict = one_at_a_time(policy)

    def advise(observations: Floats, memory: Any) -> tuple[Floats, Any]:
        start, states = np.array([memory is None]), memory or [None] * len(observations)
        pairs = zip(observations, states, strict=True)
        actions, states = zip(*(predict(o[None], s, start, True) for o, s in pairs), strict=True)
        # The environment limits an action to ±1, and no squashed actor could copy more.
        return np.vstack(actions).clip(-1, 1), states

    return advise


def learn_from(
    agent: Any, lesson: Lesson, rng: np.random.Generator, hurry: Callable[[], bool] = bool
) -> None:
    """Least squares for the actor and the critic. Without the latter, `learn` undoes the former."""
    import torch

    network, normaliser = agent.policy, agent.get_vec_normalize_env()
    observations, rewards = lesson.observations, lesson.rewards
    if normaliser is not None:
        observations = normaliser.normalize_obs(observations)
        rewards = normaliser.normalize_reward(rewards)
    columns = observations, lesson.advice, lesson.actions, lesson.returns(rewards, agent.gamma)
    table = [
        torch.tensor(column.reshape(rewards.size, -1), dtype=torch.float32, device=agent.device)
        for column in columns
    ]
    off_policy = hasattr(agent, "replay_buffer")
    optimiser = torch.optim.Adam(network.parameters(), fused=True)
    for update in range(UPDATES):
        if hurry():
            break
        optimiser.param_groups[0]["lr"] = LEARNING_RATE * math.sin(math.pi * update / UPDATES) ** 2
        batch = torch.as_tensor(rng.integers(rewards.size, size=BATCH))
        seen, advice, actions, returns = (column[batch] for column in table)
        if off_policy:
            chosen = network._predict(seen, deterministic=True)
            values = torch.cat(network.critic(seen, actions), dim=1)
        else:
            chosen, values = network.get_distribution(seen).mode(), network.predict_values(seen)
        # An output past the edge of the action space is clipped, so at the edge it is no error.
        errors = torch.where((advice.abs() > 1 - 1e-6) & (chosen * advice > 1), 0, chosen - advice)
        optimiser.zero_grad()
        (errors.square().mean() + (values - returns).square().mean()).backward()
        optimiser.step()
    optimiser.zero_grad()
    if off_policy:
        _prime_replay(agent, lesson)


def _prime_replay(agent: Any, lesson: Lesson) -> None:
    for name in ("actor", "critic"):
        if hasattr(agent, f"{name}_target"):
            getattr(agent, f"{name}_target").load_state_dict(getattr(agent, name).state_dict())
    # What follows an episode's last step is never read.
    following = np.roll(lesson.observations, -1, axis=0)
    columns = lesson.observations, following, lesson.actions, lesson.rewards, lesson.dones
    for row in zip(*columns, strict=True):
        agent.replay_buffer.add(*row, [{}] * agent.n_envs)
