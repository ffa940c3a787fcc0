"""How soon a policy that is updated with new years reaches the bound of a fresh run."""

import argparse
import time

import gymnasium as gym

import sddpgym as sg


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, default=1000, help="of the old and the fresh run")
    parser.add_argument("--new", type=int, default=5, help="how many years are new")
    options = parser.parse_args()

    new = gym.make("sddpgym/Hydrothermal-v0", data="brazil", split="all").unwrapped
    old = new.with_source(sg.Trajectories(new.source.values[: -options.new]))
    for trainer in (
        sg.SDDP(),
        sg.DDSDDP(features="standard"),
        sg.DDRSDDP(radius=0.2, features="standard"),
    ):
        before = trainer.train(old, iterations=options.iterations)
        start = time.process_time()
        target = trainer.train(new, iterations=options.iterations, seed=1).bounds.lower
        fresh = time.process_time() - start
        lower = trainer.train(new, start=before, iterations=options.iterations, seed=2).history[
            "lower"
        ]
        needed = int((lower >= target).idxmax()) if lower.max() >= target else len(lower)
        start = time.process_time()
        bound = trainer.train(new, start=before, iterations=needed, seed=2).bounds.lower
        updated = time.process_time() - start
        print(
            f"{trainer.name}: fresh {target:,.0f} in {fresh:.2f} CPU s; updated {bound:,.0f} in "
            f"{updated:.2f} CPU s ({lower[1] / target:.1%} of it after the first iteration, all "
            f"after {needed}); share {updated / fresh:.2f}"
        )


if __name__ == "__main__":
    main()
