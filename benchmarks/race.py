"""The runs of `peers.py`. They stand apart so that their processes import no more than they use."""

import math
import time

import numpy as np
from instance import RACES
from measure import peak_megabytes
from plain_loop import plain_run

import sddpgym as sg
from sddpgym.extend import ForwardPass
from sddpgym.policies.rollout import play
from sddpgym.sddp.algorithm import forward_pass
from sddpgym.solver import warm_up

# Once the bound is reached, the policy is simulated each time the iterations have grown by this.
GROWTH = 1.1


class Unsmoothed(ForwardPass):
    def trials(self, subproblems, rng):
        return forward_pass(subproblems, rng.random((len(subproblems.stages), 1)))


def simulated(policy, env, race: str) -> float:
    """The mean cost on paths that are drawn from the trained model, and are the same for all."""
    lattice, rng, count = env.source.lattice(), np.random.default_rng(2024), RACES[race].paths
    nodes, stages = np.zeros(count, dtype=int), []
    for t, values in enumerate(lattice.realisations):
        chances = (rng.permutation(count) + 0.5) / count
        chosen = (lattice.weights[t][nodes].cumsum(axis=1) < chances[:, None]).sum(axis=1)
        stages.append(values[chosen])
        nodes = lattice.nodes[t][chosen]
    return float(play(policy, env.dynamics, np.stack(stages, axis=1)).totals.mean())


def plain_cost(race: str, iterations: int, seed: int) -> float:
    env = RACES[race].env()
    policy = sg.SDDP(search=Unsmoothed()).train(env, iterations=iterations, seed=seed)
    return simulated(policy, env, race)


def plain_peer(race: str, iterations: int, seed: int) -> dict:
    return plain_run(RACES[race].env(), iterations, seed)


def our_run(
    race: str, solver: str, bound: float, cost: float, seed: int, most_seconds: float
) -> dict:
    """Trains until both parts of the line are reached. If they never are, that takes forever."""
    env, trainer = RACES[race].env(), sg.SDDP(solver=solver)
    warm_up()
    found = {"start_up": time.process_time(), "seconds": math.inf, "to_bound": math.inf}
    aside, due = found["start_up"], 0

    def finished(run) -> bool:
        nonlocal aside, due
        began = time.process_time()
        if run.lower >= bound and run.iteration >= due:
            found["to_bound"] = min(found["to_bound"], began - aside)
            found.setdefault("megabytes", peak_megabytes())
            due = GROWTH * run.iteration
            if simulated(run.policy(), env, race) <= cost:
                found["seconds"] = began - aside
            aside += time.process_time() - began
        return found["seconds"] < math.inf or time.process_time() - aside > most_seconds

    policy = trainer.train(env, seed=seed, iterations=20_000, stop=finished, progress=False)
    solves = {"solves": policy.settings["solves"], "by_highs": policy.settings["solves_by_highs"]}
    return {"megabytes": peak_megabytes(), "iterations": len(policy.history)} | found | solves
