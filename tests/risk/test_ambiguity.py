import numpy as np
import pytest
from scipy.optimize import linprog

from sddpgym.risk.ambiguity import Transport


@pytest.mark.parametrize("seed", range(20))
def test_the_hulls_give_the_linear_program_s_worst_distribution(seed):
    # Small whole numbers make ties among both the costs and the distances.
    rng = np.random.default_rng(seed)
    mass, reach = rng.dirichlet(np.ones(4)), rng.integers(0, 9, (4, 6))
    distances = rng.integers(0, 4, (4, 6)) * (np.arange(6) > 0.0)
    costs, other = rng.integers(-5, 5, (2, 9)) * 10.0 ** rng.integers(-6, 9)
    radius, growth = rng.choice([0, 0.2, 1, 5]), rng.choice([0, 0.2]) * np.ptp(costs)

    def worst(costs):
        gains = np.append(costs[reach], growth)
        unit = np.abs(gains).max()
        kept = np.column_stack([np.kron(np.eye(4), np.ones(6)), np.zeros(4)])
        return -unit * linprog(-gains / unit, [np.append(distances, 1)], [radius], kept, mass).fun

    risk = Transport(mass, reach, distances, radius, growth)
    value, law = risk.assess(np.full(9, 1 / 9), costs, np.zeros((9, 1)))
    rounding = 1e-9 * np.ptp(costs)
    assert value == pytest.approx(worst(costs), abs=rounding)
    assert law.sum() == pytest.approx(1)
    assert value + law @ (other - costs) <= worst(other) + rounding
