"""Merit orders: columns that differ only in cost and size, solved as one.

The plants of a bus each have a single entry, in its balance. Taken in the order of their costs they
make that row's slack a convex, piecewise linear cost. The simplex sees one *block* of it at a time,
as the slack's bounds and cost, and moves to the next when it gets to an end.
"""

import numpy as np

from sddpgym.model import Floats
from sddpgym.solver.kernel.tableau import (
    NONE,
    PRICED,
    WRONG_SIGN,
    Tableau,
    compiled,
    inlined,
    signed,
)


@inlined
def slack_of(lp: Tableau, order: int) -> int:
    return signed(len(lp.value) - len(lp.basic) + lp.orders.row[order])


@inlined
def reduced_cost(lp: Tableau, order: int, block: int) -> float:
    orders = lp.orders
    return float(orders.weight[0] * orders.slope[block] - lp.dual[orders.row[order]])


@inlined
def enter(lp: Tableau, order: int, block: int, constants: float) -> None:
    """Gives the slack a block's numbers. Without `constants` its bounds are those of phase one."""
    orders, slack = lp.orders, slack_of(lp, order)
    low, high = orders.ends[block, 0], orders.ends[block, 1]
    orders.block[order] = block
    lp.lower[slack] = low if constants else -1.0 * (low == -np.inf)
    lp.upper[slack] = high if constants else 1.0 * (high == np.inf)
    lp.cost[slack] = orders.weight[0] * orders.slope[block]
    lp.reduced[slack] = reduced_cost(lp, order, block)


@inlined
def advance(lp: Tableau, order: int, way: float, constants: float) -> bool:
    """Enters the next block up or down, if there is one, so that the slack can move on that way."""
    orders = lp.orders
    block = orders.block[order] + (1 if way > 0.0 else -1)
    if orders.held[order] or not orders.first[order] <= block < orders.first[order + 1]:
        return False
    enter(lp, order, block, constants)
    lp.direction[slack_of(lp, order)] = way
    return True


@inlined
def face(lp: Tableau, order: int, way: float, constants: float) -> None:
    """A non-basic slack lies between two blocks. This gives it the one in which it moves `way`."""
    slack = slack_of(lp, order)
    # In a block of no width, the reduced cost says at which end it counts as being.
    facing = lp.direction[slack] if lp.direction[slack] != 0.0 else lp.reduced[slack]
    if (facing < 0.0) != (way < 0.0):
        advance(lp, order, way, constants)
    elif not lp.orders.held[order]:
        lp.direction[slack] = way


@compiled
def choose_blocks(lp: Tableau, constants: float) -> None:
    """Enters each order's block. Once priced, a non-basic one moves to suit its row's dual."""
    orders = lp.orders
    for order in range(len(orders.row)):
        block, slack = orders.block[order], slack_of(lp, order)
        if orders.held[order]:
            continue
        if lp.counters[PRICED] and lp.position[slack] == NONE:
            last = orders.first[order + 1] - 1
            while block < last and reduced_cost(lp, order, block) < -WRONG_SIGN:
                block += 1
            while block > orders.first[order] and reduced_cost(lp, order, block) > WRONG_SIGN:
                block -= 1
        enter(lp, order, block, constants)


@inlined
def span_all_blocks(lp: Tableau) -> None:
    """Gives each slack the bounds of its whole order, for a proof of infeasibility."""
    orders = lp.orders
    for order in range(len(orders.row)):
        if not orders.held[order]:
            lp.lower[slack_of(lp, order)] = orders.ends[orders.first[order], 0]
            lp.upper[slack_of(lp, order)] = orders.ends[orders.first[order + 1] - 1, 1]


@inlined
def spent(lp: Tableau, order: int) -> float:
    """What the order's columns cost at the present solution."""
    orders, block = lp.orders, lp.orders.block[order]
    moved = lp.value[slack_of(lp, order)] - orders.origin[block]
    return float(orders.weight[0] * (orders.spent[block] + orders.slope[block] * moved))


@inlined
def write_members(lp: Tableau, columns: Floats) -> None:
    """Writes the merged columns' values, in the user's units, as far as `columns` goes."""
    orders = lp.orders
    for order in range(len(orders.row) if len(columns) > orders.first_member else 0):
        present, value = orders.block[order], lp.value[slack_of(lp, order)]
        for block in range(orders.first[order], orders.first[order + 1]):
            if orders.member[block] >= len(columns):
                continue
            low, high = orders.member_ends[block, 0], orders.member_ends[block, 1]
            if block != present or value == orders.ends[block, 0] or value == orders.ends[block, 1]:
                filled = block < present or (block == present and value == orders.ends[block, 1])
                columns[orders.member[block]] = high if filled else low
            else:
                least, most = min(low, high), max(low, high)
                moved = (value - orders.origin[block]) * orders.member_rate[block]
                columns[orders.member[block]] = min(
                    max(min(max(0.0, least), most) + moved, least), most
                )
