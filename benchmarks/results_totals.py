"""The stored totals of the reference comparison, and the standings that follow from them.

Each case has a file of JSON lines. The first describes the test, and each other is one run.
"""

import hashlib
import json
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
from results_protocol import METHODS, Budget, Case, best_in_hindsight, schedule_of

from sddpgym.evaluation.ranking import Ranking
from sddpgym.training.snapshots import marks
from sddpgym.training.validation.intervals import Dependence

DIGITS = 7


def digest_of(case: Case) -> str:
    """Of the held-out paths, in few enough digits that every platform agrees."""
    paths = schedule_of(case, case.cyclic).paths
    return hashlib.sha256(paths.astype("<f4").tobytes()).hexdigest()


def test_of(case: Case) -> dict:
    schedule = schedule_of(case, case.cyclic)
    return {
        "sha256": digest_of(case),
        "rounds": [len(paths) for _, paths in schedule.rounds],
        "maximizes": schedule.rounds[0][0].problem.maximizes,
        "dependence": asdict(schedule.dependence),
        "hindsight": best_in_hindsight(case).tolist(),
    }


def read(file: Path) -> list[dict]:
    """A last line that a kill has cut short is left out."""
    text = file.read_text(encoding="utf-8") if file.exists() else ""
    return [json.loads(line) for line in text.split("\n")[:-1]]


def append(file: Path, record: dict) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    with file.open("ab+") as stream:
        stream.seek(0)
        stream.truncate(stream.read().rfind(b"\n") + 1)
        stream.write(json.dumps(_rounded(record), separators=(",", ":")).encode() + b"\n")


def _rounded(value):
    if isinstance(value, dict):
        return {key: _rounded(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_rounded(each) for each in value]
    return float(f"{value:.{DIGITS}g}") if isinstance(value, float) else value


@dataclass(frozen=True)
class Match:
    """All methods on one case with one budget."""

    case: Case
    budget: Budget
    test: dict
    runs: dict[str, list[dict]]
    """By method: seed after seed, and within a seed round after round."""

    @classmethod
    def of(cls, case: Case, budget: Budget, test: dict, runs: list[dict]) -> "Match | None":
        """None while one of our methods lacks a run. Another that lacks one is left out."""
        by_method = {}
        for run in sorted(runs, key=lambda run: (run["seed"], run["round"])):
            if run["budget"] == budget.name:
                by_method.setdefault(run["method"], []).append(run)
        rounds = len(test["rounds"])
        whole = {
            method: by_method[method]
            for method in dict.fromkeys([*METHODS, *by_method])
            if (own := by_method.get(method)) and len(own) == rounds * own[0]["seeds"]
        }
        return cls(case, budget, test, whole) if set(METHODS) <= set(whole) else None

    @property
    def all_runs(self) -> list[dict]:
        return [run for own in self.runs.values() for run in own]

    @property
    def sign(self) -> int:
        return -1 if self.test["maximizes"] else 1

    def totals(self, method: str) -> np.ndarray:
        """(seeds, paths)."""
        joined = np.concatenate([run["totals"] for run in self.runs[method]])
        return joined.reshape(-1, sum(self.test["rounds"]))

    def regret(self, mean: float) -> float:
        return self.sign * (mean - np.mean(self.test["hindsight"]))

    def ranking(self) -> Ranking:
        costs = {method: self.sign * self.totals(method) for method in self.runs}
        shape = max(each.shape for each in costs.values())
        costs = {method: np.broadcast_to(each, shape) for method, each in costs.items()}
        return Ranking.of(costs, Dependence(**self.test["dependence"]))

    def curve(self, method: str) -> list[tuple[float, float]]:
        """The mean total if all runs had been stopped at some times, where each had a policy."""
        runs, points = self.runs[method], []
        weights = [len(run["totals"]) for run in runs]
        own = [[*run["curve"], (run["seconds"], np.mean(run["totals"]))] for run in runs]
        end = max(run["seconds"] for run in runs)
        for mark in [*marks(self.budget.seconds, end), end]:
            # A cut policy is copied when the iteration that passes the mark ends.
            known = [[mean for at, mean in each if at <= 1.25 * mark] for each in own]
            if all(known):
                points.append((mark, np.average([each[-1] for each in known], weights=weights)))
        return points
