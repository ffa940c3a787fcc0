"""All methods on the four problems' real data: the table and the picture of docs/results.md.

Each problem's report is kept, so a second call goes on with the problems that are still missing.
"""

import argparse
import json
import platform
import re
import sys
from dataclasses import dataclass
from pathlib import Path

import gymnasium as gym
from cpu_clock import count_cpu_seconds
from results_picture import draw

import sddpgym as sg
from sddpgym.envs.registry import BUILT_IN
from sddpgym.evaluation.text import figure

ROOT = Path(__file__).parent.parent
MARK = "<!-- benchmarks/results.py writes the rest of this page. -->"
NEARLY_ALL = 0.95
MARKS = {"as good": "≈ ", "undecided": "? "}


@dataclass(frozen=True)
class Case:
    data: str
    measure: str
    trainers: tuple
    """Those that apply to this problem, beyond the ones that apply to all."""
    test_stride: int = 1


CASES = {
    "hydrothermal": Case("brazil", "cost", ()),
    "portfolio": Case("french10", "log utility", (sg.EqualWeights(),)),
    "inventory": Case("restaurant", "cost", (sg.BaseStock(),)),
    # Playing every week would take several times as long as all the training.
    "wind-storage": Case("denmark", "revenue", (sg.BidForecast(),), test_stride=4),
}
CUTS = (sg.SDDP(), sg.ARSDDP(), sg.DDSDDP(), sg.DDRSDDP(), sg.HMMSDDP())
CUTS += (sg.RobustDDP(), sg.WassersteinDDP(), sg.NestedDistanceDDP())
AGENTS, BASELINES = (sg.Pathwise(), sg.PPO(), sg.SAC(), sg.TD3()), (sg.MPC(), sg.Myopic())
CLASSIC = (sg.EqualWeights(), sg.BaseStock(), sg.BidForecast())
FAMILIES = {
    "cuts": [each.name for each in CUTS],
    "networks": [each.name for each in AGENTS],
    "baselines": [*(each.name for each in BASELINES), "Classic rule"],
}


def run(problem: str, options: argparse.Namespace) -> sg.Report:
    case = CASES[problem]
    train, test = (
        gym.make(BUILT_IN[problem].id, data=case.data, split=split).unwrapped
        for split in ("train", "test")
    )
    if case.test_stride > 1:
        test = test.with_source(sg.Trajectories(test.source.values[:: case.test_stride]))
    if options.paths:
        train, test = (
            env.with_source(sg.Trajectories(env.source.values[: options.paths]))
            for env in (train, test)
        )
    trainers = {
        "Classic rule" if each in CLASSIC else each.name: each
        for each in (*CUTS, *AGENTS, *BASELINES, *case.trainers)
    }
    return sg.compare(
        trainers,
        train,
        test=test,
        seconds=options.seconds,
        seeds=options.seeds,
        jobs=options.jobs,
        scheduler=options.scheduler,
        progress=True,
    )


def saved_report(problem: str, options: argparse.Namespace) -> dict:
    """The problem's report.json, from an earlier call in the same size if there was one."""
    size = f"{options.seconds:g}s-{options.seeds}-seeds-{options.paths or 'all'}-paths"
    folder = options.out / size / problem
    if not folder.exists():
        print(f"Comparing on {problem}, into {folder}", file=sys.stderr)
        unfinished = folder.with_suffix(".unfinished")
        run(problem, options).save(unfinished)
        unfinished.rename(folder)
    report = json.loads((folder / "report.json").read_text(encoding="utf-8"))
    best = report["differences"][0]["better"]
    leads = {pair["worse"]: pair for pair in report["differences"] if pair["better"] == best}
    return report | {"best": best, "leads": leads}


def title(problem: str) -> str:
    return problem.replace("-", " ").capitalize()


def cell(report: dict, method: str) -> str:
    if method not in report["table"]:
        return "failed" if method in report["failures"] else ""
    mean = figure(report["table"][method]["mean"])
    if method == report["best"]:
        return f"**{mean}**"
    if method not in report["standings"]:
        return mean
    standing = report["standings"][method]["standing"]
    if standing == "undecided" and report["leads"][method]["wins"] >= NEARLY_ALL:
        return f"† {mean}"
    return MARKS.get(standing, "") + mean


def markdown(reports: dict[str, dict], options: argparse.Namespace, picture: str) -> str:
    def row(first, cells):
        return f"| {first} | {' | '.join(cells)} |"

    headers = (
        f"{title(problem)}<br>{CASES[problem].measure} {'↑' if report['maximizes'] else '↓'}"
        for problem, report in reports.items()
    )
    methods = [*(method for family in FAMILIES.values() for method in family), "hindsight"]
    lines = [
        "## The table\n",
        f"Mean held-out total, with {options.seconds:g} s a training and {options.seeds} seeds, on "
        f"one thread ({processor()}).\nArrows point to the better side. The best is in bold, ≈ is "
        "as good to within 1%, and ? is too little data to say.\n† is a ? that the best beat in at "
        f"least {NEARLY_ALL:.0%} of the episodes. The others are clearly behind.\n",
        row("Method", headers),
        "|---" + "|--:" * len(reports) + "|",
        *(row(m[0].upper() + m[1:], (cell(r, m) for r in reports.values())) for m in methods),
        row("Test trajectories", (str(len(r["totals"]["hindsight"])) for r in reports.values())),
        f"\n![Each method's regret on each problem]({picture})\n",
    ]
    for problem, report in reports.items():
        # The errors' own words are left to the full report.
        cautions = (re.sub(r" failed with .*", " failed.", each) for each in report["cautions"])
        remarks = [*report["verdict"].splitlines(), *cautions]
        lines.append(f"- **{title(problem)}.** {' '.join(remarks)}")
    return "\n".join(lines) + "\n"


def processor() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return named[1] if named else platform.machine()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"some of {', '.join(CASES)}; by default all")
    parser.add_argument("--seconds", type=float, default=10, help="of each training")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--paths", type=int, help="only this many of each split, for a quick try")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--scheduler", help="a Dask scheduler's address, in place of --jobs")
    parser.add_argument("--out", type=Path, default=ROOT / "results", help="for the reports")
    parser.add_argument("--page", type=Path, help="a Markdown file to put the table in")
    options = parser.parse_args()
    if unknown := set(options.problems) - set(CASES):
        parser.error(f"there is no problem {unknown.pop()!r}")
    if options.page and MARK not in options.page.read_text(encoding="utf-8"):
        parser.error(f"{options.page} lacks the line {MARK}")

    if options.jobs == 1 and options.scheduler is None:
        count_cpu_seconds()
    reports = {problem: saved_report(problem, options) for problem in options.problems or CASES}
    picture = (options.page or options.out / "results").with_suffix(".svg")
    draw({title(problem): each for problem, each in reports.items()}, FAMILIES).savefig(
        picture, metadata={"Date": None}
    )
    table = markdown(reports, options, picture.name)
    if options.page:
        head = options.page.read_text(encoding="utf-8").partition(MARK)[0]
        options.page.write_text(f"{head}{MARK}\n\n{table}", encoding="utf-8")
    print(table)


if __name__ == "__main__":
    main()
