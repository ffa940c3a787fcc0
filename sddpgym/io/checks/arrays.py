"""What the checks ask of an array."""

import numpy as np
from numpy.typing import NDArray

from sddpgym.envs.warp import KNOTS
from sddpgym.model import Floats


def require(what: str, holds: bool | np.bool_) -> None:
    if not holds:
        raise ValueError(f"the sizes or numbers in its {what} do not fit together")


def shaped(shape: tuple[float, ...], *arrays: NDArray[np.generic]) -> bool:
    """Whether each array has this shape, and only finite entries."""
    return all(array.shape == shape and np.isfinite(array).all() for array in arrays)


def are_distributions(shape: tuple[float, ...], rows: NDArray[np.float64]) -> bool:
    sums = rows.sum(axis=-1) if rows.size and shaped(shape, rows) else 0.0
    return bool(np.allclose(sums, 1.0, atol=1e-4) and (rows >= 0).all())


def within(indices: NDArray[np.number], first: int, end: int) -> bool:
    return bool(((first <= indices) & (indices < end)).all())


def is_warp(shape: tuple[int, ...], knots: Floats | None) -> bool:
    if knots is None:
        return True
    return shaped((*shape, KNOTS), knots) and bool(
        (np.diff(knots, prepend=-1, append=1) >= 0).all()
    )
