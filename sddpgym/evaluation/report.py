"""The result of an evaluation, with the provenance that someone needs to repeat it."""

import hashlib
import itertools
import json
import os
import platform
import warnings
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import sddpgym
from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.evaluation import curves, leads, statistics, text, verdict
from sddpgym.evaluation.hindsight import INTERNAL_ERROR, Hindsight
from sddpgym.evaluation.ranking import Ranking
from sddpgym.evaluation.scoring import HINDSIGHT, Run, plain
from sddpgym.model import Floats
from sddpgym.policies.rollout import Rollout
from sddpgym.training.validation.rounds import Schedule

PACKAGES = "numpy scipy pandas numba highspy cvxpy gymnasium stable-baselines3 torch".split()  # noqa: SIM905


class Report:
    """How each policy did on the held-out trajectories. `print` it for the verdict.

    `evaluate` and `compare` make it. Figures are in the problem's own sense.

    Attributes:
        standings: A row for each policy, best mean first: whether it is `"best"`, `"as good"`,
            `"undecided"` or `"behind"`, whether it could be the best, by what share it is behind
            with a 95% interval, how often it wins, its tail, and the paths that would settle it.
        totals: A row for each trajectory, and a column for each policy and `"hindsight"`. With
            several seeds, their mean.
        table: A row for each of those columns: the mean with a 95% interval, spread, quantiles,
            CVaR, regret, violations, the problem's own measures, and times.
        differences: A row for each pair of policies: the better one's mean lead on the same
            trajectories, with intervals that hold for all pairs at once.
        runs: A row for each policy, round and seed, with its mean, times and settings.
        curves: With `curves=True`, rows of a `policy`, some `seconds` of training, and its `mean`
            total if all its runs had been stopped then. Otherwise it is empty.
        failures: By name, the error of each policy that is missing from the tables.
        cautions: Reasons to doubt the result.
        assumed: Where the data is a table: what was read, and which figures are our inventions.
        notes: How the result came about, and what its intervals count.
        provenance: The call, digests of the data, versions and machine.
    """

    def __init__(
        self,
        env: ProblemEnv,
        schedule: Schedule,
        runs: list[Run],
        best: Hindsight,
        failures: dict[str, str],
        cautions: list[str],
        provenance: dict[str, Any],
        margin: float,
    ) -> None:
        problem, dependence, hindsight = env.problem, schedule.dependence, best.rollout
        self.maximizes, self.failures, self.provenance = problem.maximizes, failures, provenance
        self.assumed = env._assumed()
        self.runs = pd.DataFrame(map(_row, runs))
        seeds = list(dict.fromkeys(run.seed for run in runs))
        # Each policy's runs, seed after seed, so that each seed goes once through all the paths.
        own_runs = {
            name: [run for seed in seeds for run in runs if (run.name, run.seed) == (name, seed)]
            for name in dict.fromkeys(run.name for run in runs)
        }
        played = {
            name: Rollout.join([run.rollout for run in own]) for name, own in own_runs.items()
        }
        episodes = {name: each.totals.reshape(len(seeds), -1) for name, each in played.items()}
        costs = {name: problem.sign * totals for name, totals in episodes.items()}
        episodes[HINDSIGHT] = hindsight.totals[None]

        paths = np.tile(schedule.paths, (len(seeds), 1, 1))
        own = {name: statistics.measures(env, rollout, paths) for name, rollout in played.items()}
        for name, each in own_runs.items() if best.unbroken else ():
            own[name]["left_over"] = sum(run.left_over or 0.0 for run in each) / len(paths)
        rows = {
            name: statistics.summary(episodes[name], hindsight.totals, problem.sign, dependence)
            | {"violations": (rollout.violations > 0).sum() / len(episodes[name])}
            | own.get(name, {})
            for name, rollout in (played | {HINDSIGHT: hindsight}).items()
        }
        times = self.runs.groupby("policy")[["training_seconds", "decision_seconds"]].mean()
        self.table = pd.DataFrame(rows.values(), pd.Index(rows, name="policy")).join(times)
        self.totals = pd.DataFrame(
            {name: totals.mean(axis=0) for name, totals in episodes.items()}
        ).rename_axis("trajectory")
        self._ranking = ranking = Ranking.of(costs, dependence, margin)
        self.differences, self.standings = (
            ranking.pairs[leads.PUBLIC].copy(),
            ranking.standings.copy(),
        )
        mean = self.table.loc[ranking.best, "mean"]
        self._sentences = verdict.sentences(ranking, mean, self.maximizes, not failures)

        self.notes = text.notes(schedule, runs, len(seeds), ranking.leads["separate"].min())
        self.notes += text.version_played(env, runs)
        too_few = ranking.behind_as_trained()
        # A policy's runs tend to raise the same doubts, so the first that has any speaks for all.
        doubts = [
            next((run.cautions for run in own if run.cautions), ()) for own in own_runs.values()
        ]
        self.cautions = [*best.cautions(played, problem.sign), *cautions, *itertools.chain(*doubts)]
        for caution in self.cautions:
            if caution.startswith(INTERNAL_ERROR):
                warnings.warn(caution, stacklevel=3)
        self.cautions += text.cautions(self.table, len(seeds) if too_few else None)
        self.cautions += curves.still_improving(own_runs, ranking, problem.sign)
        self.cautions += curves.far_from_converged(own_runs, ranking, problem.sign)
        self.curves = curves.pooled(own_runs, provenance["call"].get("seconds"))
        fans = statistics.fans_of(env, played, best.unbroken)
        prices = statistics.prices_of(env, own_runs)
        self._details = statistics.Details(
            episodes, own_runs, list(own[runs[0].name]), fans, prices
        )

    @property
    def verdict(self) -> str:
        """Who did best, who is as good or behind, and what would settle the rest.

        It is two or three sentences, each on a line.
        """
        return "\n".join(self._sentences)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Writes `report.html`, `report.json` and the tables as CSV into `folder`."""
        path = Path(folder)
        path.mkdir(parents=True, exist_ok=True)
        runs = self.runs.assign(settings=self.runs["settings"].map(json.dumps))
        self.totals.rename(columns=_as_text).to_csv(path / "totals.csv")
        self.table.rename(index=_as_text).to_csv(path / "table.csv")
        self.standings.rename(index=_as_text).to_csv(path / "standings.csv")
        self.differences.map(_as_text).to_csv(path / "differences.csv", index=False)
        runs.map(_as_text).to_csv(path / "runs.csv", index=False)
        if len(self.curves):
            self.curves.map(_as_text).to_csv(path / "curves.csv", index=False)
        for name, fans in ("states", self._details.fans), ("prices", self._details.prices):
            if fans:
                table = statistics.fan_table(fans).map(_as_text)
                table.to_csv(path / f"{name}.csv", index=False)
        content = {
            "assumed": self.assumed,
            "verdict": self.verdict,
            "maximizes": self.maximizes,
            "failures": self.failures,
            "cautions": self.cautions,
            "notes": self.notes,
            "standings": self.standings.to_dict("index"),
            "table": self.table.to_dict("index"),
            "differences": self.differences.to_dict("records"),
            "runs": self.runs.to_dict("records"),
            "curves": self.curves.to_dict("records"),
            "totals": self.totals.to_dict("list"),
            "totals_by_seed": {k: each.tolist() for k, each in self._details.episodes.items()},
            "provenance": self.provenance,
        }
        (path / "report.json").write_text(json.dumps(plain(content), indent=1), encoding="utf-8")
        (path / "report.html").write_text(self._html(standalone=True), encoding="utf-8")

    def _html(self, *, standalone: bool) -> str:
        # Only a page needs matplotlib, which is slow to import.
        from sddpgym.evaluation.page import render

        return render(
            self._details,
            table=self.table,
            ranking=self._ranking,
            sentences=self._sentences,
            runs=self.runs,
            curves=self.curves,
            by_time=self._by_time(),
            maximizes=self.maximizes,
            alerts=text.warnings(self.failures, self.cautions),
            assumed=self.assumed,
            notes=self.notes,
            provenance=self.provenance,
            standalone=standalone,
        )

    def _by_time(self) -> pd.DataFrame | None:
        if self.curves.empty:
            return None
        seconds = self.provenance["call"].get("seconds")
        return curves.as_table(self.curves, list(self.standings.index), seconds)

    def _repr_html_(self) -> str:
        return self._html(standalone=False)

    def __str__(self) -> str:
        frames = text.tables(text.ranked(self.table, self.maximizes), self._details.measures)
        if len(self.standings) > 1:
            frames.insert(0, verdict.standings_table(self._ranking))
        if (by_time := self._by_time()) is not None:
            frames.append(
                by_time.rename(columns={by_time.columns[0]: f"mean at {by_time.columns[0]}"})
            )
        alerts = text.warnings(self.failures, self.cautions)
        above = text.assumptions(self.assumed) + "\n" if self.assumed else ""
        return above + text.for_terminal(self._sentences, alerts, frames, self.notes)

    __repr__ = __str__


def _row(run: Run) -> dict[str, Any]:
    return {
        "policy": run.name,
        "round": run.round,
        "seed": run.settings.get("seed") if run.seed is None else run.seed,
        "mean": run.rollout.totals.mean(),
        "training_seconds": run.training_seconds,
        "decision_seconds": run.decision_seconds,
        "settings": run.settings,
    }


def _as_text(cell: object) -> object:
    """Keeps a spreadsheet from running a name as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip()[:1] in set("=+-@") else cell


def provenance_of(env: ProblemEnv, held_out: Floats, call: str, **arguments: Any) -> dict[str, Any]:
    """The call, the problem, digests of the data, and the software and machine."""
    source = env.source
    data = {"source": type(source).__name__}
    if source.is_finite:
        data["source sha256"] = _digest(
            array
            for name in ("values", "outcomes", "probabilities", "transitions")
            for array in getattr(source, name, ())
        )
    data |= {"held-out shape": str(held_out.shape), "held-out sha256": _digest(held_out)}
    if source.observed and arguments.get("test") is None:
        del arguments["episodes"]  # None were drawn.
    return plain(
        {
            "call": {"function": f"sddpgym.{call}", **arguments},
            "environment": {
                **described(env),
                "problem": repr(env.problem),
                "discount": env.problem.discount,
                "violation_penalty": env.problem.violation_penalty,
            },
            "data": data,
            "versions": _versions(),
            "machine": {"platform": platform.platform(), "cores": os.cpu_count()},
        }
    )


def described(env: ProblemEnv) -> dict[str, Any]:
    """What `gymnasium.make` was given, where it made the environment."""
    return {"id": env.spec.id, **env.spec.kwargs} if env.spec else {"id": type(env).__name__}


def _digest(arrays: Any) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(array.tobytes())
    return digest.hexdigest()


def _versions() -> dict[str, str]:
    versions = {"sddpgym": sddpgym.__version__, "python": platform.python_version()}
    for package in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions
