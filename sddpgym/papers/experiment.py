"""What all experiments share: running their cases, judging claims, and writing the results."""

import textwrap
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from sddpgym.training.parallel.workers import Failure, Workers
from sddpgym.training.validation.intervals import Dependence, mean_interval

# A longer table holds a figure's points, and is only written to its file.
MOST_ROWS_SHOWN = 40
PANEL_INCHES = (3.6, 2.8)
Case = dict[str, Any]


@dataclass(frozen=True)
class Claim:
    """A paper's statement, in our words, and in how many of the `cases` it was true."""

    statement: str
    true: int
    count: int
    cases: str

    @classmethod
    def of(cls, statement: str, outcomes: ArrayLike, cases: str) -> "Claim":
        flags = np.asarray(outcomes, dtype=bool)
        return cls(statement, int(flags.sum()), flags.size, cases)

    @property
    def verdict(self) -> str:
        if not self.count:
            return "not tested"
        return "held" if self.true == self.count else "partly held" if self.true else "failed"

    def __str__(self) -> str:
        tally = f" ({self.true} of {self.count} {self.cases})" if self.count else ""
        return f"{self.verdict.capitalize()}{tally}: {self.statement}"


@dataclass(frozen=True)
class Findings:
    """An experiment's results. Tables and figures are keyed by the name of their file."""

    claims: list[Claim]
    tables: dict[str, pd.DataFrame]
    figures: dict[str, Figure] = field(default_factory=dict)

    def __str__(self) -> str:
        claims = [textwrap.fill(str(claim), 100, subsequent_indent="  ") for claim in self.claims]
        tables = [
            f"{name}\n{table.to_string(float_format=_figure, na_rep='-')}"
            for name, table in self.tables.items()
            if len(table) <= MOST_ROWS_SHOWN
        ]
        return "\n\n".join(["\n".join(claims), *tables])

    def save(self, folder: Path, heading: str) -> None:
        for name, table in self.tables.items():
            table.to_csv(folder / f"{name}.csv")
        for name, figure in self.figures.items():
            figure.savefig(folder / f"{name}.png", dpi=120)
        (folder / "summary.txt").write_text(f"{heading}\n\n{self}\n", encoding="utf-8")


def claims_over(cases: str, outcomes: Mapping[str, ArrayLike]) -> list[Claim]:
    """A claim for each statement in `outcomes`, which says in which of the `cases` it was true."""
    return [Claim.of(statement, flags, cases) for statement, flags in outcomes.items()]


def lead_table(differences: Mapping[Any, ArrayLike], comparisons: int) -> pd.DataFrame:
    """The mean of each sample of paired differences, with simultaneous 95% intervals."""
    rows = {}
    for key, each in differences.items():
        sample = np.asarray(each, dtype=np.float64)
        rows[key] = sample.mean(), *mean_interval(sample[None], Dependence(), comparisons)
    return pd.DataFrame(rows, index=["lead", "low", "high"]).T


def panels(down: int, across: int, title: str, **sharing: Any) -> tuple[Figure, Any]:
    """A figure, and its axes as an array (down, across)."""
    size = (PANEL_INCHES[0] * max(across, 2), PANEL_INCHES[1] * down + 0.8)
    figure = Figure(size, layout="constrained")
    figure.suptitle(title)
    grid = figure.subplots(down, across, squeeze=False, **sharing)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    return figure, grid


def add_legend(figure: Figure) -> None:
    """One legend under all panels, from the first one's labels."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)


def _figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:.4g}"


@dataclass(frozen=True)
class Experiment:
    """One of a paper's tables or figures.

    Attributes:
        quick: A size, which is a frozen dataclass of the experiment's own.
        full: The paper's size.
        cases: From a size to the cases, each a dictionary of plain values.
        measure: `measure(size, seed, **case)` gives a case's results by column: one value, or
            one for each row.
        conclude: From the rows of all cases, with the cases' own columns, to the findings.
    """

    quick: Any
    full: Any
    cases: Callable[[Any], list[Case]]
    measure: Callable[..., dict[str, Any]]
    conclude: Callable[[pd.DataFrame], Findings]

    def run(
        self, size: Any, seed: int, folder: Path, workers: Workers, progress: bool | None = None
    ) -> Findings:
        """Measures every case. `runs.csv` grows as they finish, so an interruption loses none."""
        cases = self.cases(size)
        folder.mkdir(parents=True, exist_ok=True)
        tasks = [partial(self.measure, size, seed, **case) for case in cases]
        file, frames, failures = folder / "runs.csv", list[pd.DataFrame](), []
        for case, result in zip(cases, workers.run(tasks, len(tasks), progress), strict=True):
            if isinstance(result, Failure):
                failures.append(f"{spelled(case)} failed with {result.message}")
                continue
            first, rows = not frames, np.arange(max(map(np.size, result.values())))
            if first:
                # An earlier run's rows and verdicts must not be taken for this one's.
                file.unlink(missing_ok=True)
                (folder / "summary.txt").unlink(missing_ok=True)
            frames.append(pd.DataFrame(case | result, rows))
            frames[-1].to_csv(file, mode="a", header=first, index=False)
        if failures:
            kept = f" The others' rows are in {file}." if frames else ""
            raise ValueError(
                f"{len(failures)} of {len(cases)} cases failed, so no claim is judged.{kept} The "
                f"first: {failures[0]}"
            )
        return self.conclude(pd.concat(frames, ignore_index=True))


def grid(**choices: Iterable[Any]) -> list[Case]:
    """Every combination, with the last choice changing fastest."""
    return [dict(zip(choices, row, strict=True)) for row in product(*choices.values())]


def derived(seed: int, *keys: int) -> int:
    """A seed whose random stream is independent of those for other `keys`."""
    return int(np.random.SeedSequence(seed, spawn_key=keys).generate_state(1)[0])


def spelled(settings: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in settings.items())
