"""Wind storage on the sparse kernel and on HiGHS, side by side: iterations and decisions."""

import time
import warnings

import gymnasium as gym
import numpy as np
from decide import milliseconds
from measure import option_parser, print_header, print_row
from threadpoolctl import threadpool_limits

import sddpgym as sg

TRAINERS = {sg.SDDP: {}, sg.ARSDDP: {}, sg.DDSDDP: {}, sg.DDRSDDP: {"radius": 0.1}}


def measured(trainer, train, paths: np.ndarray, iterations: int) -> tuple[float, float]:
    """CPU seconds an iteration, and milliseconds a decision of any stage but the last."""
    ends = []
    policy = trainer.train(
        train, iterations=iterations + 1, stop=lambda _: ends.append(time.process_time())
    )
    milliseconds(policy, paths[:1])  # Each stage's first call builds its program.
    deciding = milliseconds(policy, paths).reshape(len(paths), -1)[:, :-1]
    return np.diff(ends).mean(), deciding.mean()


def main() -> None:
    parser = option_parser(__doc__)
    parser.add_argument("--iterations", type=int, default=40)
    options = parser.parse_args()
    data = {"horizon": 2, "paths": 6} if options.quick else {"data": "denmark"}
    train, test = (gym.make("sddpgym/WindStorage-v0", split=s, **data) for s in ("train", "test"))
    paths, iterations = (
        test.unwrapped.source.values[::16],
        1 if options.quick else options.iterations,
    )

    print_header("Trainer", "An iteration", "On HiGHS", "Ratio", "A decision", "On HiGHS", "Ratio")
    for kind, given in TRAINERS.items():
        ours, highs = (
            measured(kind(solver=solver, **given), train, paths, iterations)
            for solver in ("auto", "highs")
        )
        training = f"{ours[0]:.2f} s", f"{highs[0]:.2f} s", f"{highs[0] / ours[0]:.1f}"
        deciding = f"{ours[1]:.0f} ms", f"{highs[1]:.0f} ms", f"{highs[1] / ours[1]:.1f}"
        print_row(kind.name, *training, *deciding)


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        main()
