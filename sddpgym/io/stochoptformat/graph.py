"""A file's policy graph, as stages of nodes."""

from collections.abc import Mapping
from dataclasses import dataclass

from sddpgym.io.stochoptformat.document import Entry, check_size
from sddpgym.io.stochoptformat.subproblems import Subproblem, read_subproblem

MOST_STAGES = 1_000
# How far rounding may take probabilities from their sum.
ROUNDING = 1e-6
KEYS = ("version", "name", "author", "date", "description", "root", "nodes", "subproblems")

Support = dict[str, float]


@dataclass(frozen=True)
class Node:
    name: str
    subproblem: Subproblem
    supports: list[Support]
    probabilities: list[float]
    successors: dict[str, float]


@dataclass(frozen=True)
class Graph:
    """A policy graph whose edges all lead from one stage to the next.

    Attributes:
        initial: Each state's value at the root.
        first: The root's successors.
        stages: The nodes that are reached after 1, 2, ... edges.
        discounts: For each stage, the probability of going on to it from a node before it.
    """

    initial: dict[str, float]
    first: dict[str, float]
    stages: list[list[Node]]
    discounts: list[float]
    maximizes: bool


def read_graph(document: Entry) -> Graph:
    _check_version(document)
    root = document.only(*KEYS, "validation_scenarios")["root"]
    # Versions 0.2 and 0.3 differ only in the root's name and in how it gives initial values.
    states = root.only("name", "state_variables", "successors")["state_variables"].fields()
    initial = {
        name: (each["initial_value"] if isinstance(each.value, dict) else each).number()
        for name, each in states.items()
    }
    entries, stated = document["nodes"].fields(), document["subproblems"].fields()
    subproblems: dict[str, Subproblem] = {}

    def read_node(name: str) -> Node:
        entry = entries[name].only("subproblem", "realizations", "successors")
        own = entry["subproblem"].one_of(stated, "one of the subproblems")
        if own not in subproblems:
            subproblems[own] = read_subproblem(stated[own], initial)
        outcomes = _realizations(entry.get("realizations", []), subproblems[own])
        return Node(name, subproblems[own], *outcomes, _successors(entry, entries))

    first = _successors(root, entries)
    if not first:
        raise root.error("has no successor. Give it one, with the probability 1")
    stages: list[list[Node]] = []
    discounts = []
    edges, reached = {"root": first}, set[str]()
    while any(edges.values()):
        check_size(len(stages) + 1, MOST_STAGES, "stages")
        discounts.append(_discount(edges))
        names = {name for successors in edges.values() for name in successors}
        for name in sorted(names & reached):
            raise entries[name].error(
                "is reached at two different stages, by a cycle or by an edge that skips a stage. "
                "Unroll the graph, so that each edge leads to the next stage"
            )
        reached |= names
        stages.append([read_node(name) for name in entries if name in names])
        edges = {f"nodes.{node.name}": node.successors for node in stages[-1]}
    senses = {subproblem.sense for subproblem in subproblems.values()} - {"feasibility"}
    if len(senses) > 1:
        raise ValueError("Some subproblems minimise and others maximise. Give all one sense.")
    return Graph(initial, first, stages, discounts, senses == {"max"})


def read_scenarios(document: Entry, graph: Graph) -> list[list[tuple[Node, Support]]]:
    """For each validation scenario and stage, the node and its random variables' values."""
    stages = [{node.name: node for node in nodes} for nodes in graph.stages]
    scenarios = []
    for scenario in document.get("validation_scenarios", []).items():
        if len(visits := scenario.items()) != len(stages):
            raise scenario.error(f"has {len(visits)} nodes. Give it one a stage, {len(stages)}")
        path = []
        for t, (visit, nodes) in enumerate(zip(visits, stages, strict=True)):
            name = visit.only("node", "support")["node"].one_of(nodes, f"a node of stage {t}")
            node, given = nodes[name], visit.get("support", {})
            certain = len(node.supports) == 1 and not given.fields()
            path.append((node, node.supports[0] if certain else _support(given, node.subproblem)))
        scenarios.append(path)
    return scenarios


def _check_version(document: Entry) -> None:
    keys = document.fields().keys()
    if "variables" in keys or not keys & {"root", "nodes", "subproblems"}:
        raise document.error("is not in StochOptFormat, which has a root, nodes and subproblems")
    major, minor = (document["version"][part].number() for part in ("major", "minor"))
    if major != 1 and (major, minor) not in [(0, 2), (0, 3)]:
        raise document.error(
            f"has version {major:g}.{minor:g} of StochOptFormat. Export it again as version 1"
        )


def _successors(entry: Entry, nodes: Mapping[str, Entry]) -> dict[str, float]:
    edges = entry.get("successors", {})
    for name in edges.fields():
        Entry(name, edges.place).one_of(nodes, "a node")
    chances = {name: chance.probability() for name, chance in edges.fields().items()}
    if (total := sum(chances.values())) > 1 + ROUNDING:
        raise edges.error(f"sum to {total:.9g}. They may sum to at most 1")
    return {name: chance for name, chance in chances.items() if chance}


def _discount(edges: Mapping[str, Mapping[str, float]]) -> float:
    """The sum of the probabilities out of a node, which must be equal across the stage."""
    totals = {place: sum(successors.values()) for place, successors in edges.items()}
    least, most = min(totals, key=totals.__getitem__), max(totals, key=totals.__getitem__)
    if totals[least] < totals[most] * (1 - 2 * ROUNDING):
        raise ValueError(
            f"The successors of {least} sum to {totals[least]:.9g}, and those of {most} to "
            f"{totals[most]:.9g}. A random horizon, or a discount that depends on the node, cannot "
            "be read. Lead what is missing to nodes that cost nothing."
        )
    return 1.0 if totals[most] > 1 - ROUNDING else totals[most]


def _realizations(entry: Entry, subproblem: Subproblem) -> tuple[list[Support], list[float]]:
    realizations = [each.only("probability", "support") for each in entry.items()]
    if not realizations:
        if subproblem.random:
            raise entry.error("are missing, and the subproblem has random variables. List them")
        return [{}], [1.0]
    probabilities = [each["probability"].probability() for each in realizations]
    if abs((total := sum(probabilities)) - 1) > ROUNDING:
        raise entry.error(f"have probabilities that sum to {total:.9g}. Divide them by their sum")
    supports = [_support(each["support"], subproblem) for each in realizations]
    return supports, [probability / total for probability in probabilities]


def _support(entry: Entry, subproblem: Subproblem) -> Support:
    for name in entry.fields():
        Entry(name, entry.place).one_of(subproblem.random, "a random variable of its subproblem")
    return {name: entry[name].number() for name in subproblem.random}
