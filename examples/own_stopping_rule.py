"""A stopping rule of your own: it ends training when held-out paths stop getting cheaper."""

import gymnasium as gym

import sddpgym as sg
from sddpgym.extend import StoppingRule


class EarlyStopping(StoppingRule):
    def __init__(self, validation, every=10):
        self.validation, self.every, self.costs = validation, every, []

    def __call__(self, progress):
        if progress.iteration % self.every:
            return False
        report = sg.evaluate({"so far": progress.policy()}, self.validation)
        self.costs.append(report.totals["so far"].mean())
        print(
            f"iteration {progress.iteration}: {progress.lower:,.0f}, held out {self.costs[-1]:,.0f}"
        )
        return len(self.costs) > 1 and self.costs[-1] > 0.999 * min(self.costs[:-1])


# The validation paths come out of the training split, so the test split stays unseen.
env = gym.make("sddpgym/Hydrothermal-v0", horizon=6, paths=60, split="train").unwrapped
training, validation = map(env.with_source, env.source.split())
rule = EarlyStopping(validation)
policy = sg.SDDP().train(training, iterations=500, stop=rule)
print(policy.settings["stopped_by"], len(policy.history))

policy.save("early.policy")
loaded = sg.load("early.policy")
