"""Splitting paths into training and test rounds, and running any trainer under the same limits."""

import copy
import inspect
from collections.abc import Collection
from dataclasses import asdict, dataclass, is_dataclass, replace
from typing import Any

import numpy as np

from sddpgym.budget import INTERRUPTED
from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.model import Floats, number, warn_unused, whole_number
from sddpgym.model.errors import Default
from sddpgym.training.baselines import RuleTrainer
from sddpgym.training.validation.intervals import Dependence
from sddpgym.uncertainty import Trajectories
from sddpgym.uncertainty.sources import overlap_of

# Separate random streams, so that test and validation draws are new to training and to each other.
TEST, VALIDATION = 0xE7A1, 0x70E5
EPISODES = Default(200)
# The methods that mark torch's networks and optimisers, and stable-baselines3's agents.
HOLDS_WEIGHTS = ("state_dict", "get_parameters")


@dataclass(frozen=True)
class Schedule:
    """Rounds of training and testing. No path is held out twice."""

    rounds: list[tuple[ProblemEnv, Floats]]
    """Pairs of a training environment and the paths held out from it, oldest first."""
    note: str
    """A sentence on how they were made."""
    dependence: Dependence
    source: Trajectories | None = None
    """The held-out paths with their places in time, where they are all of an observed source."""

    @property
    def paths(self) -> Floats:
        return np.concatenate([paths for _, paths in self.rounds])


def unbroken(schedule: Schedule) -> Schedule:
    """The same rounds as a backtest, in which even drawn paths depend on each other."""
    if schedule.dependence.overlap > 1:
        raise ValueError(
            "A backtest plays one path after another, but these overlap in time. Leave out stride."
        )
    runs = "one unbroken run" + " in each round" * (len(schedule.rounds) > 1)
    note = (
        f"{schedule.note} They are the cycles of {runs}, with the state carried over. Totals are "
        "not discounted, and the last includes what the state that was left costs later."
    )
    return replace(schedule, note=note, dependence=replace(schedule.dependence, drawn=False))


def warn_unless_drawn(env: ProblemEnv, **options: int | None) -> None:
    """Warns of `options` for drawing paths, where those of `env` are observed."""
    if env.source.observed:
        reason = "it is for drawing from a distribution or a simulator, and the paths are observed"
        warn_unused(reason, **options)


def whole(env: ProblemEnv, seed: int, episodes: int, stream: int = TEST) -> Schedule:
    """One round on all the observed paths, or on fresh draws from a distribution or a simulator."""
    source = env.source
    seed, episodes = whole_number(seed, "seed", least=0), whole_number(episodes, "episodes")
    if observed := source.observed:
        note = f"Played on {_trajectories(len(observed))}."
        return Schedule([(env, observed.values)], note, Dependence(overlap_of(observed)), observed)
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream,)))
    paths = env.draw_runs(rng, 1, episodes)[0] if env.problem.cyclic else env.draw(rng, episodes)
    kind = type(source).__name__
    note = f"Played on {_trajectories(episodes)} drawn from the {kind} with seed {seed}."
    return Schedule([(env, paths)], note, Dependence(drawn=not env.problem.cyclic))


def _trajectories(count: int) -> str:
    return "1 trajectory" if count == 1 else f"{count:,} trajectories"


def apart(
    env: ProblemEnv, test: ProblemEnv, seed: int, episodes: int
) -> tuple[Schedule, list[str]]:
    """One round of training on all of `env` and testing on the source of `test`, and cautions."""
    same = env._naming.match(test._naming) or test.observation_names == env.observation_names
    if not same or test.problem.horizon != env.problem.horizon:
        raise ValueError(
            f"The test environment has {test.problem}, but the training one has {env.problem}. "
            "Make both with the same arguments, apart from the data."
        )
    testing, cautions = env._on_data_of(test, "Each policy")
    held_out = whole(testing, seed, episodes)
    return replace(held_out, rounds=[(env, held_out.paths)]), cautions


def divided(
    env: ProblemEnv,
    folds: int | None,
    walk_forward: int | None,
    seed: int,
    episodes: int,
    stream: int = TEST,
) -> Schedule:
    """Holds out the last third, each fold, or each window after the first."""
    if folds is not None and walk_forward is not None:
        raise ValueError("Give folds or walk_forward, not both: each divides the paths its way.")
    if (source := env.source.observed) is None:
        if folds is not None or walk_forward is not None:
            raise ValueError(
                f"Folds and windows divide observed paths, and a {type(env.source).__name__} "
                "has none. Leave them out: fresh trajectories are drawn instead."
            )
        return whole(env, seed, episodes, stream)
    if folds is not None:
        pairs = source.folds(folds)
        note = f"Each of {len(source)} trajectories was held out once, in {folds} blocks of time."
    elif walk_forward is not None:
        pairs = windows(source, walk_forward)
        note = (
            f"Walked forward through the last {sum(len(test) for _, test in pairs)} of "
            f"{len(source)} trajectories in {walk_forward} windows, training each time on all "
            "that came before."
        )
    else:
        pairs = [source.split()]
        note = "Trained on the first {} trajectories, played on the last {}.".format(
            *map(len, pairs[0])
        )
    held_out = source._take(slice(-sum(len(test) for _, test in pairs), None))
    rounds = [(env.with_source(train), test.values) for train, test in pairs]
    return Schedule(rounds, note, Dependence(overlap_of(held_out), folds=folds))


def windows(source: Trajectories, count: int) -> list[tuple[Trajectories, Trajectories]]:
    """Cuts time into count + 1 blocks. Each but the first is tested after training on its past."""
    if whole_number(count, "walk_forward") >= len(source):
        raise ValueError(
            f"{len(source)} paths cannot make {count} windows and a first block to train on. Use "
            "fewer windows."
        )
    blocks = np.array_split(np.arange(len(source)), count + 1)[1:]
    return [source._take(slice(block[-1] + 1)).split(test=len(block)) for block in blocks]


@dataclass(frozen=True)
class Allowance:
    """What each training gets: one thread, and those of these limits that its trainer knows."""

    seconds: float | None = None
    iterations: int | None = None
    steps: int | None = None

    def __post_init__(self) -> None:
        if self.seconds is not None:
            number(self.seconds, "seconds", positive=True)
        for name in ("iterations", "steps"):
            if getattr(self, name) is not None:
                whole_number(getattr(self, name), name)

    def warn_unless_taken(self, trainers: Collection[Any]) -> None:
        """Warns of each limit that none of `trainers` knows."""
        idle = {k: v for k, v in vars(self).items() if not any(takes(t, k) for t in trainers)}
        warn_unused("no trainer here takes that limit", **idle)

    def train(
        self, trainer: Any, env: ProblemEnv, seed: int, progress: bool | None, stop: Any = None
    ) -> Any:
        offered = {**asdict(self), "seed": seed, "threads": 1, "progress": progress, "stop": stop}
        options = {k: v for k, v in offered.items() if v is not None and takes(trainer, k)}
        if is_ours(trainer) and is_dataclass(type(trainer)):
            # Making a trainer loads what it needs. On a worker, that must not count as training.
            trainer = replace(trainer)
        elif not is_ours(trainer):
            _check_limits(trainer, [name for name in asdict(self) if name not in options])
            trainer = _unlearned(trainer)
        policy = trainer.train(env, **options)
        if settings_of(policy).get("stopped_by") == INTERRUPTED:
            # A policy cut short would make the comparison unfair.
            raise KeyboardInterrupt
        return policy


def _check_limits(trainer: Any, lacking: list[str]) -> None:
    for name, parameter in inspect.signature(trainer.train).parameters.items():
        if name in lacking and parameter.default is parameter.empty:
            raise ValueError(f"Its train needs {name}. Give that limit, or give it a default.")


def _unlearned(trainer: Any) -> Any:
    """A copy, if `trainer` holds weights. They would carry one fold's paths into another's test."""
    if hasattr(trainer, "predict"):
        return copy.deepcopy(trainer)
    weights = {
        name: value
        for name, value in getattr(trainer, "__dict__", {}).items()
        if isinstance(value, np.ndarray) or any(hasattr(value, each) for each in HOLDS_WEIGHTS)
    }
    if weights:
        trainer = copy.copy(trainer)
        vars(trainer).update(copy.deepcopy(weights))
    return trainer


def is_ours(trainer: Any) -> bool:
    return type(trainer).__module__.startswith("sddpgym.")


def ignores_seed(trainer: Any, env: ProblemEnv) -> bool:
    """Whether `trainer` is known to make the same policy of `env` with every seed."""
    if is_ours(trainer) and isinstance(trainer, RuleTrainer):
        # A rule uses its seed only to draw paths where there are none.
        return env.source.observed is not None or not trainer.learns
    return getattr(trainer, "ignores_seed", None) is True


def takes(trainer: Any, option: str) -> bool:
    parameters = inspect.signature(trainer.train).parameters
    return option in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


def settings_of(policy: Any) -> dict[str, Any]:
    """A policy's `settings`. A foreign policy may have none, or mean something else by the name."""
    settings = getattr(policy, "settings", None)
    return settings if isinstance(settings, dict) else {}


def check_trainer(trainer: Any, name: str) -> None:
    if isinstance(trainer, type):
        remedy = f"It is a class: make one, as in {trainer.__name__}()."
    elif hasattr(trainer, "predict") and not _trains_on_an_env(trainer):
        remedy = "Trained policies, which have predict, go to sddpgym.evaluate."
    elif not hasattr(trainer, "train"):
        remedy = "It needs a train(env) that returns a policy. Policies go to sddpgym.evaluate."
    else:
        return
    raise ValueError(f"{name} is not a trainer such as sddpgym.SDDP(). {remedy}")


def _trains_on_an_env(agent: Any) -> bool:
    """A network's or a stable-baselines3 agent's `train` is another thing."""
    names = inspect.signature(agent.train).parameters if hasattr(agent, "train") else {}
    return "env" in next(iter(names), "")
