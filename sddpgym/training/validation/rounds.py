"""Which paths are trained on, and which are held out."""

from dataclasses import dataclass, replace

import numpy as np

from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.model.arrays import Floats, whole_number
from sddpgym.model.trajectories import Trajectories
from sddpgym.model.unused import Default, warn_unused
from sddpgym.training.validation.intervals import overlap_of

# Random streams of their own: no trainer has seen these draws, and no tuning has seen the test's.
TEST, VALIDATION = 0xE7A1, 0x70E5
EPISODES = Default(200)


@dataclass(frozen=True)
class Schedule:
    """Rounds of training and testing. No path is held out twice."""

    rounds: list[tuple[ProblemEnv, Floats]]
    """Pairs of a training environment and the paths held out from it, oldest first."""
    note: str
    """A sentence on how they were made."""
    overlap: float = 1.0
    """How many held-out paths share a typical period."""
    source: Trajectories | None = None
    """The held-out paths with their places in time, where they are all of an observed source."""

    @property
    def paths(self) -> Floats:
        return np.concatenate([paths for _, paths in self.rounds])


def warn_unless_drawn(env: ProblemEnv, **options: int | None) -> None:
    """Warns of `options` for drawing paths, where those of `env` are observed."""
    if isinstance(env.source, Trajectories):
        reason = "it is for drawing paths from a law or a simulator, and these paths are observed"
        warn_unused(reason, **options)


def whole(env: ProblemEnv, seed: int, episodes: int, stream: int = TEST) -> Schedule:
    """One round on all the observed paths, or on fresh draws from a law or a simulator."""
    source = env.source
    seed, episodes = whole_number(seed, "seed", least=0), whole_number(episodes, "episodes")
    if isinstance(source, Trajectories):
        note = f"Played on {len(source)} trajectories."
        return Schedule([(env, source.values)], note, overlap_of(source), source)
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream,)))
    paths = env.draw(rng, episodes)
    kind = type(source).__name__
    note = f"Played on {episodes} trajectories drawn from the {kind} with seed {seed}."
    return Schedule([(env, paths)], note)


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
    source = env.source
    if folds is not None and walk_forward is not None:
        raise ValueError("Give folds or walk_forward, not both: each divides the paths its way.")
    if not isinstance(source, Trajectories):
        if folds is not None or walk_forward is not None:
            raise ValueError(
                f"Folds and windows divide observed paths, and a {type(source).__name__} has "
                "none. Leave them out: fresh trajectories are drawn instead."
            )
        return whole(env, seed, episodes, stream)
    if folds is not None:
        pairs = source.folds(folds)
        note = f"Each of {len(source)} trajectories was held out once, in {folds} blocks of time."
    elif walk_forward is not None:
        pairs = _windows(source, walk_forward)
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
    return Schedule(rounds, note, overlap_of(held_out))


def _windows(source: Trajectories, count: int) -> list[tuple[Trajectories, Trajectories]]:
    """Cuts time into count + 1 blocks. Each but the first is tested after training on its past."""
    if whole_number(count, "walk_forward") >= len(source):
        raise ValueError(
            f"{len(source)} paths cannot make {count} windows and a first block to train on. Use "
            "fewer windows."
        )
    blocks = np.array_split(np.arange(len(source)), count + 1)[1:]
    return [source._take(slice(block[-1] + 1)).split(test=len(block)) for block in blocks]
