import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded

import sddpgym as sg
from sddpgym.envs.rendering import panels


def shop(demands, **options):
    paths = sg.Trajectories(np.reshape(demands, (1, -1, 1)))
    return gym.make("sddpgym/Inventory-v0", data=paths, split="all", **options).unwrapped


def film(env, steps):
    env.reset()
    frames = [env.render()]
    for _ in range(steps):
        env.step([0, -1, 0.5])
        frames.append(env.render())
    return frames


@pytest.mark.slow
def test_frames_keep_their_size_and_show_no_future():
    frames, others = (film(shop([8, 4, last], render_mode="rgb_array"), 2) for last in (1, 9))
    assert len({frame.shape for frame in frames}) == 1
    assert [np.array_equal(*pair) for pair in zip(frames, others, strict=True)] == [1, 1, 0]


def test_the_panels_hold_the_episode_so_far():
    episodes = shop([8, 4, 1], render_mode="rgb_array").new_episodes()
    episodes.start(np.array([[[8.0], [4.0], [1.0]]]))
    episodes.step([[0, -1, 0.5]])
    shown = {panel.title: panel.values.ravel().tolist() for panel in panels(episodes, 0)}
    assert shown["demand (observed)"] == [8, 4]
    assert shown["level (state)"] == pytest.approx([0, -3])
    assert shown["express (control)"] == pytest.approx([5])
    assert shown["cost after 1 of 3 stages: 71"] == pytest.approx([0, 71])


def test_rendering_needs_a_mode_and_an_episode():
    with pytest.warns(UserWarning, match="render_mode='rgb_array'"):
        assert film(shop([1]), 0) == [None]
    with pytest.raises(ResetNeeded):
        shop([1], render_mode="rgb_array").render()
