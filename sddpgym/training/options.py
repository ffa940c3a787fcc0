"""The options that all cut trainers share, and the one table of what does not go together."""

from dataclasses import dataclass, fields
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from sddpgym.model import number, whole_number
from sddpgym.model.compiled import places
from sddpgym.model.errors import Default
from sddpgym.risk import Expectation
from sddpgym.sddp.contracts import CutGenerator, ForwardPass, Part
from sddpgym.sddp.graph import PolicyGraph
from sddpgym.solver import Engine
from sddpgym.solver.engines import check_engine
from sddpgym.uncertainty.continuous import SAMPLE_INSTEAD

SearchName = Literal["sample", "quasi", "gap", "nonsequential", "explore"]
IntegerFamily = Literal["strengthened", "lagrangian", "optimality", "reverse-norm", "augmented"]
Family = Literal["auto", "benders", "partition", "exact", IntegerFamily]
SAMPLES = Default(100)


@dataclass(frozen=True, kw_only=True)
class Options:
    """How cuts are made. Only `samples` and the last two change the model that is trained.

    Args:
        solver: `"auto"` for the compiled kernel with HiGHS behind it, or `"highs"` for HiGHS alone.
        samples: How many paths to draw from a `Simulator`.
        search: The forward pass: along `"sample"` or `"quasi"` (quasi-random) paths, by the largest
            `"gap"` (Seq-DDP), `"nonsequential"` (NDDP), to `"explore"`, or your own `ForwardPass`.
        passes: How many paths an iteration samples. Threads share their solves.
        proximal: The pull of the last trial state on the next, as a share of the cuts' slopes.
        cuts: Their family, or your own `CutGenerator`. `"auto"` picks one that converges. For
            integer decisions there are `"benders"`, `"strengthened"`, `"lagrangian"`,
            `"optimality"`, `"reverse-norm"` and `"augmented"`; for continuous distributions and
            large samples `"partition"`; and for uniform ones `"exact"`.
        multicut: Whether stages are solved against each next realisation's own cuts.
        tolerance: By how much a solve may underrate its future, in the objective's units.
        recourse: What keeps the policy out of states with no feasible move: a `"penalty"`
            (Lipschitz regularisation), or feasibility `"cuts"`.
        lipschitz: A limit on the cost-to-go's slope in any entry of the state. It is the first
            penalty, and is raised if it proves too low. By default it is derived where needed.
        written_out: With commitments, how many of the next stage's realisations a subproblem holds.
        representatives: With commitments, how many of a stage's realisations get cuts of their own.
    """

    solver: Engine = "auto"
    samples: int = SAMPLES
    search: SearchName | ForwardPass = "sample"
    passes: int = 1
    proximal: float = 0.0
    cuts: Family | CutGenerator = "auto"
    multicut: bool = False
    tolerance: float = 0.0
    recourse: Literal["penalty", "cuts"] = "penalty"
    lipschitz: float | None = None
    written_out: int | None = None
    representatives: int | None = None

    def __post_init__(self) -> None:
        check_engine(self.solver)
        if not is_part(self.search, "search", ForwardPass, "trials"):
            one_of("search", self.search, get_args(SearchName))
        if not is_part(self.cuts, "cuts", CutGenerator, "cuts"):
            one_of("cuts", self.cuts, get_args(Family))
        one_of("recourse", self.recourse, ("penalty", "cuts"))
        one_of("multicut", self.multicut, (False, True))
        number(self.tolerance, "tolerance")
        number(self.proximal, "proximal")
        if self.lipschitz is not None:
            number(self.lipschitz, "lipschitz", positive=True)
        whole_number(self.samples, "samples")
        whole_number(self.passes, "passes")
        for name in ("written_out", "representatives"):
            if getattr(self, name) is not None:
                whole_number(getattr(self, name), name)
        refuse_conflicts(self, None)


def is_part(given: Any, option: str, contract: type, method: str) -> bool:
    """Whether an option holds a part of the user's own. One that cannot work is refused."""
    if isinstance(given, type):
        raise ValueError(
            f"{option} takes an instance of a subclass of sddpgym.extend.{contract.__name__}, not "
            f"the class itself. Write {option}={given.__name__}()."
        )
    if isinstance(given, contract) and getattr(type(given), method) is getattr(contract, method):
        raise ValueError(f"{type(given).__name__} does nothing yet. Give it a method {method}.")
    if not isinstance(given, contract) and hasattr(given, method):
        raise ValueError(
            f"{type(given).__name__} must be a subclass of sddpgym.extend.{contract.__name__}."
        )
    if callable(given) and not isinstance(given, contract):
        raise ValueError(
            f"{option} takes no function. Make it the method {method} of a subclass of "
            f"sddpgym.extend.{contract.__name__}, and pass an instance."
        )
    if isinstance(given, Part):
        kind = type(given)
        if (kind.snapshot is Part.snapshot) != (kind.restore is Part.restore):
            raise ValueError(
                f"{kind.__name__} has only one of snapshot and restore. Write both, or neither to "
                "have a checkpoint keep its attributes."
            )
    return isinstance(given, contract)


def one_of(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if not isinstance(value, str | bool) or value not in choices:
        listed = ", ".join(map(repr, choices[:-1]))
        raise ValueError(f"{name} must be {listed} or {choices[-1]!r}, not {value!r}.")


COMMITMENTS = "a problem with commitments, or with a lagged cost or coefficient"
NO_COMMITMENTS = "a problem without commitments"
INTEGERS, NO_INTEGERS = "a problem with integer decisions", "a problem without integer decisions"
CONTINUOUS, FINITE = "a continuous distribution", "anything but SDDP on sddpgym.Distributions"
DEPENDENT, RISKY = "stages that depend on each other", "a risk"
UNCERTAIN_COSTS = "a sample of uncertain costs or coefficients of decisions"
CYCLE = "a cyclic problem"
IMPOSSIBLE = "a chain with transitions of probability 0"
UNSAMPLED = "a forward pass other than 'sample' and 'quasi'"
PARTITION, GAPS = "cuts='partition'", ("search='gap'", "search='nonsequential'")


class Conflict(NamedTuple):
    """In a situation, some options or other situations are refused, for a reason."""

    situation: str
    refused: tuple[str, ...]
    reason: str
    remedy: str = "Leave it out."


CONFLICTS = (
    Conflict(UNSAMPLED, ("passes", "proximal"), "it chooses its own states"),
    Conflict(
        COMMITMENTS,
        (INTEGERS,),
        "the duals of a two-stage integer program give no valid cut",
        "Declare the commitments with s.state.",
    ),
    Conflict(
        CONTINUOUS,
        (RISKY, INTEGERS, COMMITMENTS),
        "its bounds hold only for the mean of convex stages",
        SAMPLE_INSTEAD,
    ),
    Conflict(
        COMMITMENTS,
        (PARTITION, "multicut", "proximal", "recourse", *GAPS),
        "that needs a subproblem for each realisation, and here they share one",
    ),
    Conflict(CYCLE, (*GAPS, "search='explore'"), "its passes end at a last stage"),
    Conflict(NO_COMMITMENTS, ("written_out", "representatives"), "nothing is thinned"),
    Conflict(INTEGERS, (PARTITION, "recourse"), "it needs convex stages"),
    Conflict(
        NO_INTEGERS,
        tuple(f"cuts={family!r}" for family in get_args(IntegerFamily)),
        "Benders cuts are tight there",
    ),
    Conflict(
        CONTINUOUS,
        ("cuts='benders'", "multicut", "search='explore'", *GAPS),
        "it needs realisations that stay the same, for both bounds",
    ),
    Conflict(FINITE, ("cuts='exact'",), "it integrates over uniform distributions"),
    *(
        Conflict(situation, (PARTITION,), "a group's mean would not bound its members")
        for situation in (DEPENDENT, RISKY, UNCERTAIN_COSTS)
    ),
    Conflict(PARTITION, ("multicut",), "a group has one cut for all its members"),
    Conflict(
        IMPOSSIBLE,
        ("recourse",),
        "it would hold every state to realisations that cannot follow it",
    ),
)


def refuse_conflicts(options: Options, graph: PolicyGraph | None) -> None:
    """Raises for the first conflict that holds. Without a graph, only the options are known."""
    holding = {situation: situation for situation, holds in _situations(graph).items() if holds}
    if options.search not in ("sample", "quasi"):
        holding[UNSAMPLED] = UNSAMPLED
    for option in fields(Options):
        if (value := getattr(options, option.name)) != option.default:
            spelt = f"{option.name}={value!r}"
            holding |= {option.name: spelt, spelt: spelt}
    for situation, refused, reason, remedy in CONFLICTS:
        for each in filter(holding.__contains__, refused if situation in holding else ()):
            said = f"{each.capitalize()} cannot go with"
            said = f"{holding[each]} does not apply to" if "=" in holding[each] else said
            raise ValueError(f"{said} {situation}: {reason}. {remedy}")


def has_impossible_transitions(graph: PolicyGraph) -> bool:
    chained = (weights for weights in graph.lattice.weights if len(weights) > 1)
    return not graph.is_estimated and not all(map(np.all, chained))


def _situations(graph: PolicyGraph | None) -> dict[str, bool]:
    if graph is None:
        return {}
    problem, finite = graph.problem, graph.bracket is None
    later = problem.stages[not problem.cyclic :]
    multiplied = any((p.costs | p.coefficients).any() for p in map(places, later))
    return {
        COMMITMENTS: problem.needs_two_stages,
        NO_COMMITMENTS: not problem.needs_two_stages,
        INTEGERS: problem.has_integers,
        NO_INTEGERS: not problem.has_integers,
        CYCLE: problem.cyclic,
        CONTINUOUS: not finite,
        FINITE: finite,
        DEPENDENT: graph.is_estimated or any(len(each) > 1 for each in graph.lattice.weights),
        RISKY: not isinstance(graph.risk, Expectation),
        UNCERTAIN_COSTS: finite and multiplied,
        IMPOSSIBLE: has_impossible_transitions(graph),
    }
