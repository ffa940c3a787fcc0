"""Your own stable-baselines3 agent against a cut policy. It needs the `rl` extra."""

import argparse

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import sddpgym as sg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=200_000, help="of the agent's training")
steps = parser.parse_args().steps

train = gym.make("sddpgym/Inventory-v1", split="train")
test = gym.make("sddpgym/Inventory-v1", split="test")

# The rewards already hold the problem's discount, so gamma is 1.
envs = VecNormalize(sg.SB3VecEnv(train, num_envs=16), gamma=1.0)
agent = PPO("MlpPolicy", envs, gamma=1.0, n_steps=64, batch_size=256, seed=0).learn(steps)

# The agent is played with its normaliser, whose statistics stay as they are.
report = sg.evaluate({"my PPO": agent, "SDDP": sg.SDDP().train(train, iterations=100)}, test)
print(report)
