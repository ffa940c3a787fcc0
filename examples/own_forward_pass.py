"""A forward pass of your own: it often follows the costliest branch, however unlikely that is."""

from dataclasses import dataclass

import gymnasium as gym

import sddpgym as sg
from sddpgym.extend import ForwardPass


@dataclass
class Pessimistic(ForwardPass):
    share: float = 0.3

    def trials(self, subproblems, rng):
        trial, path = subproblems.root(), []
        for _ in subproblems.stages:
            if rng.random() < self.share:
                branches = subproblems.expand(trial)
                possible = branches.weights.nonzero()[0]
                trial = branches.trial(possible[branches.costs[possible].argmax()])
            else:
                trial = subproblems.step(trial, rng.random(1))
            path.append(trial)
        return path


env = gym.make("sddpgym/Hydrothermal-v0", horizon=4, paths=15)
policy = sg.SDDP(search=Pessimistic()).train(env, gap=0.01)
print(policy.bounds)

# The pass only chose where cuts were made, so the policy loads without it.
policy.save("pessimistic.policy")
loaded = sg.load("pessimistic.policy")
