"""Actions that lose nothing of a decision, where float64 between -1 and 1 would."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sddpgym.model.arrays import Flags, Floats


class ExactActions(np.ndarray):
    """An array of actions, which also holds the `values` that they were rounded from.

    Between 0 and 1e18, orders of 4 and of 9 have the same action. The environment takes an entry's
    value from here as long as the entry is still the action for it. Rows keep their values when
    they are indexed, and so does a copy. Any other array that is made from them has none.
    """

    values: Floats | None = None

    @classmethod
    def of(cls, actions: Floats, values: Floats) -> "ExactActions":
        exact = actions.view(cls)
        exact.values = np.array(values, dtype=np.float64)
        return exact

    def copy(self, order: Any = "C") -> "ExactActions":
        copied = super().copy(order)
        copied.values = self.values
        return copied

    def __getitem__(self, key: Any) -> Any:
        found = super().__getitem__(key)
        if isinstance(found, ExactActions) and self.values is not None:
            found.values = self.values[key]
        return found

    def __reduce__(self) -> tuple[Any, ...]:
        plain = np.array(self)
        return (np.array, (plain,)) if self.values is None else (self.of, (plain, self.values))


def gathered(pieces: Sequence[tuple[Flags, Floats]], width: int) -> Floats:
    """One batch of actions from pieces, each with the rows that it fills."""
    if len(pieces) == 1:
        return pieces[0][1]
    actions = np.empty((len(pieces[0][0]) if pieces else 0, width))
    values = actions.copy()
    for rows, piece in pieces:
        actions[rows], values[rows] = piece, getattr(piece, "values", np.nan)
    return actions if np.isnan(values).all() else ExactActions.of(actions, values)
