"""The reference comparison of docs/results.md: every method on every problem's real data.

The totals of our runs are in benchmarks/totals, so only what is missing is trained. Each new run
is stored as it ends, and the same command goes on after any interruption.

    python benchmarks/results.py                          # the standings, from the stored totals
    python benchmarks/results.py --add mine.py:trainer    # with a trainer of yours
    python benchmarks/results.py --afresh --seeds 2       # all methods again, with two seeds
"""

import argparse
import hashlib
import os
import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import results_picture
from cpu_clock import count_cpu_seconds
from joblib import Parallel, cpu_count, delayed
from results_page import tables, verdicts, with_tables
from results_protocol import (
    BUDGETS,
    CASES,
    METHODS,
    SEEDS,
    Budget,
    schedule_of,
    seeds_of,
    train_and_play,
    trainer_of,
)
from results_totals import Match, append, digest_of, read, test_of

from sddpgym.cli.trainers import check_trainers, make_trainers
from sddpgym.solver import warm_up
from sddpgym.training.parallel.workers import Failure, packed

ROOT = Path(__file__).resolve().parent.parent
PUBLISHED, PAGE = ROOT / "benchmarks" / "totals", ROOT / "docs" / "results.md"
KEY = ("method", "budget", "round", "seed")


class Ledger:
    """One case's runs: those that are stored, and the file that new ones go to."""

    def __init__(self, name: str, options: argparse.Namespace) -> None:
        self.case, self._seeds = CASES[name], options.seeds
        self._theirs = replace(self.case, version=options.env_version)
        folder = PUBLISHED if options.publish else options.out / "totals"
        self.file = folder / f"{name}{'.afresh' * options.afresh}.jsonl"
        published = [] if options.afresh or options.publish else read(PUBLISHED / self.file.name)
        if not (own := read(self.file)) and (published[:1] or not options.no_training):
            append(self.file, published[0] if published else test_of(self.case))
            own = read(self.file)
        self.test, self.added = (own or [None])[0], {}
        if options.add:
            self.added = make_trainers(options.add, schedule_of(self._theirs, False).rounds[0][0])
            self._code = _code_behind(options.add)
        if taken := set(self.added) & set(METHODS):
            raise ValueError(f"{taken.pop()} is one of ours. Give it an option, or another name.")
        # An added trainer's runs are out of date once its code has changed.
        wanted = {None, *(self._code_of(method) for method in self.added)}
        runs = (run for run in [*published[1:], *own[1:]] if run.get("code") in wanted)
        self.runs = {tuple(run[key] for key in KEY): run for run in runs}

    def _code_of(self, method: str) -> str:
        content = f"{method} {self._theirs.version}".encode() + self._code
        return hashlib.sha256(content).hexdigest()[:16]

    def missing(self, budget: Budget) -> Iterator[tuple[dict, partial]]:
        """The start of each missing run's record, and the task that gives the rest."""
        ours = {} if self.match(budget) else {m: trainer_of(m, self.case) for m in METHODS}
        if (ours or self.added) and digest_of(self.case) != self.test["sha256"]:
            raise ValueError(
                f"The stored totals of {self.case.title} are on other paths than this version cuts "
                "from its data. Give --afresh and a new --out, to run all methods again."
            )
        for method, trainer in (ours | self.added).items():
            case = self._theirs if method in self.added else self.case
            seeds = seeds_of(trainer, case)
            code = {"code": self._code_of(method)} if method in self.added else {}
            for seed in seeds[: self._seeds]:
                for k in range(len(self.test["rounds"])):
                    if (key := (method, budget.name, k, seed)) not in self.runs:
                        record = dict(zip(KEY, key, strict=True), seeds=len(seeds), **code)
                        yield record, partial(_timed, method, trainer, case, budget, k, seed)

    def keep(self, run: dict) -> None:
        append(self.file, run)
        self.runs[tuple(run[key] for key in KEY)] = read(self.file)[-1]

    def match(self, budget: Budget) -> Match | None:
        runs = [
            run | {"seeds": min(run["seeds"], self._seeds)}
            for run in self.runs.values()
            if run["seed"] < self._seeds
        ]
        return self.test and Match.of(self.case, budget, self.test, runs)


def _code_behind(policies: str) -> bytes:
    """The files that `policies` names, and the modules that they have imported from beside them."""
    named = [part.split(",")[-1].strip() + ".py" for part in policies.split(".py:")[:-1]]
    files = {Path(name).resolve() for name in named}
    others = {ROOT / "sddpgym", ROOT / "benchmarks", Path(sys.prefix), Path(sys.base_prefix)}
    loaded = (vars(module).get("__file__") for module in list(sys.modules.values()) if module)
    folders = {file.parent for file in files}
    for file in (Path(each) for each in loaded if isinstance(each, str)):
        if file.is_file() and folders & set(file.parents) and not others & set(file.parents):
            files.add(file)
    return b"".join(file.read_bytes() for file in sorted(files))


def _timed(*arguments) -> dict:
    count_cpu_seconds()
    return train_and_play(*arguments)


def _numbered(k: int, task) -> tuple:
    return k, task()


def run_missing(wanted: list[tuple[Ledger, Budget]], jobs: int) -> int:
    """Returns how many runs failed."""
    due = [(ledger, *each) for ledger, budget in wanted for each in ledger.missing(budget)]
    if not due:
        return 0
    warm_up()
    calls = (delayed(_numbered)(k, packed(task)) for k, (*_, task) in enumerate(due))
    finished = Parallel(jobs, return_as="generator_unordered", batch_size=1)(calls)
    failed = 0
    for done, (k, result) in enumerate(finished, 1):
        ledger, record, _ = due[k]
        if isinstance(result, Failure):
            failed, outcome = failed + 1, f"failed with {result.message}"
        else:
            ledger.keep(record | result)
            outcome = f"{result['seconds']:.1f} s of training, {result['cpu_seconds']:.1f} s in all"
        where = f"{record['method']}, {record['budget']} budget, round {record['round']}"
        print(
            f"{done}/{len(due)} {ledger.case.title}, {where}, seed {record['seed']}: {outcome}",
            file=sys.stderr,
            flush=True,
        )
    return failed


def write(matches: list[Match], options: argparse.Namespace) -> None:
    page = PAGE if options.publish else options.out / "results.md"
    text = with_tables(PAGE.read_text("utf-8"), matches) if options.publish else tables(matches)
    page.write_text(text.rstrip() + "\n", "utf-8")
    pictures = {"results": results_picture.standings(matches)}
    if long := [match for match in matches if match.budget.long]:
        pictures["results-by-time"] = results_picture.curves(long)
    for name, picture in pictures.items():
        picture.savefig(page.with_name(f"{name}.svg"), metadata={"Date": None})
    print(*map(verdicts, matches), f"The tables and pictures are in {page.parent}.", sep="\n\n")


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", help=f"some of {', '.join(CASES)}; by default all")
    parser.add_argument("--budget", choices=BUDGETS, help="only this one")
    parser.add_argument(
        "--seeds", type=int, choices=range(1, SEEDS + 1), default=SEEDS, help="only the first few"
    )
    parser.add_argument("--add", metavar="POLICIES", help="as sddpgym compare's --policies")
    parser.add_argument(
        "--env-version",
        type=int,
        choices=(0, 1),
        default=1,
        help="for the added ones; by default 1",
    )
    parser.add_argument("--jobs", type=int, default=cpu_count(), help="by default one a core")
    parser.add_argument("--out", type=Path, default=ROOT / "results", help="for all that is new")
    parser.add_argument("--no-training", action="store_true", help="only what is complete")
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--afresh", action="store_true", help="do not use our stored totals")
    source.add_argument("--publish", action="store_true", help="write to them, and to the manual")
    options = parser.parse_args(arguments)
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()!r}. Choose from {', '.join(CASES)}.")
    if options.publish and options.add:
        parser.error("the manual has only the package's own methods. Leave out --publish.")
    if options.publish and options.seeds < SEEDS:
        parser.error("the manual has all the seeds. Leave out --publish or --seeds.")
    return options


def main(arguments: list[str] | None = None) -> None:
    options = parse(arguments)
    if options.add:
        check_trainers(options.add)
    ledgers = {name: Ledger(name, options) for name in options.cases or CASES}
    budgets = [BUDGETS[options.budget]] if options.budget else BUDGETS.values()
    wanted = [(each, b) for b in budgets for each in ledgers.values() if b in each.case.budgets]
    failed = 0 if options.no_training else run_missing(wanted, options.jobs)
    if options.publish:  # The manual has all that is complete, whatever was run just now.
        options.no_training = True
        every = [Ledger(name, options) for name in CASES]
        wanted = [(each, budget) for each in every for budget in each.case.budgets]
    order = list(CASES.values())
    matches = [match for ledger, budget in wanted if (match := ledger.match(budget))]
    if matches:
        write(sorted(matches, key=lambda match: order.index(match.case)), options)
    if failed or not matches:
        sys.exit(f"{failed} runs failed, and {len(wanted) - len(matches)} matches are incomplete.")


if __name__ == "__main__":
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    try:
        main()
    except ValueError as error:
        sys.exit(f"Error: {error}")
