"""The command line's `key=value` and `file.py:name` words as Python values."""

import ast
import inspect
import runpy
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import sddpgym

CONSTANTS = {"true": True, "false": False, "none": None, "inf": float("inf")}
BY_NAME = ("scale=", "stamps=", "clock=")
RISKS = ("CVaR", "ChiSquared", "Entropic", "TotalVariation", "Wasserstein", "WorstCase")


def pairs(words: Iterable[str], flag: str) -> dict[str, str]:
    """The text of each key. Keys may be written with hyphens."""
    texts: dict[str, str] = {}
    for word in words:
        key, equals, text = word.partition("=")
        key = key.strip().replace("-", "_")
        if not (key and equals):
            raise ValueError(f"{flag} takes key=value, not {word!r}.")
        if key in texts:
            raise ValueError(f"{flag} sets {key} twice. Give it once.")
        texts[key] = text
    return texts


def value(text: str) -> Any:
    """A number, a constant, a list such as `1,2`, a risk such as `CVaR(tail=0.1)`, or the text."""
    text, *others = split(text, ",")
    if others:
        return [value(each) for each in [text, *others] if each]
    try:
        node = ast.parse(text, mode="eval").body
    except (SyntaxError, ValueError):
        return int(text) if text.isdecimal() else text
    if isinstance(node, ast.Call):
        return _evaluate(node)
    try:
        return _evaluate(node)
    except (TypeError, ValueError):
        return text


def _evaluate(node: ast.expr) -> Any:
    if isinstance(node, ast.Name):
        return CONSTANTS.get(node.id.lower(), node.id)
    if isinstance(node, ast.Tuple | ast.List):
        return [_evaluate(each) for each in node.elts]
    if not isinstance(node, ast.Call):
        return ast.literal_eval(node)
    known = {name.lower(): name for name in RISKS}
    name = ast.unparse(node.func)
    if name.lower() not in known:
        raise ValueError(f"There is no risk {name!r}. Choose from {', '.join(RISKS)}.")
    keywords = {str(each.arg): _evaluate(each.value) for each in node.keywords}
    risk = getattr(sddpgym, known[name.lower()])
    try:
        return risk(*map(_evaluate, node.args), **keywords)
    except TypeError as error:
        taken = ", ".join(inspect.signature(risk).parameters) or "no argument"
        raise ValueError(
            f"{ast.unparse(node)} is not a valid risk: {error}. It takes {taken}."
        ) from None


def split(text: str, separator: str) -> list[str]:
    """The text divided at each separator that stands outside brackets."""
    pieces, depth = [""], 0
    for character in text:
        depth += (character in "([{") - (character in ")]}")
        if character == separator and depth == 0:
            pieces.append("")
        else:
            pieces[-1] += character
    return [piece.strip() for piece in pieces]


def check_options(
    function: Callable[..., Any], options: Mapping[str, Any], owner: str, example: str
) -> None:
    """Refuses options that `function` does not take, and the lack of one that it needs.

    `example` is how to give an option, with {} for its name.
    """
    parameters = inspect.signature(function).parameters.values()
    named = {p.name: p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    takes_any = any(p.kind == p.VAR_KEYWORD for p in parameters)
    for key in options:
        if key not in named and not takes_any:
            choices = f"Choose from {', '.join(named)}." if named else "It takes none."
            raise ValueError(f"{owner} has no option {key!r}. {choices}")
    for key, parameter in named.items():
        if parameter.default is parameter.empty and key not in options:
            raise ValueError(f"{owner} needs {key}. Give it as {example.format(key)}.")


def read_options(columns: str | None, words: Iterable[str]) -> dict[str, Any]:
    """`read_table`'s options from `--columns` and `--read`."""
    words = [*words, *([] if columns is None else [f"columns={columns}"])]
    # These options are dicts, of which each word gives an entry, as in where=area=DK2.
    entries = [
        w for w in words if w.startswith("where=") or (w.startswith(BY_NAME) and w.count("=") > 1)
    ]
    options: dict[str, Any] = pairs((w for w in words if w not in entries), "--read")
    for key, text in options.items():
        if key in ("columns", "time", "missing", "keep"):
            options[key] = split(text, ",")
        elif key in ("table", "sheet") and text.isdecimal() and len(text) < 4:
            options[key] = int(text)
        elif key == "separator" and text in ("tab", r"\t"):
            options[key] = "\t"
        elif key == "scale":
            options[key] = value(text)
    for key, _, entry in (word.partition("=") for word in entries):
        name, equals, text = entry.partition("=") if key == "where" else entry.rpartition("=")
        if not equals:
            raise ValueError(f"--read takes where=column=value, not where={entry}.")
        if not isinstance(options.setdefault(key, {}), dict):
            raise ValueError(f"--read sets {key} both for all and by name. Give one of the two.")
        options[key][name] = value(text) if key == "scale" else text
    return options


def defined_in(file: str, name: str, options: Mapping[str, Any], example: str, wanted: str) -> Any:
    """The value of `name`. A function or a class is called with `options`.

    `example` is how to give an option, with {} for its name, and `wanted` what the value is to be.
    """
    if not Path(file).is_file():
        raise ValueError(f"There is no file {file}. Check the path.")
    # As when Python runs the file itself, it may import its neighbours.
    sys.path.insert(0, str(Path(file).resolve().parent))
    with _blamed_on(file):
        names = runpy.run_path(file)
    if name not in names:
        own = (key for key in names if key[0] != "_" and not inspect.ismodule(names[key]))
        public = ", ".join(own) or "nothing"
        raise ValueError(f"{file} defines no {name!r}. Name one of these after a colon: {public}.")
    if not callable(names[name]):
        if options:
            raise ValueError(f"{file}:{name} is no function, so it takes no {', '.join(options)}.")
        return names[name]
    try:
        check_options(names[name], options, f"{file}:{name}", example)
    except ValueError as error:
        raise ValueError(f"{error} It is called to make {wanted}.") from None
    with _blamed_on(file):
        return names[name](**options)


@contextmanager
def _blamed_on(file: str) -> Iterator[None]:
    """Turns any error into one that names the file's last line on the way to it."""
    try:
        yield
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == file]
        kind = "" if isinstance(error, ValueError) else f"{type(error).__name__}: "
        raise ValueError(f"{file}{''.join(lines[-1:])}: {kind}{error}") from error
