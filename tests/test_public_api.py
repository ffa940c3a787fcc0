"""What docs/reference.md calls public must match public_api.txt, and never shrink.

To add what is new to the list: python tests/test_public_api.py
"""

import inspect
import pkgutil
import re
from pathlib import Path

import gymnasium as gym
import pytest
import typer
from gymnasium.envs.registration import load_env_creator

import sddpgym as sg
from sddpgym.cli.app import app
from sddpgym.cli.trainers import TRAINERS
from sddpgym.envs.registry import BUILT_IN
from sddpgym.papers import EXPERIMENTS
from sddpgym.sddp.contracts import Subproblems

LIST = Path(__file__).with_name("public_api.txt")
REFERENCE = Path(__file__).parent.parent / "docs" / "reference.md"
HEADER = """\
# What is promised to users. A line may gain words, but never lose one.
# A number is a parameter's position, and ! marks one that has no default.
"""
EXPORTED = {name: getattr(m, name) for m in (sg, sg.extend) for name in m.__all__}
ENTRY = re.compile(r"^::: (\S+)\n((?: .*\n)*)", re.MULTILINE)


def entries():
    """The reference's objects, each with its mkdocstrings options as text."""
    found = ENTRY.findall(REFERENCE.read_text(encoding="utf-8"))
    return {pkgutil.resolve_name(path): options for path, options in found}


def members(kind, options):
    """Those that the entry names, and the attributes in the class's docstring."""
    named = re.search(r"members: \[(.*)\]", options)
    attributes = inspect.getdoc(kind).partition("Attributes:\n")[2].partition("\n\n")[0]
    return (named[1].split(", ") if named else []) + re.findall(r"(?m)^    (\w+):", attributes)


def parameters(function):
    given = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for position, each in enumerate(given):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield "*" if each.kind is each.VAR_POSITIONAL else "**"
        else:
            place = "" if each.kind is each.KEYWORD_ONLY else f"{position}:"
            yield place + each.name + "!" * (each.default is each.empty)


def instances():
    """An object of each class whose attributes appear only when it is made."""
    env = gym.make("sddpgym/Inventory-v0", products=1, horizon=2, paths=9).unwrapped
    policy = sg.SDDP().train(env, iterations=1)
    made = [env, env.problem, env.source, policy, sg.Stage(0, 1), sg.ScenarioTree([[0]])]
    made += [sg.compare({"Myopic": sg.Myopic()}, env), sg.PPO(envs=2).train(env, steps=1)]

    class Keeping(sg.extend.ForwardPass):
        def trials(self, subproblems, rng):
            made.append(subproblems)
            return []

    sg.SDDP(search=Keeping()).train(env, iterations=2)
    return {type(each): each for each in made} | {sg.ProblemEnv: env, Subproblems: made[-1]}


def python_names():
    listed, made = entries(), instances()
    classes = [each for each in listed if inspect.isclass(each)]
    yield "sddpgym", sg.__all__
    yield "sddpgym.extend", sg.extend.__all__
    for each, options in listed.items():
        name = each.__name__
        if each not in classes:
            yield f"{name}()", parameters(each)
            continue
        if name not in EXPORTED and any(each in other.__mro__[1:] for other in classes):
            continue  # Its members count as those of its subclasses.
        if "merge_init_into_class: false" not in options and not issubclass(each, Exception):
            yield f"{name}()", parameters(each)
        for base in filter(listed.__contains__, each.__mro__):
            for member in members(base, listed[base]):
                if member in getattr(each, "__dataclass_fields__", ()):
                    yield name, [member]
                elif hasattr(made.get(each, each), member):
                    yield name, [member]
                    if inspect.isroutine(method := getattr(each, member, None)):
                        yield f"{name}.{member}()", parameters(method)


def environments():
    for id, spec in gym.registry.items():
        if spec.namespace == "sddpgym":
            yield id, parameters(load_env_creator(spec.entry_point))
            env = gym.make(id, horizon=2, paths=3)
            started = env.reset(seed=0)[1]
            yield f"{id} info", [*started, *env.step(env.action_space.sample())[4]]


def command_line():
    for name, command in typer.main.get_command(app).commands.items():
        yield f"sddpgym {name}", [w for p in command.params for w in p.opts + p.secondary_opts]
    yield "problems", BUILT_IN
    yield "policies", TRAINERS
    yield "experiments", EXPERIMENTS


def public():
    parts = [python_names(), environments(), command_line()]
    return {(owner, word) for part in parts for owner, words in part for word in words}


def promised():
    lines = [line.partition(": ") for line in LIST.read_text().removeprefix(HEADER).splitlines()]
    return {(owner, word) for owner, _, words in lines for word in words.split()}


def as_text(pairs):
    owners = {}
    for owner, word in sorted(pairs):
        owners.setdefault(owner, []).append(word)
    return "".join(f"{owner}: {' '.join(words)}\n" for owner, words in owners.items())


@pytest.fixture(scope="module")
def found():
    return public()


def test_nothing_promised_has_disappeared(found):
    # A parameter may gain a default.
    gone = promised() - found - {(owner, f"{word}!") for owner, word in found}
    assert not gone, f"Users rely on these:\n{as_text(gone)}"


def test_the_list_has_all_that_is_public(found):
    new = found - promised()
    assert not new, f"To promise these for good, run python tests/{Path(__file__).name}:\n" + (
        as_text(new)
    )


def test_the_reference_has_every_exported_name():
    listed = entries()
    assert [name for name, each in EXPORTED.items() if each not in listed] == ["extend"]


if __name__ == "__main__":
    LIST.write_text(HEADER + as_text(promised() | public()))
