"""A cut generator of your own: it adds a cut between each trial state and their running mean.

Early trial states jump between extremes, and cuts made further inside are of more lasting use.
"""

import gymnasium as gym

import sddpgym as sg
from sddpgym.extend import CutGenerator


class InAndOut(CutGenerator):
    def __init__(self):
        self.centres = {}

    def cuts(self, subproblems, trial):
        yield from subproblems.cuts(trial)
        stage = str(trial.t)
        centre = 0.8 * self.centres.get(stage, trial.states[0]) + 0.2 * trial.states[0]
        self.centres[stage] = centre
        yield from subproblems.cuts(trial._replace(states=(trial.states + centre) / 2))

    # These two let a checkpoint keep the centres.
    def snapshot(self):
        return {"centres": self.centres}

    def restore(self, snapshot):
        self.centres = snapshot["centres"]


env = gym.make("sddpgym/Hydrothermal-v0", horizon=4, paths=15)
policy = sg.SDDP(cuts=InAndOut()).train(env, gap=0.01)
print(policy.bounds)

policy.save("in-and-out.policy")
loaded = sg.load("in-and-out.policy")
