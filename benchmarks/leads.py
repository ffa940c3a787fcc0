"""What the RL benchmarks share: their options, their comparison, and its leads in words."""

import argparse
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
from cpu_clock import count_cpu_seconds

import sddpgym as sg
from sddpgym.envs.registry import BUILT_IN


def option_parser(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--problems", nargs="+", choices=BUILT_IN, default=list(BUILT_IN))
    parser.add_argument("--seconds", type=float, default=30, help="CPU seconds for each training")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--fresh", type=int, help="test on this many new paths of the generator")
    return parser


def reports(trainers: dict[str, Any], options: Any) -> Iterator[tuple[str, sg.Report]]:
    """For each problem, the trainers compared on its default data."""
    count_cpu_seconds()
    fresh = {"split": "all", "paths": options.fresh, "data_seed": 1}
    for problem in options.problems:
        train = gym.make(BUILT_IN[problem].id, split="train")
        test = gym.make(BUILT_IN[problem].id, **fresh if options.fresh else {"split": "test"})
        report = sg.compare(
            trainers, train, test=test, seconds=options.seconds, seeds=options.seeds
        )
        if report.failures:
            raise SystemExit(f"{problem}: {report.failures}")
        yield problem, report


def lead_in_words(report: sg.Report, name: str, other: str) -> str:
    for pair in report.differences.itertuples():
        if {pair.better, pair.worse} == {name, other}:
            side, sign = ("better", 1) if pair.better == name else ("worse", -1)
            low, lead, high = map(
                _short, sorted(sign * x for x in (pair.low, pair.lead, pair.high))
            )
            return f"{side if pair.clear else 'unclear'}, {lead} ({low} to {high})"
    return ""


def _short(value: float) -> str:
    return f"{float(f'{value:.2g}'):+,.10g}"
