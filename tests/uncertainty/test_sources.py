import numpy as np
import pytest

import sddpgym as sg
from tests.problems import demand_paths, shop

TWO = [[[1.0], [2.0]]]


def test_a_series_is_cut_into_windows():
    paths = sg.Trajectories.from_series(np.arange(7), horizon=3, stride=2)
    assert paths.values[:, :, 0].tolist() == [[0, 1, 2], [2, 3, 4], [4, 5, 6]]


def test_windows_with_gaps_are_left_out_aloud():
    with pytest.warns(UserWarning, match="Left out 1 of 3"):
        paths = sg.Trajectories.from_series([0, 1, np.nan, 3, 4, 5], horizon=2)
    assert paths.values[:, :, 0].tolist() == [[0, 1], [4, 5]]


def test_no_training_window_shares_a_row_with_a_test_window():
    paths = sg.Trajectories.from_series(np.arange(60), horizon=5, stride=2)
    for train, test in [paths.split(test=0.25), *paths.folds(3), paths.split()[0].split(test=2)]:
        assert not set(train.values.ravel()) & set(test.values.ravel())
    train, test = paths.split(test=7)
    assert (len(train), len(test)) == (19, 7)
    tested = np.vstack([test.values for _, test in paths.folds(3)])
    np.testing.assert_array_equal(tested, paths.values)


def test_draws_follow_the_law():
    chain = sg.MarkovChain(TWO * 2, [[[0.25, 0.75]], [[1, 0], [0.4, 0.6]]])
    paths = chain.draw(np.random.default_rng(0), 20_000)[:, :, 0]
    shares = [np.mean((paths == pair).all(axis=1)) for pair in [(1, 1), (1, 2), (2, 1), (2, 2)]]
    assert shares == pytest.approx([0.25, 0, 0.3, 0.45], abs=0.015)
    draws = sg.Independent(TWO, [[0.1, 0.9]]).draw(np.random.default_rng(0), 20_000)
    assert draws.mean() == pytest.approx(1.9, abs=0.01)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sg.Trajectories(np.ones((5, 4))), r"\(paths, stages, values\), not \(5, 4\)"),
        (lambda: sg.Trajectories([[[1], [np.nan]]]), r"NaN at index \[0, 1, 0\]"),
        (lambda: sg.Trajectories([[[1], [2, 3]]]), "rows of equal length"),
        (lambda: sg.Trajectories(np.ones((1, 2, 1))).split(), "leaves none to train on"),
        (lambda: sg.Independent(TWO, [[0.5, 0.4]]), "sums to 0.9, but .* sum to 1"),
        (lambda: sg.Independent(TWO, [[1.5, -0.5]]), "negative"),
        (lambda: sg.Independent([[1, 2]]), r"shape \(outcomes, values\)"),
        (
            lambda: sg.MarkovChain(TWO * 2, [[[1, 0]], [[1, 0], [1, 1]]]),
            r"Row 1 of transitions\[1\]",
        ),
        (lambda: sg.MarkovChain(TWO, [[0.5, 0.5]]), r"needs the shape \(1, 2\)"),
    ],
)
def test_a_faulty_source_is_explained(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (sg.Trajectories(demand_paths(horizon=3)), "3 stages, but the problem has 4"),
        (sg.Trajectories(demand_paths()[:, :, :1]), r"declares 2: demand \(2\)"),
        (sg.Trajectories(demand_paths() + 60), r"demand\[0\] = .* outside its declared bounds"),
        (sg.Simulator(lambda rng, n: np.ones((4, 2))), "must return"),
        (demand_paths(), "Wrap an array"),
        (demand_paths()[0], "Cut a table"),
        ("sales.csv", "read_table"),
        (sg.Trajectories(demand_paths()).split(), "Unpack"),
        (lambda rng, n: demand_paths(n), r"Simulator\(sample\)"),
    ],
)
def test_data_that_does_not_fit_the_problem_is_explained(source, message):
    with pytest.raises(ValueError, match=message):
        sg.ProblemEnv(sg.Problem(shop, horizon=4), source)


def test_a_simulator_with_its_arguments_swapped_is_told_their_order():
    swapped = sg.Simulator(lambda n, rng: rng.random((n, 4, 2)))
    with pytest.raises(AttributeError, match=r"sample\(rng, n\)"):
        swapped.draw(np.random.default_rng(0), 2)


def test_a_file_in_place_of_a_series_is_sent_to_the_reader():
    with pytest.raises(ValueError, match="read_table"):
        sg.Trajectories.from_series("sales.csv", horizon=4)
