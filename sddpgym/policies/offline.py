"""A policy's episodes as a Minari data set, for offline reinforcement learning."""

import inspect
import re
import shutil
import warnings
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np

from sddpgym import extras
from sddpgym.envs.problem_env import ProblemEnv, ending, unwrap
from sddpgym.model import number, whole_number
from sddpgym.policies.base import BasePolicy, Policy
from sddpgym.policies.rollout import Playable, check_playable, one_at_a_time

DATASET_ID = re.compile(r"(?:[-\w]{2,}/)*[-\w]+-v\d+")
# How many episodes stand in for a source that is a distribution or a simulator.
EPISODES = 200


def export_minari(
    policy: Playable,
    env: Any,
    dataset_id: str,
    *,
    episodes: int | None = None,
    noise: float = 0.0,
    seed: int = 0,
    **metadata: Any,
) -> Any:
    """Plays `policy` and stores its episodes as a local Minari data set. Needs the `minari` extra.

    Args:
        policy: Anything that `evaluate` takes.
        dataset_id: Such as `"hydro/sddp-v0"`. A data set that exists is never overwritten.
        episodes: By default each observed path once, or 200 from a distribution or a simulator.
            Observed paths are played in turn.
        noise: The standard deviation of what is added to each action, so that a learner also
            sees the states beside the policy's own.
        seed: For the noise and for drawn paths.
        metadata: Goes to `minari.create_dataset_from_buffers`, such as `author=`.

    Returns:
        The `minari.MinariDataset`.
    """
    extras.require("minari", "export_minari")
    import minari
    from minari.storage import get_dataset_path

    check_playable(policy, "The policy")
    core = unwrap(env)
    if not isinstance(dataset_id, str) or not DATASET_ID.fullmatch(dataset_id):
        raise ValueError(
            f"dataset_id is a name and a version, such as 'hydro/sddp-v0', not {dataset_id!r}."
        )
    if (folder := get_dataset_path(dataset_id)).exists():
        raise ValueError(
            f"The data set {dataset_id} exists in {folder}. Raise the version, or remove it with "
            "minari.delete_dataset."
        )
    paths = len(core.source.observed or ())
    count = (paths or EPISODES) if episodes is None else whole_number(episodes, "episodes")
    noise, rng = number(noise, "noise"), np.random.default_rng(whole_number(seed, "seed", least=0))
    # A copy plays, so that an episode under way in the user's environment goes on undisturbed.
    core = core.with_source(core.source)
    starts: list[dict[str, Any]] = [
        {"options": {"trajectory": k % paths}} if paths else {"seed": int(rng.integers(2**31))}
        for k in range(count)
    ]
    predict = _predictor(policy)
    buffers = [_episode(predict, core, start, noise, rng) for start in starts]

    described = {
        "env": _recoverable_spec(env),
        "observation_space": core.observation_space,
        "action_space": core.action_space,
        "algorithm_name": policy.settings["trainer"] if isinstance(policy, BasePolicy) else None,
        "description": f"{core.problem}. Observation: {', '.join(core.observation_names)}. "
        f"Action: {', '.join(core.action_names)}.",
    }
    try:
        with warnings.catch_warnings():
            # Minari warns of each piece of metadata that is left out.
            warnings.filterwarnings("ignore", r"`?\w+`? is (set to )?None", UserWarning)
            return minari.create_dataset_from_buffers(dataset_id, buffers, **described | metadata)
    except BaseException:
        # Half a data set would pass for a whole one, and would block its id.
        shutil.rmtree(folder, ignore_errors=True)
        raise


def _predictor(policy: Playable) -> Callable[..., Any]:
    """The policy as the evaluator calls it, on a batch of one.

    A `predict` that has stable-baselines3's four parameters under other names gets them in order.
    """
    if isinstance(policy, Policy):
        parameters = inspect.signature(policy.predict).parameters
        kinds = [each.kind for each in parameters.values() if each.kind < each.KEYWORD_ONLY]
        takes_four = len(kinds) == 4 or inspect.Parameter.VAR_POSITIONAL in kinds
        if takes_four and not {"state", "episode_start", "deterministic"} <= set(parameters):

            def in_order(
                observation: Any, state: Any, episode_start: Any, deterministic: bool
            ) -> Any:
                return policy.predict(observation, state, episode_start, deterministic)

            return one_at_a_time(SimpleNamespace(predict=in_order))
    return one_at_a_time(policy)


def _episode(
    predict: Callable[..., Any],
    env: ProblemEnv,
    start: dict[str, Any],
    noise: float,
    rng: np.random.Generator,
) -> Any:
    from minari.data_collector import EpisodeBuffer

    observations, actions, rewards, memory = [env.reset(**start)[0]], [], [], None
    for t in range(env.cycles * env.problem.horizon):
        (action,), memory = predict(observations[-1][None], memory, np.array([t == 0]), True)
        # What is played is what is stored: an action of the action space, in its precision.
        disturbed = action + rng.normal(0, noise, np.size(action))
        actions.append(np.clip(disturbed, -1, 1).astype(np.float32))
        observation, reward, *_ = env.step(actions[-1])
        observations.append(observation)
        rewards.append(reward)
    going_on, (terminated, truncated) = [False] * (len(rewards) - 1), ending(env.problem, True)
    return EpisodeBuffer(
        observations=observations,
        actions=actions,
        rewards=rewards,
        terminations=[*going_on, terminated],
        truncations=[*going_on, truncated],
        infos={},
        **start,
    )


def _recoverable_spec(env: Any) -> Any:
    """What `gymnasium.make` needs to make `env` again, if that is known and is plain data."""
    if not isinstance(env, gym.Wrapper) or env.spec is None:
        return None
    try:
        env.spec.to_json()
    except (TypeError, ValueError):
        return None
    return env.spec
