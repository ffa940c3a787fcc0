"""One decision from flags and the latest export, printed for a person."""

import warnings
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from sddpgym.cli.words import value
from sddpgym.data.systems import stated
from sddpgym.envs.episodes import observe
from sddpgym.envs.registry import BUILT_IN
from sddpgym.evaluation.text import printable
from sddpgym.model import Floats, Problem
from sddpgym.model.layout import shortened
from sddpgym.policies.exports import UNDATED, Today, today
from sddpgym.uncertainty.calendar import Calendar

# An observed value that is so many times the largest in training is more likely a slip.
UNHEARD_OF = 5
MOST_SHOWN = 12


def decide_once(
    policy: Any, data: Any, read: dict[str, Any], when: Any, words: Sequence[str]
) -> tuple[str, dict[str, Any]]:
    """The decision as text, and as the reply that a request would get."""
    env = None if hasattr(policy, "decide") else _environment(policy, data, read)
    problem: Problem = policy.problem if env is None else env.dynamics.problem
    now = today(policy, problem, when, data, read)
    state = _state(problem, words, now, policy.origin and policy.origin.calendar)
    if env is None:
        reply = asdict(policy._decide_today(now, state))
        _warn_if_unheard_of(policy, now)
    else:
        reply = _played(policy, env, now, state)
    if not problem.cyclic and problem.horizon > 1:
        warnings.warn(
            f"The policy's horizon ends {problem.horizon - 1 - now.stage} stage(s) after this one, "
            "and it saves nothing for later." + _remedy(policy),
            stacklevel=1,
        )
    return _as_text(problem, now, reply), {"date": now.date, "stage": now.stage, **reply}


def _warn_if_unheard_of(policy: Any, now: Today) -> None:
    uncertain, lattice = policy.problem.uncertain, policy._decisions.graph.lattice
    largest = np.abs(np.vstack(lattice.realisations)[:, : uncertain.size]).max(axis=0)
    for k in np.flatnonzero((np.abs(now.rows[-1]) > UNHEARD_OF * largest) & (largest > 0))[:1]:
        warnings.warn(
            f"{uncertain.titles[k]} is {now.rows[-1, k]:,.6g}, and the largest in training was "
            f"{largest[k]:,.6g}. Check the export and its units.",
            stacklevel=1,
        )


def _remedy(policy: Any) -> str:
    can_cycle = policy.origin is None or policy.origin.problem != "portfolio"
    return " To run a system for good, train with --set cyclic=True." * can_cycle


def _environment(policy: Any, data: Any, read: dict[str, Any]) -> Any:
    """Only a cut policy holds its problem. Another one's action needs its environment."""
    if not policy.made_with or policy.origin.problem is None:
        raise ValueError(
            "Only a cut policy, or one that was trained on a table for a built-in problem, decides "
            "from an export. Send this one an observation on standard input."
        )
    options, built_in = policy.made_with, BUILT_IN[policy.origin.problem]
    options["read"] |= read
    with warnings.catch_warnings(action="ignore"):
        for each in (built_in, built_in.version_1):
            env: Any = gym.make(each.id, data=data, split="all", **options).unwrapped
            if not policy.made_for.mismatch(policy.made_for.of(env.dynamics)):
                break
    policy.check_fits(env.dynamics)
    return env


def _played(policy: Any, env: Any, now: Today, state: Floats) -> dict[str, Any]:
    problem, memory = env.dynamics.problem, None
    for t, row in zip(now.stages(problem.horizon), now.rows, strict=True):
        action, memory = policy.predict(observe(t, state[None], row[None]), memory)
    outcome = env.dynamics.step(now.stage, np.append(state, now.rows[-1])[None], action)
    named = problem.stages[now.stage].named
    values = named.unpack(outcome.columns[0] + 0.0)
    return {"values": values, "objective": problem.sign * float(outcome.costs[0])}


def _state(problem: Problem, words: Sequence[str], now: Today, calendar: Calendar | None) -> Floats:
    """From `name=values`, a file with the last decision, or `initial`. Later words win."""
    layout, state = problem.states, np.full(problem.states.size, np.nan)
    for word in words:
        name, equals, text = word.rpartition("=")
        if word == "initial":
            state = np.where(np.isnan(state), problem.initial, state)
        elif equals:
            given = {name: _for_all(layout, name, value(text))}
            for entry, number in layout.entries(given, "--state").items():
                if np.ndim(number):
                    raise ValueError(
                        f"--state {name} takes one number, not {text}. Write decimals with a point."
                    )
                state[entry] = number
        else:
            state, date = _left_by(Path(word), problem)
            dated = UNDATED not in (date, now.date)
            if calendar and dated and calendar.period(date) + 1 != calendar.period(now.date):
                warnings.warn(
                    f"{word} holds the state after {date}, which is not the period before "
                    f"{now.date}. Decide each period in turn with --date, or give the state anew.",
                    stacklevel=1,
                )
    lagged = problem.lagged >= 0
    if now.before is not None:
        state[lagged] = now.before[problem.lagged[lagged]]
    if missing := [name for name, own in layout.unpack(state).items() if np.isnan(own).any()]:
        forms = (
            f"--state {name}=... ({shortened(layout.entries_of(name))})"
            if name in (layout.names or {})
            else f"--state {name}=... ({layout.sizes[name]} numbers, with commas)"
            for name in missing
        )
        raise ValueError(
            f"The state that {now.date} began with lacks {', '.join(missing)}. Give "
            f"{' and '.join(forms)}. --state FILE takes them from the last decision's --out, and "
            "--state initial from the start of training."
        )
    return state


def _for_all(layout: Any, name: str, given: Any) -> Any:
    """One number stands for all entries of a vector."""
    return (
        np.full(layout.sizes[name], given)
        if name in layout.sizes and np.ndim(given) == 0
        else given
    )


def _left_by(file: Path, problem: Problem) -> tuple[Floats, str]:
    """The state that a saved decision ends with, and its date."""
    saved = stated(file) if file.suffix.lower() == ".json" and file.is_file() else {}
    try:
        state = {name: saved["values"][name] for name in problem.states.sizes}
        date = saved.get("date", UNDATED)
    except (KeyError, TypeError):
        raise ValueError(
            f"--state takes name=numbers, 'initial', or a file that decide wrote with --out for "
            f"this policy, not {str(file)!r}."
        ) from None
    return problem.states.pack(state, str(file)), date


def _as_text(problem: Problem, now: Today, reply: dict[str, Any]) -> str:
    stage, values = problem.stages[now.stage], reply["values"]
    ends = [name for name, own in problem.states.slices.items() if (problem.lagged[own] < 0).all()]
    others = [k for k in values if k not in (*problem.states.sizes, *problem.controls.sizes)]
    worth = reply.get("marginal_values", {})
    sections = {
        "Decide": (stage.named, {name: values[name] for name in problem.controls.sizes}),
        "End the stage with": (stage.named, {name: values[name] for name in ends}),
        "Observed": (problem.uncertain, problem.uncertain.unpack(now.rows[-1])),
        "That leaves": (stage.named, _brief({name: values[name] for name in others})),
        "One more unit at the start is worth": (
            problem.states,
            _brief({name: worth[name] for name in ends if name in worth}),
        ),
        "Duals": (stage.duals, _brief(reply.get("duals", {}))),
    }
    lines = [f"{now.date} is stage {now.stage} of {problem.horizon}, counted from 0."]
    for title, (layout, vectors) in sections.items():
        lines += [f"{title}:"] * bool(vectors)
        for name, vector in vectors.items():
            figures = [f"{each:,.6g}" for each in np.round(vector, 9) + 0.0]
            if name in (layout.names or {}):
                figures = [
                    f"{k} {x}" for k, x in zip(layout.entries_of(name), figures, strict=True)
                ]
            lines.append(printable(f"  {name}: {'; '.join(figures)}"))
    return "\n".join([*lines, f"The stage's objective is {reply['objective']:,.6g}."])


def _brief(vectors: dict[str, Floats]) -> dict[str, Floats]:
    """Those that fit a line or two. The saved decision has all."""
    return {name: vector for name, vector in vectors.items() if 0 < len(vector) <= MOST_SHOWN}
