"""Reinforcement learning through stable-baselines3, which is imported only to train."""

from sddpgym.training.rl.agents import PPO, SAC, TD3
from sddpgym.training.rl.pathwise import Pathwise
