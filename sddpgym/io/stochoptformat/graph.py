"""A file's policy graph, as stages of nodes."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from sddpgym.io.stochoptformat.document import Entry, check_size
from sddpgym.io.stochoptformat.subproblems import Subproblem, read_subproblem

MOST_STAGES = 1_000
# How far rounding may take probabilities from their sum.
ROUNDING = 1e-6
KEYS = ("version", "name", "author", "date", "description", "root", "nodes", "subproblems")

Support = dict[str, float]
# For each node, the probability of each of its successors.
Edges = dict[str, dict[str, float]]


@dataclass(frozen=True)
class Node:
    name: str
    subproblem: Subproblem
    supports: list[Support]
    probabilities: list[float]
    successors: dict[str, float]


@dataclass(frozen=True)
class Graph:
    """A policy graph whose edges all lead from one stage to the next, or from the last to stage 0.

    Attributes:
        initial: Each state's value at the root.
        first: The root's successors.
        stages: The nodes that are reached after 1, 2, ... edges.
        discounts: For each stage, the probability of going on to it from a node before it. In a
            cycle one more follows, for stage 0 after the last stage.
        unreached: The names of the file's other nodes.
    """

    initial: dict[str, float]
    first: dict[str, float]
    stages: list[list[Node]]
    discounts: list[float]
    maximizes: bool
    unreached: frozenset[str]

    @property
    def cyclic(self) -> bool:
        return len(self.discounts) > len(self.stages)


def read_graph(document: Entry) -> Graph:
    if isinstance(document.value, list) and "_cuts" in str(document.value[:1]):
        raise ValueError("It holds cuts, and no model. Read it with sddpgym.read_sddpjl_cuts.")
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
        entry = entries[name]
        own = entry["subproblem"].one_of(stated, "one of the subproblems")
        if own not in subproblems:
            subproblems[own] = read_subproblem(stated[own], initial)
        outcomes = _realizations(entry.get("realizations", []), subproblems[own])
        return Node(name, subproblems[own], *outcomes, edges[name])

    first = _successors(root, entries)
    if not first:
        raise root.error("has no successor. Give it one, with the probability 1")
    edges, depths = _reach(first, entries)
    names, discounts = _in_stages(edges, depths)
    stages = [[read_node(name) for name in each] for each in names]
    senses = {subproblem.sense for subproblem in subproblems.values()} - {"feasibility"}
    if len(senses) > 1:
        raise ValueError("Some subproblems minimise and others maximise. Give all one sense.")
    discounts = [_discount({"root": first}), *discounts]
    return Graph(
        initial, first, stages, discounts, senses == {"max"}, frozenset(entries) - {*edges}
    )


def read_scenarios(document: Entry, graph: Graph) -> list[list[tuple[Node, Support]]]:
    """For each step of each validation scenario, the node and its random variables' values.

    In a cycle a scenario may be of any length.
    """
    stages = [{node.name: node for node in nodes} for nodes in graph.stages]
    scenarios = []
    for scenario in document.get("validation_scenarios", []).items():
        visits = scenario.items()
        if not visits or (len(visits) != len(stages) and not graph.cyclic):
            raise scenario.error(f"has {len(visits)} nodes. Give it one a stage, {len(stages)}")
        path = []
        for step, visit in enumerate(visits):
            nodes = stages[t := step % len(stages)]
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


def _reach(first: Mapping[str, float], nodes: Mapping[str, Entry]) -> tuple[Edges, dict[str, int]]:
    """The edges of the nodes that can be reached, in the file's order, and each one's depth."""
    edges, depths, queue = {}, dict.fromkeys(first, 0), list(first)
    for name in queue:
        check_size(depths[name] + 1, MOST_STAGES, "stages")
        entry = nodes[name].only("subproblem", "realizations", "successors")
        edges[name] = _successors(entry, nodes)
        found = [each for each in edges[name] if each not in depths]
        depths |= dict.fromkeys(found, depths[name] + 1)
        queue += found
    return {name: edges[name] for name in nodes if name in edges}, depths


def _in_stages(edges: Edges, depths: Mapping[str, int]) -> tuple[list[list[str]], list[float]]:
    """Each stage's nodes, and the probability of going on from each stage that has successors.

    An edge that leads no deeper closes a cycle or makes up for a skipped stage. The stages repeat
    with the longest period under which all such edges lead to the next stage too.
    """
    lags = [(depths[name] + 1 - depths[to], to) for name in edges for to in edges[name]]
    lead_in = _before_any_cycle(edges)
    cyclic = len(lead_in) < len(edges)
    count = math.gcd(*(lag for lag, _ in lags)) if cyclic else max(depths.values()) + 1
    stages: list[list[str]] = [[] for _ in range(count)]
    for name in edges:
        stages[depths[name] % count].append(name)
    if cyclic:
        _check_lead_in(stages, edges, lead_in)
    discounts = [_discount({f"nodes.{name}": edges[name] for name in each}) for each in stages]
    if cyclic and math.prod(discounts) == 1:
        raise ValueError(
            "The graph has a cycle that is never left, so its total need not be finite. Let the "
            "probabilities of the edges that close it sum to a discount under 1, such as 0.95."
        )
    if not cyclic and (skipping := [name for lag, name in lags if lag]):
        raise ValueError(
            f"nodes.{skipping[0]} is reached at two different stages, by an edge that skips a "
            "stage. Put a node that costs nothing into each stage that is skipped."
        )
    return stages, discounts if cyclic else discounts[:-1]


def _before_any_cycle(edges: Edges) -> set[str]:
    """The nodes that no cycle leads to."""
    parents = Counter(name for successors in edges.values() for name in successors)
    found = [name for name in edges if not parents[name]]
    for name in found:
        parents.subtract(edges[name].keys())
        found += [each for each in edges[name] if not parents[each]]
    return set(found)


def _check_lead_in(stages: list[list[str]], edges: Edges, lead_in: set[str]) -> None:
    """A node before the cycle can pass for one of the cycle's own if it has the same discount."""
    for names in stages:
        totals = {name: sum(edges[name].values()) for name in names}
        own = max(total for name, total in totals.items() if name not in lead_in)
        for name in names:
            if name in lead_in and not math.isclose(totals[name], own, rel_tol=2 * ROUNDING):
                raise ValueError(
                    f"nodes.{name} is a lead-in to the cycle, and its successors sum to "
                    f"{totals[name]:.9g} where the cycle's sum to {own:.9g}. A cyclic problem "
                    "repeats all its stages, each with one discount. Let the root lead straight "
                    "into the cycle, or unroll the graph to a finite one."
                )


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
