"""Cyclic policies on Brazil: how their bounds converge, and a backtest on the test years."""

import time
import warnings

import gymnasium as gym
from cpu_clock import count_cpu_seconds
from measure import option_parser, print_header, print_row

import sddpgym as sg
from sddpgym.evaluation.text import figure

CYCLIC = (sg.SDDP(), sg.DDSDDP(), sg.DDRSDDP(), sg.ARSDDP())


def brazil(split: str, **options) -> gym.Env:
    return gym.make("sddpgym/Hydrothermal-v0", data="brazil", split=split, **options)


def main() -> None:
    parser = option_parser(__doc__)
    parser.add_argument("--seconds", type=float, default=40, help="the most for each training")
    options = parser.parse_args()
    count_cpu_seconds()
    warnings.simplefilter("ignore")
    quick, train = {"iterations": 2} if options.quick else {}, brazil("train", cyclic=True)

    policies = {"SDDP, 12 months": sg.SDDP().train(brazil("train"), **quick)}
    policies["Cyclic SDDP"] = plain = sg.SDDP().train(train, **quick)
    print_header("Iterations", "Seconds", "Lower bound")
    for k in sorted({max(len(plain.history) // part, 1) for part in (8, 4, 2, 1)}):
        row = plain.history.loc[k]
        print_row(k, f"{row['seconds']:.1f}", figure(row["lower"]))
    began = time.process_time()
    print(f"\n{plain.bounds.gap:.1%}: {plain.bounds}, in {time.process_time() - began:.0f} s")
    print(plain.bounds.statistical(paths=10 if options.quick else 500), flush=True)

    for trainer in CYCLIC[1:]:
        policies[f"Cyclic {trainer.name}"] = trainer.train(train, seconds=options.seconds, **quick)
    policies["MPC"] = sg.MPC().train(train)
    report = sg.evaluate(policies, brazil("test", cyclic=True))
    report.save("results/cycles")
    seen = sg.evaluate(policies, train).table["mean"]
    print_header("Policy", "A year's cost", "With the state left", "Standing", "Training years")
    for name, row in report.table.iterrows():
        paid = row["mean"] - (0.0 if name == "hindsight" else row["left_over"])
        standing = report.standings["standing"].get(name, "")
        print_row(name, figure(paid), figure(row["mean"]), standing, figure(seen[name]))


if __name__ == "__main__":
    main()
