"""Whether a change leaves every trainer's bounds and decisions the same to the last bit.

Run it with --record before a change that should alter no result, and without afterwards. The bits
depend on the machine and its libraries, so the record is not kept in the repository.
"""

import hashlib
import json
import sys
import warnings
from pathlib import Path

import numpy as np
from measure import option_parser

sys.path.insert(0, str(Path(__file__).parent.parent))
import sddpgym as sg
from tests.io.samples import SAMPLES, actions
from tests.random_trees import generator, statement
from tests.training.test_checkpoint import RUNS

# Between them these trees have dead ends, rare branches, lags, commitments and integers.
TREES = 0, 7, 8, 9, 11, 19, 22, 115, 190, 336


def runs():
    """For each run its name, its environment, and how to train on it."""
    for name, (make, train) in SAMPLES.items():
        if name != "network":
            yield f"sample: {name}", make(), train
    for name, (make, trainer) in RUNS.items():
        yield f"run: {name}", make(), lambda env, t=trainer: t.train(env, gap=1e-6, iterations=9)
    for seed in TREES:
        tree = generator.draw(seed)
        env = statement.environment(tree, statement.Units.random(tree, np.random.default_rng(seed)))
        yield f"tree: {seed}", env, lambda env: sg.SDDP().train(env, gap=1e-7, iterations=12)


def digest(env, train) -> str:
    try:
        policy = train(env)
    except sg.InfeasibleError as error:
        return str(error)
    figures = [actions(policy, env)]
    if isinstance(policy, sg.CutPolicy):
        figures += [policy.history[["lower", "upper"]], policy.bounds.lower, policy.bounds.upper]
    return hashlib.sha256(b"".join(np.asarray(each).tobytes() for each in figures)).hexdigest()


def main() -> None:
    parser = option_parser(__doc__)
    parser.add_argument("--record", action="store_true")
    parser.add_argument("--file", type=Path, default=Path("results/same-bits.json"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    found = {}
    for name, env, train in runs():
        found[name] = digest(env, train)
        if options.quick:
            break
    if options.record:
        options.file.parent.mkdir(parents=True, exist_ok=True)
        options.file.write_text(json.dumps(found, indent=1))
        return
    recorded = json.loads(options.file.read_text())
    changed = [name for name in found if recorded.get(name) != found[name]]
    print(f"{len(found) - len(changed)} of {len(found)} runs are the same.")
    if changed:
        sys.exit("These changed: " + "; ".join(changed))


if __name__ == "__main__":
    main()
