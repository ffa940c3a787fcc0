"""The options that all cut trainers share."""

from dataclasses import dataclass
from typing import Any, Literal, get_args

from sddpgym.model import number, whole_number
from sddpgym.model.errors import Default
from sddpgym.solver import Engine
from sddpgym.solver.engines import check_engine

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
        search: Where cuts are made: along `"sample"` or `"quasi"` (quasi-random) paths, by the
            largest `"gap"` (Seq-DDP), `"nonsequential"` (NDDP), or to `"explore"`.
        passes: How many paths an iteration samples. Threads share their solves.
        proximal: The pull of the last trial state on the next, as a share of the cuts' slopes.
        cuts: Their family. `"auto"` picks one that converges. For integer decisions there are
            `"benders"`, `"strengthened"`, `"lagrangian"`, `"optimality"`, `"reverse-norm"` and
            `"augmented"`; for continuous laws and large samples `"partition"`; and for uniform
            laws `"exact"`.
        multicut: Whether stages are solved against each next node's own cuts.
        tolerance: By how much a solve may underrate its future, in the objective's units.
        recourse: What keeps the policy out of states with no feasible move: a `"penalty"`
            (Lipschitz regularisation), or feasibility `"cuts"`.
        lipschitz: A limit on the cost-to-go's slope in any entry of the state. It is the first
            penalty, and is raised if it proves too low. By default it is derived where needed.
        written_out: With commitments, how many of the next stage's outcomes a stage holds.
        representatives: With commitments, how many of a stage's nodes get cuts of their own.
    """

    solver: Engine = "auto"
    samples: int = SAMPLES
    search: SearchName = "sample"
    passes: int = 1
    proximal: float = 0.0
    cuts: Family = "auto"
    multicut: bool = False
    tolerance: float = 0.0
    recourse: Literal["penalty", "cuts"] = "penalty"
    lipschitz: float | None = None
    written_out: int | None = None
    representatives: int | None = None

    def __post_init__(self) -> None:
        check_engine(self.solver)
        _one_of("search", self.search, get_args(SearchName))
        _one_of("cuts", self.cuts, get_args(Family))
        _one_of("recourse", self.recourse, ("penalty", "cuts"))
        _one_of("multicut", self.multicut, (False, True))
        number(self.tolerance, "tolerance")
        number(self.proximal, "proximal")
        if self.lipschitz is not None:
            number(self.lipschitz, "lipschitz", positive=True)
        whole_number(self.samples, "samples")
        whole_number(self.passes, "passes")
        for name in ("written_out", "representatives"):
            if getattr(self, name) is not None:
                whole_number(getattr(self, name), name)
        if not self._samples_paths:
            self._refuse(f"search={self.search!r}, which follows one path", "passes", "proximal")

    @property
    def _samples_paths(self) -> bool:
        return self.search in ("sample", "quasi")

    def _refuse(self, why: str, *names: str) -> None:
        """Refuses the named options unless they are at their defaults."""
        for name in names:
            if (value := getattr(self, name)) != getattr(Options, name):
                raise ValueError(f"{name}={value!r} does not apply to {why}. Leave it out.")


def _one_of(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if not isinstance(value, str | bool) or value not in choices:
        listed = ", ".join(map(repr, choices[:-1]))
        raise ValueError(f"{name} must be {listed} or {choices[-1]!r}, not {value!r}.")
