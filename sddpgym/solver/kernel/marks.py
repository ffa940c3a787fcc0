"""Sets of rows as bits, which say where the inverse may have entries other than 0."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import extending, types

from sddpgym.model import Floats
from sddpgym.solver.kernel.tableau import Index, Marks, inlined, vectorised

BITS = 64
# With more marks than this in a word, a vectorised loop over all its places is quicker.
CROWDED = 6
FIRST = np.uint64(1)


def _instruction(emit: Callable[[Any, Any], Any]) -> Callable[[np.uint64], int]:
    def typed(_: Any, word: Any) -> Any:
        return types.int64(word), lambda _, builder, __, arguments: emit(builder, arguments[0])

    return cast(Callable[[np.uint64], int], extending.intrinsic(typed))


lowest_bit = _instruction(lambda builder, word: builder.cttz(word, ir.IntType(1)(1)))
bit_count = _instruction(lambda builder, word: builder.ctpop(word))


@inlined
def words_for(places: int) -> int:
    return (places + BITS - 1) >> 6


@inlined
def mark(marks: Marks, place: int) -> None:
    marks[place >> 6] |= FIRST << np.uint64(place & 63)


@inlined
def join(marks: Marks, others: Marks, words: int) -> None:
    for w in range(words):
        marks[w] |= others[w]


@inlined
def nonzero(marks: Marks, words: int, vector: Floats, places: Index) -> int:
    """Lists the marked places at which `vector` is not 0, and unmarks the others."""
    count = 0
    for w in range(words):
        left = kept = marks[w]
        while left:
            place, rest = BITS * w + lowest_bit(left), left & (left - FIRST)
            places[count], holds = place, vector[place] != 0.0
            count += holds
            kept, left = kept if holds else kept ^ left ^ rest, rest
        marks[w] = kept
    return count


@vectorised
def dense_dot(left: Floats, right: Floats, first: int, end: int) -> float:
    total = 0.0
    for k in range(first, end):
        total += left[k] * right[k]
    return total


@vectorised
def dense_add(factor: float, source: Floats, target: Floats, first: int, end: int) -> None:
    for k in range(first, end):
        target[k] += factor * source[k]


@inlined
def dot(marks: Marks, size: int, marked: Floats, vector: Floats) -> float:
    """The product of two vectors of that size, of which the first is 0 where it has no mark."""
    total = 0.0
    for w in range(words_for(size)):
        left = marks[w]
        if bit_count(left) > CROWDED:
            total += dense_dot(marked, vector, BITS * w, min(BITS * w + BITS, size))
            continue
        while left:
            k, left = BITS * w + lowest_bit(left), left & (left - FIRST)
            total += marked[k] * vector[k]
    return total


@inlined
def add(marks: Marks, size: int, factor: float, marked: Floats, vector: Floats) -> None:
    """vector += factor · marked, likewise."""
    for w in range(words_for(size)):
        left = marks[w]
        if bit_count(left) > CROWDED:
            dense_add(factor, marked, vector, BITS * w, min(BITS * w + BITS, size))
            continue
        while left:
            k, left = BITS * w + lowest_bit(left), left & (left - FIRST)
            vector[k] += factor * marked[k]


@inlined
def clear(marks: Marks, marked: Floats) -> None:
    for w in range(len(marks)):
        left, marks[w] = marks[w], 0
        while left:
            marked[BITS * w + lowest_bit(left)] = 0.0
            left &= left - FIRST
