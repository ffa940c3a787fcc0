"""`sddpgym decide`: a policy behind standard input and output, one JSON object a line."""

import io
import json
import sys
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import sddpgym
from sddpgym.cli.words import read_options

LONGEST_LINE = 1_000_000
FORMS = ({"stage", "state", "observed"}, {"observation"})


def decide(
    file: Annotated[Path, typer.Argument(help="A policy file.")],
    data: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE", help="The latest export, for one decision. Repeatable."),
    ] = None,
    state: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUES|FILE|initial",
            help="What the stage began with, such as level=12,30 or 'stored[Lake]=80', or the "
            "last decision's --out. Repeatable.",
        ),
    ] = None,
    date: Annotated[
        str | None,
        typer.Option(help="The period to decide, such as 2024-05-16.", show_default="the last"),
    ] = None,
    stage: Annotated[
        int | None, typer.Option(help="The stage to take it for, in place of the calendar's.")
    ] = None,
    read: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=VALUE", help="An option of read_table, if not as in training."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Where to save the decision, as JSON.")
    ] = None,
) -> None:
    """Decide on the latest export, or answer each JSON request on standard input with a line.

    A request has "stage" or "date", "state" and "observed", for a cut policy's decision by name,
    or "observation", for any policy's action. A bad one gets an "error", and the next is read.
    """
    if not data and (state or date or read or out or stage is not None):
        raise ValueError("Those flags are for one decision on an export. Name it with --data.")
    if date and stage is not None:
        raise ValueError("Give --date or --stage, not both. --stage is for the last period.")
    if out is not None and out.suffix.lower() != ".json":
        raise ValueError(f"A decision is saved as JSON. Name it as --out {out.stem}.json.")
    policy = sddpgym.load(file)
    if not data:
        for line in _lines(sys.stdin.buffer):
            print(answer(policy, line), flush=True)
        return
    from sddpgym.cli.decide_once import decide_once

    files, options = data[0] if len(data) == 1 else data, read_options(None, read or [])
    text, reply = decide_once(policy, files, options, date or stage, state or [])
    if out is not None:
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_text(_encode(reply) + "\n", encoding="utf-8")
    print(text)


def answer(policy: Any, line: str) -> str:
    """The reply to one line, whatever it holds."""
    echo = {}
    try:
        request = _parse(line)
        if "id" in request:
            echo = json.loads(_encode({"id": request.pop("id")}))
        return _encode(echo | _reply(policy, request))
    # The simulator at the other end waits for a line, and must get one.
    except Exception as error:
        return _encode(echo | {"error": str(error) or type(error).__name__})


def _parse(line: str) -> dict[str, Any]:
    if len(line) > LONGEST_LINE:
        raise ValueError(f"The line is past the limit of {LONGEST_LINE:,} characters.")
    try:
        request = json.loads(line)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"The line is not JSON ({error}). Send one object a line.") from None
    if not isinstance(request, dict):
        raise ValueError("A request is one JSON object, in braces.")
    return request


def _reply(policy: Any, request: dict[str, Any]) -> dict[str, Any]:
    from sddpgym.policies.exports import is_export

    memory = request.pop("memory", None)
    if "date" in request and "stage" not in request:
        request["stage"] = policy.stage_on(request.pop("date"))
    if set(request) not in FORMS:
        raise ValueError(
            "A request has stage (or date), state and observed, or else observation, and may have "
            f"memory and id. This one has {', '.join(request) or 'none of the first four'}."
        )
    if "observation" in request:
        action, memory = policy.predict(request["observation"], memory)
        return {"action": action, "memory": memory}
    if not hasattr(policy, "decide"):
        raise ValueError(
            "Only a cut policy decides by name. Send this one an observation: a list of "
            f"{', '.join(policy.observation_names)}."
        )
    stage = request["stage"]
    # Some languages have no whole numbers to send.
    stage = int(stage) if isinstance(stage, float) and stage.is_integer() else stage
    if is_export(request["observed"]):
        raise ValueError("observed takes numbers. For an export, run sddpgym decide with --data.")
    return asdict(policy.decide(stage, request["state"], request["observed"], memory))


def _encode(reply: dict[str, Any]) -> str:
    return json.dumps(reply, allow_nan=False, default=lambda array: np.asarray(array).tolist())


def _lines(stream: Any) -> Iterator[str]:
    """The lines that are not blank. One that is too long is cut just past the limit."""
    text = io.TextIOWrapper(stream, json.detect_encoding(stream.peek(4)[:4]), errors="replace")
    while line := text.readline(LONGEST_LINE + 1):
        rest = line
        while rest and not rest.endswith("\n"):
            rest = text.readline(LONGEST_LINE)
        if line.strip():
            yield line
