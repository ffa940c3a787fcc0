import itertools

import numpy as np
import pytest
from scipy.optimize import linprog

from sddpgym.uncertainty.balls import Balls


def balls_of(samples, box, steps, radius, units=None):
    size = samples.shape[1]
    units = np.ones(size) if units is None else units
    return Balls(samples, np.array(box), steps, units, radius, np.zeros((1, 2, size, 0)))


@pytest.mark.parametrize("seed", range(12))
def test_the_vertices_and_the_best_move_reach_as_far_as_a_linear_program(seed):
    # Round numbers put samples on bounds, and bounds exactly a radius away.
    rng = np.random.default_rng(seed)
    rooms, steps = rng.choice([0, 0.5, 1, 1.5, np.inf], (2, 4)), rng.choice([0, 1, np.inf], (2, 4))
    sample, radius = rng.integers(-3, 3, (1, 4)) / 2, rng.choice([1, 2.5, 9])
    units = rng.choice([0.5, 1, 2], 4)
    balls = balls_of(sample, [sample[0] - rooms[0], sample[0] + rooms[1]], steps, radius, units)
    (vertices,) = balls.extreme_moves(1000)

    limits = [(0, room) for room in np.minimum(rooms, steps).ravel()]
    for signs in itertools.product([-1, 1], repeat=4):
        direction = signs * rng.random(4)
        costs, lengths = np.append(direction, -direction), np.tile(1 / units, (1, 2))
        best = -linprog(costs, lengths, [radius], bounds=limits).fun
        assert (vertices @ direction).max() == pytest.approx(best, abs=1e-12)
        (move,) = balls.best_moves(sample, balls.gains(np.zeros(1, int), direction[None]))
        assert move @ direction == pytest.approx(best, abs=1e-12)


def test_a_ball_clear_of_the_bounds_has_two_vertices_for_each_value():
    box, steps = np.outer([0, 5], np.ones(200)), np.full((2, 200), np.inf)
    balls = balls_of(np.full((3, 200), 2.0), box, steps, 1.0)
    assert balls.extreme_moves(1200).shape == (3, 400, 200)
    assert balls.extreme_moves(1199) is None


def test_where_distance_has_a_price_a_value_goes_to_its_bound_if_it_earns_more():
    box, steps = [[0, 0, 0], [4, 4, np.inf]], np.full((2, 3), np.inf)
    balls = balls_of(np.array([[1.0, 2.0, 3.0]]), box, steps, None)
    gains = balls.gains(np.zeros(1, int), np.array([[-3.0, 1.0, 5.0]]))
    assert balls.best_moves(balls.values, gains, 2.0).tolist() == [[-1, 0, 0]]
    assert balls.best_moves(balls.values, gains, 0.5).tolist() == [[-1, 2, 0]]
    assert {*map(tuple, balls.extreme_moves(18)[0])} == {
        *itertools.product([0, -1, 3], [0, -2, 2], [0, -3])
    }
