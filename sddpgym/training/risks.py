"""A trainer's `risk`: one for all stages, or one for each."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

from sddpgym.io.own import is_own
from sddpgym.risk import Expectation, Risk, check_risk
from sddpgym.sddp.graph import PolicyGraph

Risks = Risk | Sequence[Risk | None] | None


def checked_risks(risks: Any) -> Risks:
    """`risks`, with a list as a tuple, which nobody can change afterwards."""
    if not isinstance(risks, list | tuple):
        check_risk(risks)
        return cast(Risks, risks)
    for each in risks:
        check_risk(each)
        if is_own(each):
            raise ValueError(
                "A list of risks takes the built-in ones and None. Give a risk of your own alone, "
                "for all stages."
            )
    return tuple(risks)


def under(risks: Risks, graph: PolicyGraph) -> PolicyGraph:
    """The graph with these risks. Entry t of a list weighs stage t's outcomes, from t = 0."""
    if not isinstance(risks, Sequence):
        return replace(graph, risk=risks or Expectation())
    if len(risks) != graph.problem.horizon:
        raise ValueError(
            f"risk has {len(risks)} entries. Give one for each of the {graph.problem.horizon} "
            "stages, with None for the mean. The first weighs the first observation."
        )
    every = tuple(each or Expectation() for each in risks)
    if all(type(each) is Expectation for each in every):
        return graph
    first = None if type(every[0]) is Expectation else every[0]
    return replace(graph, risk=every, first_risk=first)
