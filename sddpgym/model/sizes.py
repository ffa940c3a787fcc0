"""The sizes that a problem's values take on its data, from which every tolerance derives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sddpgym.model.arrays import Floats, Ints
from sddpgym.model.balancing import balanced
from sddpgym.model.compiled import CompiledStage
from sddpgym.model.magnitudes import largest_by, magnitudes
from sddpgym.model.program import ONE, Builder, Program

# A miss of this share of a value is rounding: float32 keeps seven digits.
HAIR = 2.5e-7
# In a sum that is minimised, nothing counts for less than this share of the heaviest term.
LIGHTEST = 1e-5


@dataclass(frozen=True)
class Sizes:
    """Typical sizes, in the user's units. A slack bound has no bearing on any of them.

    Attributes:
        states: For each entry of the state, (d,).
        uncertain: For each stage's uncertain values, (T, p), or 0 where unknown.
        rows: By stage, for the terms of each row.
        columns: By stage, for each column.
        lower: By stage, the columns' lower bounds, with the far ones made infinite.
        upper: Likewise.
        objective_scale: What a typical decision costs.
        state_prices: What a unit of each entry of the state is worth at most, held to the end.
        row_prices: By stage, the same for a unit of each row.
        violation_price: The most that a unit of any of the user's constraints is known to be worth.
    """

    states: Floats
    uncertain: Floats
    rows: tuple[Floats, ...]
    columns: tuple[Floats, ...]
    lower: tuple[Floats, ...]
    upper: tuple[Floats, ...]
    objective_scale: float
    state_prices: Floats
    row_prices: tuple[Floats, ...]
    violation_price: float

    @classmethod
    def of(
        cls,
        stages: Sequence[CompiledStage],
        programs: Sequence[Program],
        given: Floats,
        lagged: Ints,
        uncertain: Floats,
    ) -> Sizes:
        """From the sizes that are `given` for the state, (d,), and of the `uncertain` values."""
        size, (horizon, width), lags = len(given), uncertain.shape, lagged != ONE
        given[lags] = uncertain.mean(axis=0)[lagged[lags]]

        # All stages in one program, tied to one column for each entry of the state.
        builder = Builder(size + horizon * width)
        state, placed = builder.columns(size, pinned=np.arange(size)), []
        for t, stage in enumerate(stages):
            inputs = np.append(np.arange(size), size + t * width + np.arange(width))
            shared = stage.following(state)
            placed.append(builder.include(programs[t], inputs=inputs, shared=shared))
            ties = builder.rows(size, equality=True)
            builder.add(ties, [state, placed[-1].columns[stage.end]], [[1.0], [-1.0]])
        program, typical = builder.build(), np.append(given, uncertain)
        found = magnitudes(balanced(program, typical), typical)

        costs = program.objective[program.objective.column != ONE]
        spent = found.spending(costs, typical)
        lower, upper = found.near_bounds(program)
        dearest = largest_by(found.parts[found.rows + costs.column], spent, len(found.parts))
        worth = horizon * dearest[found.parts] / found.sizes
        prices = np.where(worth > 0, worth, horizon * (dearest.max() or 1.0) / found.sizes)
        pairs = zip(placed, stages, strict=True)
        stated = np.concatenate([each.rows[stage.stated_rows] for each, stage in pairs])
        return cls(
            states=np.where(lags & (given > 0), given, found.of_columns[state]),
            uncertain=uncertain,
            rows=tuple(found.of_rows[each.rows] for each in placed),
            columns=tuple(found.of_columns[each.columns] for each in placed),
            lower=tuple(lower[each.columns] for each in placed),
            upper=tuple(upper[each.columns] for each in placed),
            objective_scale=power_of_two(spent),
            state_prices=prices[found.rows + state],
            row_prices=tuple(prices[each.rows] for each in placed),
            violation_price=float(worth[stated].max(initial=0.0)),
        )

    def inputs(self, t: int) -> Floats:
        """For stage t's inputs: the state, and then the uncertain values."""
        return np.append(self.states, self.uncertain[t])

    def deterring(self, penalty: float) -> float:
        """`penalty`, unless breaking a constraint could pay at that price."""
        if penalty >= 2 * self.violation_price:
            return penalty
        return float(10 ** np.ceil(np.log10(100 * self.violation_price)))

    def is_like(self, other: Sizes) -> bool:
        """Whether the two would scale the problem about equally well."""
        ours, theirs = (np.concatenate([*s.columns, *s.uncertain]) for s in (self, other))
        known = (ours > 0) & (theirs > 0)
        return bool((np.abs(np.log2(ours[known] / theirs[known])) <= 10).all())


def felt(weights: Floats, sizes: Floats) -> Floats:
    """The weights of values of these sizes, raised where a solver would take them for 0."""
    return np.maximum(weights, LIGHTEST * (weights * sizes).max(initial=0.0) / sizes)


def power_of_two(sizes: Floats) -> float:
    """The power of two nearest to the geometric mean of the positive `sizes`."""
    sizes = sizes[sizes > 0]
    return float(2.0 ** np.rint(np.log2(sizes).mean())) if len(sizes) else 1.0
