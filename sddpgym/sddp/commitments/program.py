"""One program for a stage's commitments and for settling them under each realisation after it."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from sddpgym.model import ONE, Builder, CompiledStage, Flags, Floats, Ints, Program
from sddpgym.model.elastic import soften
from sddpgym.risk import Expectation
from sddpgym.sddp.commitments.graph import TwoStageGraph
from sddpgym.sddp.graph import ROOT
from sddpgym.solver import CutLink, Link, PointLink

Head = Literal["commitments", "whole", "softened"]
"""How much of the stage itself is decided: its commitments at a given end state, or all of it."""


@dataclass(frozen=True)
class ExtensiveForm:
    """Stage t, and a copy of the settling part of its successor for each realisation.

    Its inputs are stage t's, each realisation's uncertain values, and `risk_rows` planes
    (intercept, weights) that bound the risk of their costs from below. That risk is the last
    column. The root stands for the initial state, and has one realisation.
    """

    program: Program
    typical: Floats
    link: Link | None
    """Ties each realisation's end state to a pool: of cuts, or of points (0, state, cost)."""
    costs: Ints
    """The columns of each realisation's cost, with its future."""
    ends: Ints
    """The columns of each realisation's carried end state, (realisations, entries)."""
    slack: Ints
    """The columns by which an end state leaves its points' hull."""
    risk_rows: int
    duals: int
    """How many further inputs are the right sides of the named constraints of a decided stage."""


def extensive_form(
    graph: TwoStageGraph, t: int, head: Head, *, soft: bool, slopes: Floats | None = None
) -> ExtensiveForm:
    """Builds the program.

    Args:
        soft: Whether all but a `"whole"` head may break constraints, at the problem's penalty.
        slopes: Where given, the future is an envelope of points that goes on at these slopes.
    """
    problem, carried, after = graph.problem, graph.carried, graph.successor(t)
    size, width = problem.states.size, problem.uncertain.size
    count = 1 if t == ROOT else graph.reduction.width(after)
    risk_rows = 1 if count == 1 or isinstance(graph.risk_at(after), Expectation) else count + 2
    typical = np.concatenate(
        [
            graph.sizes.inputs(max(t, 0)),
            np.tile(graph.sizes.inputs(after)[size:], count),
            np.tile(np.append(graph.objective_scale, np.ones(count)), risk_rows),
        ]
    )
    builder = Builder(len(typical))
    if t == ROOT:
        handed_on, start_inputs = builder.columns(size, pinned=np.arange(size)), np.arange(size)
    else:
        stage = problem.stages[t] if head != "commitments" else _committing(graph, t)
        breakable = head == "softened" or (soft and head == "commitments")
        handed_on = builder.include(_priced(graph, stage, breakable)).columns[:size]
        start_inputs = problem.start_inputs(size + np.arange(width))

    last = after not in graph.stages
    child = problem.stages[after] if last else _settling(graph, after)
    program = _priced(graph, child, soft)
    shared = np.full(program.columns, ONE)
    shared[child.start] = handed_on
    totals = builder.rows(count, equality=True)
    ends = np.empty((count, len(carried)), dtype=np.int64)
    for k in range(count):
        inputs = np.append(start_inputs, size + (k + 1) * width + np.arange(width))
        placed = builder.include(program, inputs=inputs, shared=shared, row=totals[k])
        ends[k] = placed.columns[carried]

    link: Link | None = None
    slack = np.empty(0, dtype=np.int64)
    if not last:
        futures = builder.columns(count)
        builder.add(totals, futures, 1.0)
        link = CutLink(ends, futures)
        if slopes is not None:
            link, slack = _envelopes(builder, np.column_stack([ends, futures]), totals, slopes)
    costs, risk = builder.columns(count), builder.columns(1)
    builder.add(totals, costs, -1.0)
    builder.charge(risk, 1.0 if t == ROOT else problem.discount)

    # Written as weights · (costs - risk), a plane of zeros says nothing.
    planes = np.arange(len(typical) - risk_rows * (count + 1), len(typical)).reshape(risk_rows, -1)
    rows = builder.rows(risk_rows, equality=False)[:, None]
    builder.add(rows, np.append(ONE, costs), 1.0, planes)
    builder.add(rows, risk, -1.0, planes[:, 1:])
    duals = 0 if head == "commitments" else problem.stages[t].open_right_sides(builder)
    typical = np.append(typical, np.zeros(duals))
    return ExtensiveForm(builder.build(), typical, link, costs, ends, slack, risk_rows, duals)


def _envelopes(builder: Builder, mixed: Ints, totals: Ints, slopes: Floats) -> tuple[Link, Ints]:
    """Makes each row of `mixed`, an end state and its future, a mix of points plus priced slack."""
    count, size = mixed.shape
    rows = builder.rows(count * (size + 1), equality=True).reshape(count, -1)
    builder.add(rows, np.column_stack([mixed, np.full(count, ONE)]), -1.0)
    slack = builder.absolute(rows[:, : size - 1].ravel()).reshape(2, count, -1)
    builder.add(totals[:, None], slack, slopes)
    return PointLink(rows[:, :-1], rows[:, -1]), slack.ravel()


def _committing(graph: TwoStageGraph, t: int) -> CompiledStage:
    """The part of stage t that makes commitments, with its carried end state given as inputs."""
    rows, columns = graph.problem.commitment_part(t)
    stage = _part(graph.problem.stages[t], rows, np.append(columns, False))
    pinned = stage.program.pinned.copy()
    pinned[graph.carried] = graph.carried
    return replace(stage, program=replace(stage.program, pinned=pinned))


def _settling(graph: TwoStageGraph, t: int) -> CompiledStage:
    """All the rest of stage t."""
    rows, columns = graph.problem.commitment_part(t)
    return _part(graph.problem.stages[t], ~rows, np.append(~columns, True))


def _part(stage: CompiledStage, rows: Flags, columns: Flags) -> CompiledStage:
    """Some rows, and the costs of some columns (and then the constant). Other columns are 0."""
    program = stage.program
    terms, places = program.constraints[rows[program.constraints.row]], np.cumsum(rows) - 1
    part = replace(
        program,
        objective=program.objective[columns[program.objective.column]],
        constraints=replace(terms, row=places[terms.row]),
        cones=tuple(cone.renumbered(places) for cone in program.cones if rows[cone.rows[0]]),
        equality=program.equality[rows],
        lower=np.where(columns[:-1], program.lower, 0.0),
        upper=np.where(columns[:-1], program.upper, 0.0),
    )
    return replace(stage, program=part, origin=stage.origin[rows], prices=None)


def _priced(graph: TwoStageGraph, stage: CompiledStage, breakable: bool) -> Program:
    if not breakable:
        return stage.program
    builder = Builder(stage.program.inputs)
    broken = soften(builder, stage, builder.include(stage.program))
    builder.charge(broken, graph.sizes.deterring(graph.problem.violation_penalty))
    return builder.build()
