"""A report's words and figures, and their layout on a terminal."""

import collections
import io
import shutil
import sys
import textwrap
from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.envs.registry import built_in_name_of
from sddpgym.evaluation.ranking import TAIL
from sddpgym.evaluation.scoring import HINDSIGHT, Run
from sddpgym.training.validation.rounds import Schedule

WIDTH = 100
MISSING = "-"
# Persistence is remarked on when it leaves less than this share of the paths.
PERSISTENT = 0.4
FEW_PATHS = 150
# A table's only border is a rule under its header.
RULED = box.Box("    \n    \n -- \n    \n    \n    \n    \n    \n", ascii=True)


def figure(value: float) -> str:
    """About four significant digits, in at most ten characters."""
    size = abs(value)
    if np.isnan(value):
        return MISSING
    if size == 0:
        return "0"
    if 999_999.5 <= size < 999.95e6:
        return f"{value / 1e6:#.4g}M"
    if 999.95 <= size < 1e6:
        return f"{value:,.0f}"
    return f"{value:#.4g}" if 1e-3 <= size < 1e3 else f"{value:.2e}"


def interval(low: float, high: float) -> str:
    return f"{figure(low)} to {figure(high)}" if np.isfinite(high - low) else "unknown"


def duration(seconds: float) -> str:
    if np.isnan(seconds):
        return MISSING
    unit, size = ("s", 1.0) if seconds >= 0.1 else ("ms", 1e-3) if seconds >= 1e-4 else ("us", 1e-6)
    return f"{seconds / size:,.{int(seconds / size < 99.95)}f} {unit}"


def printable(name: str) -> str:
    """`name` with its control characters spelled out, so that none acts on a terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in name)


def encodable(text: str) -> str:
    """`text` with an escape for each character that standard output's encoding lacks."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def warnings(errors: Mapping[str, str], doubts: list[str]) -> list[str]:
    failed = [
        f"{name} is left out. It failed with {' '.join(error.split())}"
        for name, error in errors.items()
    ]
    return failed + doubts


def cautions(table: pd.DataFrame, too_few_seeds: int | None) -> list[str]:
    found = []
    if broke := [name for name in table.index[table["violations"] > 0] if name != HINDSIGHT]:
        found.append(
            f"{listed(broke, 'and')} reached states with no feasible move. The totals include "
            "the penalty for the constraints that were broken there."
        )
    if too_few_seeds:
        found.append(
            f"{too_few_seeds} seeds say too little about the luck of training, and that alone "
            "leaves a difference unclear. More seeds would narrow the intervals."
        )
    return found


def notes(schedule: Schedule, runs: list[Run], seeds: int, separate: float) -> list[str]:
    """How the result came about. The least certain lead rests on `separate` independent paths."""
    found, count, dependence = [schedule.note], len(schedule.paths), schedule.dependence
    if dependence.overlap > 1:
        found.append(
            "The trajectories overlap, and cover as much time as "
            f"{count / dependence.overlap:.0f} separate ones. The intervals allow for it."
        )
    if separate < PERSISTENT * count / dependence.overlap:
        found.append(
            "A policy that leads on one trajectory tends to lead on the next, so the intervals "
            f"count them as only {separate:.0f} separate ones."
        )
    if dependence.folds:
        found.append("The intervals are wider for the training data that the folds share.")
    if once := list(dict.fromkeys(run.name for run in runs if run.repeats)):
        found.append(f"The seed changes nothing for {listed(once, 'and')}, so one was enough.")
    if seeds == 1:
        found.append(
            "The intervals count the noise of the trajectories alone. They judge these trained "
            "policies; to judge the methods, compare them over several seeds."
        )
    elif len(once) < len({run.name for run in runs}):
        found.append(f"The intervals count the noise of the trajectories and of {seeds} seeds.")
    # The rule of three: an event of chance 3 / n is missing from n trials once in 20.
    if 2 <= (rare := count / dependence.overlap / 3) < FEW_PATHS / 3:
        found.append(
            f"A disaster that is rarer than 1 in {rare:.0f} trajectories may be missing from "
            "these, and no interval can allow for it."
        )
    # Rounds differ in their number of paths, so the first speaks for each policy.
    learners = collections.defaultdict(list)
    for run in runs:
        paths = run.settings.get("paths")
        if (run.round, run.seed) == (0, runs[0].seed) and isinstance(paths, str):
            learners[paths].append(run.name)
    when = "In the first round, " if len(schedule.rounds) > 1 else ""
    for paths, names in learners.items():
        found.append(f"{when}{listed(names, 'and')} learned from {paths}.")
    return found + _knowledge(runs)


def version_played(env: ProblemEnv, runs: list[Run]) -> list[str]:
    """Nothing shows which version a foreign policy's actions are meant for, so a note names it."""
    foreign = list(dict.fromkeys(run.name for run in runs if "trainer" not in run.settings))
    if not foreign or env.spec is None or built_in_name_of(env) in (None, "portfolio"):
        return []
    other = f"-v{1 - (env.spec.version or 0)}"
    return [
        f"{listed(foreign, 'and')} played in {env.spec.id}. An action means another decision in "
        f"{other}, so a policy must be played in the version that it learned on."
    ]


def _knowledge(runs: list[Run]) -> list[str]:
    """Where `Pathwise` plays, that it knows more than an RL agent does."""
    trainers = {run.name: run.settings.get("trainer") for run in runs}
    knowing = [name for name, trainer in trainers.items() if trainer == "Pathwise"]
    agents = [name for name, trainer in trainers.items() if trainer in ("PPO", "SAC", "TD3")]
    if not knowing:
        return []
    note = f"{listed(knowing, 'and')} used the problem's model, as cut policies do."
    return [note + (f" {listed(agents, 'and')} learned from rewards alone." if agents else "")]


def ranked(table: pd.DataFrame, maximizes: bool) -> pd.DataFrame:
    """The table with the best policy first and hindsight last."""
    policies = table.drop(index=HINDSIGHT)
    order = policies.sort_values("mean", ascending=not maximizes, kind="stable").index
    return table.loc[[*order, HINDSIGHT]]


def tables(table: pd.DataFrame, measures: list[str]) -> list[pd.DataFrame]:
    """Two tables of text: means and times, then quantiles and the problem's own measures."""
    figures = table.map(figure)
    quality = {
        "mean": figures["mean"],
        "95% interval": table["low"].combine(table["high"], interval),
        "std": figures["std"],
        "regret": figures["regret"],
        "training": table["training_seconds"].map(duration),
        "decision": table["decision_seconds"].map(duration),
    }
    tails = {
        "5%": figures["q05"],
        "median": figures["median"],
        "95%": figures["q95"],
        f"CVaR {TAIL:.0%}": figures["cvar"],
    }
    if table["violations"].any():
        tails["violations"] = table["violations"].map("{:g}".format)
    tails |= {name.replace("_", " "): figures[name] for name in measures}
    return [pd.DataFrame(quality), pd.DataFrame(tails)]


def assumptions(lines: list[str]) -> str:
    """What was read and assumed, with a hanging indent."""
    width, shown = min(WIDTH, shutil.get_terminal_size((WIDTH, 0)).columns), []
    for line in "\n".join(lines).split("\n"):
        indent = " " * (len(line) - len(line.lstrip()) + 2)
        words = encodable(printable(line))
        shown.append(textwrap.fill(words, width, subsequent_indent=indent, break_on_hyphens=False))
    return "\n".join(shown) + "\n"


def for_terminal(
    lines: list[str], alerts: list[str], frames: list[pd.DataFrame], remarks: list[str]
) -> str:
    page = io.StringIO()
    console = Console(
        file=page, width=WIDTH, color_system=None, force_jupyter=False, legacy_windows=False
    )
    # Sentences fit a narrow window. Tables keep their width, so that no figure is cut.
    say = partial(console.print, width=min(WIDTH, shutil.get_terminal_size((WIDTH, 0)).columns))
    for line in lines:
        say(_shown(line))
    for alert in alerts:
        say(Text("\nWarning: ") + _shown(alert))
    for frame in frames:
        console.print("", _table(frame), sep="")
    console.print()
    for remark in remarks:
        say(_shown(remark))
    drawn = "\n".join(line.rstrip() for line in page.getvalue().splitlines())
    # Rich ends a cell that is too wide with an ellipsis.
    return drawn if encodable("…") == "…" else drawn.replace("…", "~")


def _shown(words: str) -> Text:
    """Escapes come before the layout, so that columns stay aligned."""
    return Text(encodable(printable(words)))


def _table(frame: pd.DataFrame) -> Table:
    # A long name folds onto more lines, and never pushes a figure out.
    figures = [
        Column(_shown(name), justify="right", overflow="fold")
        if cells.astype(str).str.match(r"[^\W\d]+ ").any()  # Words, which can hold a name too.
        else Column(_shown(name), justify="right", no_wrap=True)
        for name, cells in frame.items()
    ]
    table = Table(Column(overflow="fold"), *figures, box=RULED, show_edge=False, pad_edge=False)
    table.padding = (0, 0, 0, 1)
    for name, *cells in frame.itertuples():
        table.add_row(_shown(name), *map(_shown, cells))
    return table


def listed(names: list[str], last: str) -> str:
    return f"{', '.join(names[:-1])} {last} {names[-1]}" if len(names) > 1 else names[0]
