"""`sddpgym list`."""

import inspect
import textwrap
from collections.abc import Mapping
from typing import Annotated, Any

import typer
from gymnasium.envs.registration import load_env_creator

import sddpgym
from sddpgym.cli.problems import built_in_name
from sddpgym.cli.spinner import loading
from sddpgym.cli.trainers import TRAINERS, trainer_class
from sddpgym.cli.words import RISKS
from sddpgym.envs.registry import BUILT_IN

DATA_SETS = {
    "hydrothermal": ("brazil",),
    "portfolio": ("french10", "french12", "ishares"),
    "inventory": ("restaurant",),
    "wind-storage": ("denmark", "spain"),
}


def list_choices(
    name: Annotated[
        str | None, typer.Argument(help="A problem, policy or risk to describe, with its options.")
    ] = None,
) -> None:
    """List the problems, data sets, policies and risks, or describe one."""
    with loading():
        text = _overview() if name is None else _description(_find(name))
    print(text)


def _overview() -> str:
    problems = {
        name: f"{_summary(load_env_creator(each.entry_point))} Data: {', '.join(DATA_SETS[name])}."
        for name, each in BUILT_IN.items()
    }
    policies = {word: _summary(trainer_class(word)) for word in TRAINERS}
    risks = {name: _summary(getattr(sddpgym, name)) for name in RISKS}
    return "\n\n".join(
        [
            _section("Problems", problems),
            _section("Policies", policies),
            _section("Risks, as in --policies 'sddp:risk=CVaR(tail=0.1)'", risks),
            "sddpgym list NAME describes one, with its options.",
        ]
    )


def _find(name: str) -> Any:
    if (problem := built_in_name(name)) is not None:
        return load_env_creator(BUILT_IN[problem].entry_point)
    risks = {risk.lower(): getattr(sddpgym, risk) for risk in RISKS}
    if (found := trainer_class(name) or risks.get(name.lower())) is None:
        raise ValueError(f"There is no problem, policy or risk {name!r}. sddpgym list names all.")
    return found


def _description(kind: Any) -> str:
    options = [
        name if each.default is each.empty else f"{name}={each.default}"
        for name, each in inspect.signature(kind).parameters.items()
    ]
    listed = textwrap.fill(f"Options: {', '.join(options) or 'none'}", 100, subsequent_indent="  ")
    return f"{inspect.getdoc(kind)}\n\n{listed}"


def _summary(kind: Any) -> str:
    return (inspect.getdoc(kind) or "").partition("\n")[0].replace("`", "")


def _section(title: str, entries: Mapping[str, str]) -> str:
    rows = (
        textwrap.fill(text, 100, initial_indent=f"  {name:21}", subsequent_indent=" " * 23)
        for name, text in entries.items()
    )
    return "\n".join([title, *rows])
