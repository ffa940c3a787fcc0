"""What all experiments share: running their cases, judging claims, and writing the results."""

import signal
import textwrap
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from sddpgym.papers.journal import Case, Journal
from sddpgym.training.parallel.workers import Failure, Workers
from sddpgym.training.validation.intervals import Dependence, mean_interval

# A longer table holds a figure's points, and is only written to its file.
MOST_ROWS_SHOWN = 40
PANEL_INCHES = (3.6, 2.8)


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
        medium: The largest size that ends within twenty minutes on two cores. None means that
            the full size does.
    """

    quick: Any
    full: Any
    cases: Callable[[Any], list[Case]]
    measure: Callable[..., dict[str, Any]]
    conclude: Callable[[pd.DataFrame], Findings]
    medium: Any = None

    def run(
        self, size: Any, seed: int, folder: Path, workers: Workers, progress: bool | None = None
    ) -> Findings:
        """Measures the cases that `folder` does not hold yet, and concludes from all of them."""
        cases, journal = self.cases(size), Journal(folder, size, seed)
        missing = [case for case in cases if case not in journal]
        folder.mkdir(parents=True, exist_ok=True)
        file, failures = folder / "runs.csv", []

        def write_runs() -> pd.DataFrame:
            # Another size's or seed's rows and verdicts must not be taken for this run's.
            (folder / "summary.txt").unlink(missing_ok=True)
            frames = [journal[case].rows for case in cases if case in journal]
            runs = pd.concat(frames, ignore_index=True)
            runs.to_csv(file, index=False)
            return runs

        tasks = [partial(_timed, partial(self.measure, size, seed, **case)) for case in missing]
        written = False
        for case, result in zip(missing, workers.run(tasks, len(tasks), progress), strict=True):
            if isinstance(result, Failure):
                failures.append(f"{spelled(case)} failed with {result.message}")
                continue
            journal.add(case, *result)
            if written:
                journal[case].rows.to_csv(file, mode="a", header=False, index=False)
            else:
                write_runs()
                written = True
        if failures:
            kept = ""
            if journal:
                write_runs()
                kept = f" The others' rows are in {file}, and a rerun tries only the failed ones."
            raise ValueError(
                f"{len(failures)} of {len(cases)} cases failed, so no claim is judged.{kept} The "
                f"first: {failures[0]}"
            )
        return self.conclude(write_runs())


def _timed(measure: Callable[[], dict[str, Any]]) -> tuple[dict[str, Any], float]:
    """A case's results, and the CPU seconds of the one thread that it runs on."""
    began = time.thread_time()
    with _ending_at_interrupt():
        return measure(), time.thread_time() - began


@contextmanager
def _ending_at_interrupt() -> Iterator[None]:
    """Ctrl-C would only cut a training short, and its case would then be kept as finished."""

    def end(*_: Any) -> None:
        raise KeyboardInterrupt

    ours = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if ours:
        signal.signal(signal.SIGINT, end)
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def grid(**choices: Iterable[Any]) -> list[Case]:
    """Every combination, with the last choice changing fastest."""
    return [dict(zip(choices, row, strict=True)) for row in product(*choices.values())]


def derived(seed: int, *keys: int) -> int:
    """A seed whose random stream is independent of those for other `keys`."""
    return int(np.random.SeedSequence(seed, spawn_key=keys).generate_state(1)[0])


def spelled(settings: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in settings.items())
