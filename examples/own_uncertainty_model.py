"""A model of the uncertainty of your own: the future is that of the most similar years."""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np

import sddpgym as sg
from sddpgym.extend import UncertaintyModel


@dataclass
class NearestNeighbours(UncertaintyModel):
    count: int = 5

    def fit(self, paths):
        stages = paths.values.swapaxes(0, 1)  # For each stage, every path's values.
        transitions = [np.full((1, len(paths)), 1 / len(paths))]
        transitions += [[self.weights(values, seen) for seen in values] for values in stages[:-1]]
        return sg.MarkovChain(stages, transitions)

    def follow(self, chain, t, observed):
        return self.weights(chain.values[t], observed)

    def weights(self, values, observed):
        nearest = np.argsort(np.linalg.norm(values - observed, axis=1))[: self.count]
        return np.bincount(nearest, minlength=len(values)) / len(nearest)


train = gym.make("sddpgym/Hydrothermal-v0", horizon=4, paths=45, split="train")
test = gym.make("sddpgym/Hydrothermal-v0", horizon=4, paths=45, split="test")
policy = sg.SDDP(uncertainty=NearestNeighbours()).train(train, iterations=50)

# The policy calls `follow` at every decision, and a file holds no code. So it is passed again.
policy.save("neighbours.policy")
loaded = sg.load("neighbours.policy", uncertainty=NearestNeighbours())
print(sg.evaluate({"neighbours": loaded, "SDDP": sg.SDDP().train(train, iterations=50)}, test))
