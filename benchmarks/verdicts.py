"""How often a verdict makes a false claim, and how often it sees a true lead, in simulated matches.

`tests/matches.py` draws the matches. Each cell is kept as it comes, so a run that is stopped goes
on where it was.
"""

import itertools
import json
import sys
import zlib
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from measure import option_parser, print_header, print_row

from sddpgym.evaluation.leads import lead_intervals
from sddpgym.evaluation.ranking import Ranking
from sddpgym.training.validation.intervals import Dependence

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests import matches

SIZES = list(itertools.product((28, 82, 400), (2, 12)))
TARGET = 0.07
# Each policy's own noise, the prices' swings, and the luck of three seeds.
LEADS = {
    "Wins 99.6% of the paths": (0.04, 0.1, None),
    "Wins 95% of the paths": (0.065, 0.3, None),
    "The same, 3 seeds without luck": (0.065, 0.3, 0.0),
    "The same, luck of 0.5%": (0.065, 0.3, 0.005),
    "The same, luck of 2%": (0.065, 0.3, 0.02),
}


def among_equals(trials, seed, kind, luck, paths, policies):
    """Any clear lead is false, and so is the best one's lead "as trained" if it had no better luck.

    The intervals alone are much quicker than a ranking.
    """
    rng, dependence = np.random.default_rng(seed), Dependence(matches.overlap_in(kind, paths))
    false = 0
    for _ in range(trials):
        equal = np.ones(policies)
        named, drawn = matches.match_and_luck(rng, kind, paths, equal, matches.LUCKS[luck])
        costs = np.array(list(named.values()))
        order = costs.mean(axis=(1, 2)).argsort()
        leads = lead_intervals(costs[order], dependence)
        as_trained = leads["low_but_for_luck"][: policies - 1] > 0
        false += (leads["low"] > 0).any() or (drawn[order[1:]] <= drawn[order[0]])[as_trained].any()
    return false / trials


def at_the_margin(trials, seed, kind, paths, policies):
    """Half the policies are just beyond a margin that is wide enough for the paths to reach."""
    margin = 1 / np.sqrt(paths)
    means = np.repeat([1 + 1.001 * margin, 1], policies // 2)
    found = matches.rankings(trials, kind, paths, means, margin=margin, seed=seed)
    return np.mean([matches.has_false_claim(each, means) for each in found])


def leads_seen(trials, seed, case):
    rng = np.random.default_rng(seed)
    found = (
        Ranking.of(matches.steady_lead(rng, *LEADS[case]), Dependence()) for _ in range(trials)
    )
    seen = np.array([each.leads["clear"] & (each.best == "0") for each in found])
    return seen.all(axis=1).mean(), seen.mean()


def with_folds(trials, seed, paths, folds):
    rng = np.random.default_rng(seed)
    drawn = [matches.learners(rng, paths, folds) for _ in range(trials)]
    return [
        np.mean([Ranking.of(costs, dependence).pairs["clear"].any() for costs in drawn])
        for dependence in (Dependence(), Dependence(folds=folds))
    ]


def settled(trials, seed, lead):
    """Of the matches on 28 paths that are undecided, the share that the paths asked for decide."""
    means, decided = [1, 1 + lead], []
    for k, first in enumerate(matches.rankings(trials, "normal", 28, means, seed=seed)):
        if np.isfinite(needed := first.standings["paths_needed"].iloc[1]):
            (again,) = matches.rankings(1, "normal", int(needed), means, seed=[seed, k])
            decided.append(not again.named("undecided"))
    return np.mean(decided) if decided else np.nan


def cells():
    for kind, luck, size in itertools.product(matches.NOISES, matches.LUCKS, SIZES):
        yield among_equals, kind, luck, *size
    for kind, size in itertools.product(matches.NOISES, SIZES):
        yield at_the_margin, kind, *size
    yield from ((leads_seen, case) for case in LEADS)
    yield from ((with_folds, *size) for size in itertools.product((28, 82), (2, 4, 10)))
    yield from ((settled, lead) for lead in (0, 0.01, 0.02, 0.04))


def key_of(trials, function, *arguments):
    return json.dumps([trials, function.__name__, *arguments])


def measured(job):
    trials, function, *arguments = job
    return function(trials, zlib.adler32(key_of(*job).encode()), *arguments)


def flagged(rate):
    return f"**{rate:.1%}**" if rate > TARGET else f"{rate:.1%}"


def report(result):
    sizes = [f"{paths} paths, {policies} policies" for paths, policies in SIZES]
    print_header("False claims among equals", "Seeds", *sizes)
    for case in itertools.product(matches.NOISES, matches.LUCKS):
        print_row(*case, *(flagged(result(among_equals, *case, *size)) for size in SIZES))
    print_header("False claims at the margin", *sizes)
    for kind in matches.NOISES:
        print_row(kind, *(flagged(result(at_the_margin, kind, *size)) for size in SIZES))
    print_header("A lead of 15%", "Clear over all 11", "Leads that are clear")
    for case in LEADS:
        print_row(case, *(f"{share:.1%}" for share in result(leads_seen, case)))
    print_header("Paths", "Folds", "False claims if taken as independent", "False claims")
    for size in itertools.product((28, 82), (2, 4, 10)):
        print_row(*size, *map(flagged, result(with_folds, *size)))
    print_header("True lead", "Settled by the paths asked for")
    for lead in (0, 0.01, 0.02, 0.04):
        print_row(f"{lead:.0%}", f"{result(settled, lead):.0%}")


def main() -> None:
    parser = option_parser(__doc__)
    parser.add_argument("--trials", type=int, default=1000, help="matches in each cell")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path("results/verdicts.jsonl"))
    options = parser.parse_args()
    trials = 1 if options.quick else options.trials
    options.out.parent.mkdir(parents=True, exist_ok=True)
    with options.out.open("a+") as kept, ProcessPoolExecutor(options.jobs) as pool:
        kept.seek(0)
        done = dict(map(json.loads, kept))
        jobs = [(trials, *cell) for cell in cells() if key_of(trials, *cell) not in done]
        for job, value in zip(jobs, pool.map(measured, jobs), strict=True):
            done[key_of(*job)] = value
            print(json.dumps([key_of(*job), value]), file=kept, flush=True)
    report(lambda *cell: done[key_of(trials, *cell)])


if __name__ == "__main__":
    main()
