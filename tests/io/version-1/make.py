"""The script that made this folder's files, but for the three that test_format.py describes.

It is a record, and runs only with sddpgym 0.1.0 (commit a0250c3) first on the path:

    PYTHONPATH=<a checkout of a0250c3> python make.py <an empty folder>

For each case of frozen.py, answers.json holds what the policy answered before it was saved:

    episodes   For each seed of `reset`: its steps and its total reward. A step has the observation,
               the action, whether no other action is as good, and the figures of `decide`.
    bounds     A cut policy's lower and upper bound.
    optimum    An interval around the trained model's optimum, from a much longer run.
    history    The columns of the policy's history.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from sddpgym.policies.files.archive import read_archive, write_archive

import sddpgym as sg

sys.path.append(str(Path(__file__).parents[1]))
from frozen import CASES, SEED

TILT, MOVED = 1e-4, 1e-3


def tilted(path, own, sign, scratch):
    """The saved policy with a small random cost on every column of every program.

    Where several actions are equally good, the two signs pick different ones.
    """
    tree, rng = read_archive(path, kind="policy"), np.random.default_rng(0)

    def visit(node):
        if isinstance(node, dict) and node.get("@") == "program":
            count, terms = len(node["lower"]), node["objective"]
            added = {
                "row": np.zeros(count, int),
                "column": np.arange(count),
                "input": np.full(count, -1),
                "weight": sign * TILT * rng.normal(size=count),
            }
            terms |= {name: np.append(terms[name], more) for name, more in added.items()}
        elif isinstance(node, dict | list):
            for child in node.values() if isinstance(node, dict) else node:
                visit(child)

    visit(tree)
    write_archive(scratch / "tilted", tree, kind="policy")
    return sg.load(scratch / "tilted", **own)


def episode(policy, rivals, env, seed):
    observation, _ = env.reset(seed=seed)
    steps, total, memory, decided = [], 0.0, None, None
    for t in range(env.problem.horizon):
        others = [rival.predict(observation, memory)[0] for rival in rivals]
        action, memory = policy.predict(observation, memory)
        step = {
            "observation": observation.tolist(),
            "action": action.tolist(),
            "unique": all(np.abs(other - action).max() < MOVED for other in others),
        }
        if isinstance(policy, sg.CutPolicy):
            state, observed = np.split(observation[1:], [env.problem.states.size])
            decision = policy.decide(t, state, observed, decided)
            decided = decision.memory
            step |= {"objective": decision.objective, "cost_to_go": decision.cost_to_go}
        observation, reward, *_ = env.step(action)
        steps.append(step)
        total += reward
    return {"seed": seed, "steps": steps, "total": total}


def freeze(name, case, folder, scratch):
    env, trainer, path = case.env(), case.trainer(), folder / f"{name}.policy"
    checkpoint = scratch / f"{name}.checkpoint"
    kept = {"checkpoint": checkpoint} if case.limits else {}
    policy = trainer.train(env, seed=SEED, **case.limits, **kept)
    policy.save(path)
    if case.resumable:
        shutil.copy(checkpoint, folder)
    # A network or a classic rule solves no program, and so has no ties.
    solves = isinstance(policy, sg.CutPolicy) or isinstance(trainer, sg.MPC | sg.Myopic)
    rivals = [tilted(path, case.own, sign, scratch) for sign in (1, -1) if solves]
    answers = {"episodes": [episode(policy, rivals, env, seed) for seed in (0, 1)]}
    if case.limits:
        answers["history"] = policy.history.to_dict("list")
    if isinstance(policy, sg.CutPolicy):
        answers["bounds"] = [policy.bounds.lower, policy.bounds.upper]
        if name == "sddp":
            # This file alone holds its inner bound.
            policy.save(path)
        closed = trainer.train(env, seed=SEED, gap=1e-8, iterations=150, **kept).bounds
        answers["optimum"] = [closed.lower, closed.upper]
    return answers


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    assert not list(folder.glob("*.policy")), "Frozen files are never written again."
    with tempfile.TemporaryDirectory() as scratch:
        found = {name: freeze(name, case, folder, Path(scratch)) for name, case in CASES.items()}
    lines = [f"{json.dumps(name)}: {json.dumps(answers)}" for name, answers in found.items()]
    (folder / "answers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
