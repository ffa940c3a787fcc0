import numpy as np
import pytest
from scipy import signal, stats

import sddpgym as sg
from sddpgym.training.validation.intervals import Dependence, mean_interval, tail_mean
from sddpgym.uncertainty.sources import overlap_of

# A share of 95% has a standard error of 0.7% over this many.
TRIALS = 1000


def coverage(draw, overlap=1.0):
    """How often the interval holds 0, the true mean of every sample here."""
    rng = np.random.default_rng(0)
    intervals = np.array([mean_interval(draw(rng), Dependence(overlap)) for _ in range(TRIALS)])
    return np.mean((intervals[:, 0] <= 0) & (intervals[:, 1] >= 0))


@pytest.mark.parametrize(
    ("seeds", "luck"), [(1, 0.0), (2, 3.0), (3, 0.0), (3, 0.3), (5, 0.3), (5, 3.0)]
)
def test_intervals_cover_the_truth_under_trajectory_and_seed_noise(seeds, luck):
    def draw(rng):
        both = 0.5 * rng.normal(size=(seeds, 28))
        return rng.normal(size=28) + luck * rng.normal(size=(seeds, 1)) + both

    assert 0.93 <= coverage(draw) <= 0.98


def test_intervals_cover_the_mean_of_skewed_costs():
    assert 0.93 <= coverage(lambda rng: rng.exponential(size=(1, 40)) - 1) <= 0.98


def test_intervals_cover_the_truth_where_paths_overlap():
    def draw(rng):
        return np.convolve(rng.normal(size=67), np.ones(8), "valid")[None]

    paths = sg.Trajectories.from_series(np.zeros(67), horizon=8, stride=1)
    assert overlap_of(paths) == pytest.approx(60 * 8 / 67)
    assert 0.93 <= coverage(draw, overlap=overlap_of(paths)) <= 0.98


def test_intervals_allow_for_results_that_carry_over():
    def draw(rng):
        return signal.lfilter([1], [1, -0.6], rng.normal(size=250))[None, 50:]

    # Taken as independent, the errors would be half their true size and cover 67% of the time.
    assert 0.92 <= coverage(draw) <= 0.98
    assert Dependence().separate(np.random.default_rng(0).normal(size=(1, 2000))) > 1800


def test_a_symmetric_sample_has_student_s_interval_with_bonferroni_s_level():
    sample = np.array([[1.0, -1.0, 3.0, -3.0, 0.5, -0.5]]) + 7
    expected = stats.ttest_1samp(sample[0], 0).confidence_interval(1 - 0.05 / 3)
    assert mean_interval(sample, Dependence(), comparisons=3) == pytest.approx(tuple(expected))


def test_one_trajectory_gives_no_interval():
    assert mean_interval(np.array([[4.0], [5.0]]), Dependence()) == (-np.inf, np.inf)


@pytest.mark.parametrize(("tail", "mean"), [(1, 2.5), (0.5, 3.5), (0.375, 11 / 3), (0.01, 4)])
def test_the_tail_takes_a_share_of_the_outcome_at_its_edge(tail, mean):
    assert tail_mean(np.array([2.0, 4.0, 1.0, 3.0]), tail) == pytest.approx(mean)
