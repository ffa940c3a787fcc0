"""The policies that use forecasts, with default options, on each real data set's held-out paths.

Each data set's report is kept, so a run that is stopped goes on where it was.
"""

import json
from pathlib import Path

import gymnasium as gym
from measure import option_parser, print_header, print_row

import sddpgym as sg
from sddpgym.envs.registry import BUILT_IN
from sddpgym.evaluation.text import figure

# Each data set's problem, and the iterations of each training.
CASES = {
    "brazil": ("hydrothermal", 250),
    "denmark": ("wind-storage", 20),
    "spain": ("wind-storage", 20),
    "restaurant": ("inventory", 250),
    **dict.fromkeys(("french10", "french12", "ishares"), ("portfolio", 250)),
}
TRAINERS = (sg.SDDP(), sg.ARSDDP(), sg.DDSDDP(), sg.DDRSDDP(), sg.MPC())
RULE = sg.BidForecast()


def run(data: str, jobs: int, quick: bool) -> sg.Report:
    problem, iterations = CASES[data]
    env = gym.make(BUILT_IN[problem].id, data=None if quick else data, split="all").unwrapped
    if quick:
        env, iterations = env.with_source(sg.Trajectories(env.source.values[:8])), 1
    trainers = {each.name: each for each in (*TRAINERS, *[RULE] * (problem == "wind-storage"))}
    folds = {"folds": 4} if data == "brazil" else {}
    return sg.compare(trainers, env, iterations=iterations, jobs=jobs, **folds)


def main() -> None:
    parser = option_parser(__doc__)
    parser.add_argument("--data", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path("results/forecasts"))
    options = parser.parse_args()
    reports = {}
    for data in options.data[: 1 if options.quick else None]:
        folder = options.out / ("quick" if options.quick else data)
        if not (folder / "report.json").exists():
            run(data, options.jobs, options.quick).save(folder)
        reports[data] = json.loads((folder / "report.json").read_text(encoding="utf-8"))

    print_header("Method", *reports)
    for name in (*(each.name for each in (*TRAINERS, RULE)), "hindsight"):
        rows = (report["table"].get(name) for report in reports.values())
        print_row(name, *(figure(row["mean"]) if row else "" for row in rows))
    for data, report in reports.items():
        print(f"\n{data}: {' '.join([*report['verdict'].splitlines(), *report['cautions']])}")


if __name__ == "__main__":
    main()
