import numpy as np
import pandas as pd
import pytest

import sddpgym as sg


def cut(index, horizon, values=None):
    values = np.arange(len(index)) if values is None else values
    return sg.Trajectories.from_series(pd.Series(values, index), horizon=horizon).values[:, :, 0]


@pytest.mark.parametrize("step", ["15min", "h", "D", "W", "MS", "ME", "QS", "YS"])
def test_paths_after_an_absent_row_keep_their_place_in_the_cycle(step):
    index = pd.date_range("2020-01-01", periods=12, freq=step).delete(4)
    with pytest.warns(UserWarning, match="Left out 1 of 4 paths.*hole in time"):
        paths = cut(index, 3, np.delete(np.arange(12), 4))
    assert paths.tolist() == [[0, 1, 2], [6, 7, 8], [9, 10, 11]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "index",
    [
        pd.bdate_range("2024-12-02", periods=32).drop(["2024-12-25", "2024-12-26"]),
        pd.date_range("2024-03-20", periods=30, tz="Europe/Madrid"),
        pd.period_range("2020-01", periods=30, freq="M"),
    ],
)
def test_weekends_holidays_and_clock_changes_are_no_holes(index):
    assert cut(index, 5).ravel().tolist() == list(range(30))


def test_rows_that_are_newest_first_are_sorted_aloud():
    with pytest.warns(UserWarning, match="sorted by time"):
        assert cut(["2024-01-03", "2024-01-02", "2024-01-01"], 3).tolist() == [[2, 1, 0]]


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pd.DataFrame({"day": pd.date_range("2024", periods=2), "a": 1}), "'day' does not hold"),
        (pd.Series([1, 2], pd.to_datetime(["2024", "2024"])), "several rows for 2024-01-01"),
        (pd.Series([1, np.nan]), "Every path has a missing value"),
        (pd.Series([1]), "at least horizon=2"),
    ],
)
def test_a_faulty_series_is_explained(frame, message):
    with pytest.raises(ValueError, match=message):
        sg.Trajectories.from_series(frame, horizon=2)
