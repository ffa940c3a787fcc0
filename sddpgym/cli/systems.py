"""`sddpgym inspect` and `sddpgym system`: what would be assumed, and a file to say otherwise."""

import inspect
import re
import textwrap
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from sddpgym.cli.flags import Columns, Data, Problem, Read, Settings, System
from sddpgym.cli.problems import built_in_name, pose
from sddpgym.cli.spinner import loading
from sddpgym.cli.words import read_options
from sddpgym.data.own import is_table

WIDTH = 98
ORIGINS = {"ours": "This figure is our invention.", "data": "This figure is from your data."}
HYDRO = {
    "regions": "A region has one reservoir, and a column of inflows by the same name. storage and "
    "initial are in MW-months, and turbines in MW. demand is in MW: one number, or twelve from "
    'January. In a cascade, add downstream = "its name" for the reservoir that it flows into, '
    "and passes = the lower plant's MW for each m3/s, divided by this one's.",
    "plants": "Thermal plants: any name, capacity and any minimum in MW, and the cost of a "
    "MW-month. Prices of a MWh will do if all costs are such. Totals are then 730 times too small.",
    "lines": "Each goes one way: its capacity in MW, and any cost of a MW-month.",
    "deficit": "Tiers of load shedding: the cost of a MW-month, and as depth the share of demand "
    "that the tier can shed. The depths add up to 1.",
}


def inspect_data(
    problem: Problem,
    data: Data = None,
    columns: Columns = None,
    read: Read = None,
    settings: Settings = None,
    system: System = None,
) -> None:
    """Say what is read from the data and what is assumed of the system, and train nothing."""
    with loading():
        from sddpgym.evaluation.text import assumptions

        env = pose(problem, data, columns, read, settings, system).env
    print(assumptions(env._assumed() or [f"No file was read. The data is {env.source!r}."]))
    print(assumptions([repr(env.problem)]), end="")


def write_system(
    problem: Problem,
    data: Data = None,
    columns: Columns = None,
    read: Read = None,
    settings: Settings = None,
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="Where to write it. No file is overwritten.")
    ] = Path("system.toml"),
) -> None:
    """Write a commented file of the system's figures, to edit and then give as --system."""
    if (name := built_in_name(problem)) is None:
        raise ValueError(
            "Only a built-in problem has a system file. Name one, as sddpgym list does."
        )
    if out.suffix.lower() != ".toml" or out.exists():
        raise ValueError(f"{out} exists or is no .toml file. Name a new one with --out.")
    source = data[0] if data and len(data) == 1 else data
    with loading():
        if name == "hydrothermal" and is_table(source) and not _sets_system(settings):
            document = _hydro_file(_sketched(source, read_options(columns, read or [])))
        else:
            env: Any = pose(problem, data, columns, read, settings).env
            document = _hydro_file(_stated(env)) if name == "hydrothermal" else _figures_file(env)
    heading = f"A system for 'sddpgym compare {name} --system {out.name}'. Put in your own figures."
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text(f"{_comment(heading)}\n{document}", encoding="utf-8")
    print(f"Wrote {out}. Edit it, and give it as --system {out}.")


def _sets_system(settings: Sequence[str] | None) -> bool:
    return any(word.startswith("system=") for word in settings or ())


def _sketched(data: Any, read: Mapping[str, Any]) -> dict[str, Any]:
    from sddpgym.data.own import at_most_every
    from sddpgym.data.own_hydro import sketch
    from sddpgym.data.regions import in_mw_months

    warnings.warn("Every figure is our invention, in proportion to the inflows.", stacklevel=1)
    return sketch(in_mw_months(at_most_every(data, read, "month"))[0])


def _stated(env: Any) -> Mapping[str, Any]:
    from sddpgym.data.own_hydro import as_stated

    given = env._arguments.get("system")
    return given if isinstance(given, Mapping) else as_stated(env.system)


def _hydro_file(system: Mapping[str, Any]) -> str:
    import tomlkit

    parts = []
    for part, meaning in HYDRO.items():
        entries = tomlkit.array().multiline(True)
        for entry in system.get(part, []):
            entries.append(line := tomlkit.inline_table())
            line.update(entry)
        parts.append(f"\n{_comment(meaning)}\n{part} = {entries.as_string()}\n")
    return "".join(parts)


def _figures_file(env: Any) -> str:
    import tomlkit

    meanings, parts = _meanings(type(env)), []
    for figure in env._figures():
        value = np.asarray(figure.value).tolist()
        names = getattr(env, "products", ())
        if isinstance(value, list):
            # All digits, so that a file which is left as it is changes nothing.
            value = value[0] if names and len(set(value)) == 1 else value
        if isinstance(value, list) and names:
            value, by_name = tomlkit.inline_table(), dict(zip(names, value, strict=True))
            value.update(by_name)
        line = tomlkit.dumps({figure.name: value}).rstrip()
        note = ORIGINS.get(figure.origin, "")
        if figure.origin == "derived":
            note, line = "It follows from typical_demand, unless you take the # away.", f"# {line}"
        parts.append(f"\n{_comment(f'{meanings[figure.name]} {note}')}\n{line}\n")
    return "".join(parts)


def _meanings(kind: type) -> dict[str, str]:
    """What the class's docstring says of each argument."""
    text = next(doc for each in kind.__mro__ if "Args:" in (doc := inspect.getdoc(each) or ""))
    found = re.findall(r"^    (\w+): (.*(?:\n {8}.*)*)", text.partition("Args:")[2], re.MULTILINE)
    return {name: " ".join(words.replace("`", "").split()) for name, words in found}


def _comment(text: str) -> str:
    return textwrap.fill(text.strip(), WIDTH, initial_indent="# ", subsequent_indent="# ")
