"""A policy's course from any state and stage, as one table."""

import warnings
from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from sddpgym.envs.episodes import Episodes, Step
from sddpgym.envs.problem_env import ProblemEnv, unwrap
from sddpgym.model import Floats, Layout, as_finite, whole_number
from sddpgym.model.elastic import within_bounds
from sddpgym.policies.base import BasePolicy
from sddpgym.policies.cut_policy import CutPolicy
from sddpgym.policies.rollout import Playable, check_playable, player
from sddpgym.uncertainty import Source, Trajectories
from sddpgym.uncertainty.calendar import is_date

DRAWN = 100
COLUMNS = ["path", "step", "stage", "kind", "name", "entry", "value"]


def simulate(
    policy: Playable,
    env: Any,
    *,
    state: Any = None,
    stage: Any = 0,
    paths: Any = None,
    steps: int | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Plays any policy in the environment, and returns all that happened, one number a row.

    The columns are `path`, `step` (from 0), `stage`, `kind`, `name`, `entry` and `value`. A `kind`
    is `"state"` (at the step's start), `"uncertain"`, `"decision"` (end states, controls and
    variables), `"objective"` (by part, undiscounted), `"violation"`, or for a cut policy `"dual"`.

    Args:
        state: Where every path starts, as for `decide`. By default the initial state.
        stage: The first stage, or its date if the policy knows its calendar.
        paths: An array (paths, steps, values) that begins with that stage, another source, or how
            many to draw from the environment's. By default each observed path once, or 100 drawn.
        steps: How many stages to play. By default all of an array, and otherwise up to the last
            stage or, in a cyclic problem, as many as an episode has.
        seed: For drawing paths.
    """
    env = unwrap(env)
    check_playable(policy, "policy")
    if isinstance(paths, Source) and not paths.observed:
        env, paths = env.with_source(paths), None
    if is_date(stage) and isinstance(policy, BasePolicy):
        stage = policy.stage_on(stage)
    problem = env.dynamics.problem
    problem.check_stage(stage)
    start = problem.initial if state is None else problem.states.pack(state, "state")
    start, outside = within_bounds(problem, env.dynamics.sizes, stage, start)
    if outside:
        raise ValueError(f"{outside} Start from a state within them.")
    paths = _paths(
        env, stage, paths, steps, np.random.default_rng(whole_number(seed, "seed", least=0))
    )

    # A foreign policy may keep state of its own, so it sees one whole path after another.
    numbers = np.arange(len(paths))
    batches = [numbers] if isinstance(policy, BasePolicy) else numbers[:, None]
    frames = [
        frame for batch in batches for frame in _played(policy, env, start, stage, paths, batch)
    ]
    table = pd.concat(frames, ignore_index=True)[COLUMNS]
    if len(broken := table.query("kind == 'violation' and value > 0")):
        warnings.warn(
            f"{broken['path'].nunique()} of {len(paths)} paths met a stage with no feasible move, "
            f"and broke constraints there, first at step {broken['step'].min()}. The rows of the "
            "kind 'violation' say by how much. Those of the objective hold no penalty for it.",
            stacklevel=2,
        )
    return table.sort_values(["path", "step"], kind="stable", ignore_index=True)


def _paths(
    env: ProblemEnv, stage: int, given: Any, steps: int | None, rng: np.random.Generator
) -> Floats:
    problem, observed = env.problem, env.source.observed
    if given is None or isinstance(given, Integral):
        usual = env.cycles * problem.horizon - stage * (not problem.cyclic)
        steps = whole_number(usual if steps is None else steps, "steps")
        cycles = -(-(stage + steps) // problem.horizon)
        if given is None and observed:
            runs = observed.runs_from(np.arange(len(observed)), cycles)
        else:
            runs = env.draw_runs(
                rng, whole_number(given or DRAWN * (given is None), "paths"), cycles
            )
        given = runs.reshape(len(runs), cycles * problem.horizon, -1)[:, stage:]
    elif isinstance(given, Trajectories):
        given = env.with_source(given).source.by_stage()[stage:]
        given = np.stack(given, axis=1)
    paths = as_finite(given, "paths")
    if paths.ndim != 3 or paths.shape[2] != problem.uncertain.size or 0 in paths.shape[:2]:
        raise ValueError(
            f"paths has the shape {paths.shape}. Give (paths, steps, {problem.uncertain.size}), "
            "beginning with the first stage's values, or the number of paths to draw."
        )
    steps = whole_number(paths.shape[1] if steps is None else steps, "steps")
    most = paths.shape[1] if problem.cyclic else min(paths.shape[1], problem.horizon - stage)
    if steps > most:
        raise ValueError(f"From stage {stage} only {most} steps can be played. Give steps={most}.")
    for k in range(steps):
        compiled = problem.stages[problem.after(stage, k)]
        beyond = (paths[:, k] < compiled.uncertain_lower) | (paths[:, k] > compiled.uncertain_upper)
        for row, entry in np.argwhere(beyond):
            raise ValueError(
                f"Path {row} has {problem.uncertain.titles[entry]} = {paths[row, k, entry]:g} at "
                f"step {k}, outside its declared bounds [{compiled.uncertain_lower[entry]:g}, "
                f"{compiled.uncertain_upper[entry]:g}]. Correct it, or widen the bounds."
            )
    return paths[:, :steps]


def _played(
    policy: Playable, env: ProblemEnv, start: Floats, stage: int, paths: Floats, batch: Any
) -> Iterator[pd.DataFrame]:
    noting = policy._noting_duals() if isinstance(policy, CutPolicy) else None
    predict, episodes, memory = player(noting or policy, env.dynamics), Episodes(env.dynamics), None
    starts = np.tile(start, (len(batch), 1))
    observations = episodes.start(paths[batch], starts, stage, paths.shape[1])
    for k in range(episodes.length):
        actions, memory = predict(observations, memory, np.full(len(batch), k == 0), True)
        step = episodes.step(actions)
        observations, kinds = step.observations, _figures(env, step)
        if noting is not None and noting._noted:
            duals = [np.empty((len(batch), 0)), *noting._noted.pop().values()]
            kinds["dual"] = noting.problem.stages[step.t].duals, np.hstack(duals)
        labels = [
            (kind, name, entry)
            for kind, (layout, _) in kinds.items()
            for name in layout.sizes
            for entry in layout.entries_of(name)
        ]
        values = np.hstack([values for _, values in kinds.values()])
        frame = pd.DataFrame(labels * len(batch), columns=["kind", "name", "entry"])
        yield frame.assign(
            path=batch.repeat(len(labels)), step=k, stage=step.t, value=values.ravel()
        )


def _figures(env: ProblemEnv, step: Step) -> dict[str, tuple[Layout, Floats]]:
    problem, outcome = env.dynamics.problem, step.outcome
    compiled, (states, seen) = (
        problem.stages[step.t],
        np.hsplit(step.situations, [problem.states.size]),
    )
    parts = env.dynamics.parts(step.t, step.situations, outcome).T
    return {
        "state": (problem.states, states),
        "uncertain": (problem.uncertain, seen),
        "decision": (compiled.named, outcome.columns[:, : compiled.named.size]),
        "objective": (Layout(dict.fromkeys(compiled.part_names, 1)), parts),
        "violation": (Layout({"violation": 1}), outcome.violations[:, None]),
    }
