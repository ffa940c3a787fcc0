"""A run goes on from the cases that its folder holds, and ends as an unbroken one does."""

import itertools
import signal
import time
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import sddpgym as sg
from sddpgym.envs.inventory import InventoryEnv
from sddpgym.papers import gao
from sddpgym.papers.experiment import Experiment, Findings, grid
from sddpgym.papers.journal import Journal
from sddpgym.training.parallel.workers import Workers


class Toy:
    """An experiment whose size is its number of cases. `faults` has an error for some of them."""

    def __init__(self, folder):
        self.folder, self.measured, self.faults = folder, [], {}

    def measure(self, size, seed, x, unset):
        if x in self.faults:
            raise self.faults.pop(x)
        self.measured.append(x)
        draws = np.random.default_rng([size, seed, x]).normal(size=2)
        # A CSV file would not give all of these back as they are.
        return {"y": draws, "name": ["NA", "1"], "upper": np.inf, "closed": np.bool_(x)}

    def run(self, size=4, seed=0):
        def cases(size):
            return grid(x=range(size), unset=[np.nan])

        self.measured.clear()
        experiment = Experiment(4, 4, cases, self.measure, lambda runs: Findings([], {"all": runs}))
        return experiment.run(size, seed, self.folder, Workers()).tables["all"]


@pytest.fixture
def toy(tmp_path):
    return Toy(tmp_path / "broken")


@pytest.fixture
def unbroken(tmp_path):
    return Toy(tmp_path / "unbroken")


def assert_ends_alike(toy, unbroken, **options):
    pd.testing.assert_frame_equal(toy.run(**options), unbroken.run(**options), check_exact=True)
    assert (toy.folder / "runs.csv").read_text() == (unbroken.folder / "runs.csv").read_text()


def test_the_rows_are_exactly_what_was_measured(toy):
    toy.run(size=1)
    expected = pd.DataFrame({"x": 0, "unset": np.nan} | Toy(None).measure(1, 0, 0, np.nan))
    pd.testing.assert_frame_equal(toy.run(size=1), expected, check_exact=True)
    assert toy.measured == []


@pytest.mark.parametrize(
    ("fault", "raised", "kept", "left"),
    [
        (KeyboardInterrupt, KeyboardInterrupt, [0, 1], [2, 3]),
        (MemoryError, ValueError, [0, 1, 3], [2]),
    ],
)
def test_only_the_missing_cases_are_measured(toy, unbroken, fault, raised, kept, left):
    toy.faults[2] = fault
    with pytest.raises(raised):
        toy.run()
    assert pd.read_csv(toy.folder / "runs.csv")["x"].unique().tolist() == kept
    assert_ends_alike(toy, unbroken)
    assert toy.measured == left


@pytest.mark.parametrize("written", [0, 1, 2, 60, -1])
def test_a_kill_in_mid_write_loses_only_that_case(toy, unbroken, written):
    toy.run()
    file = Journal(toy.folder, 4, 0).file
    whole, end, last = file.read_bytes().rpartition(b"\n")
    file.write_bytes(whole + (end + last)[:written])
    (toy.folder / "runs.csv").write_text("x,unset,y\n0,,0.1")
    assert_ends_alike(toy, unbroken)
    assert toy.measured == [3]
    toy.run()
    assert toy.measured == []


@pytest.mark.parametrize("other", [{"size": 3}, {"seed": 1}])
def test_sizes_and_seeds_neither_mix_nor_erase_each_other(toy, unbroken, other):
    toy.run()
    assert_ends_alike(toy, unbroken, **other)
    assert toy.measured == unbroken.measured
    assert_ends_alike(toy, unbroken)
    assert toy.measured == []


def test_another_version_starts_again(toy, monkeypatch):
    toy.run()
    monkeypatch.setattr(sg, "__version__", "99")
    toy.run()
    assert toy.measured == [0, 1, 2, 3]


def test_the_time_is_that_of_all_sittings_without_the_break(tmp_path, monkeypatch):
    monkeypatch.setattr(time, "monotonic", iter([0, 2, 5, 1000, 1007, 2000]).__next__)
    for sitting in ([0, 1], [2]):
        journal = Journal(tmp_path, None, 0)
        for x in sitting:
            journal.add({"x": x}, {"y": x}, cpu_seconds=1.5)
    journal = Journal(tmp_path, None, 0)
    monkeypatch.undo()
    assert (journal.seconds, journal.cpu_seconds) == (12, 4.5)


def test_a_training_that_ctrl_c_cuts_short_is_not_kept(tmp_path):
    env = InventoryEnv(products=1, horizon=2, paths=9)

    def measure(size, seed, x):
        once = itertools.chain([signal.SIGINT], itertools.repeat(None))

        def press(progress):
            if key := next(once):
                signal.raise_signal(key)

        return {"lower": sg.SDDP().train(env, iterations=5, stop=press).bounds.lower}

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            Experiment(1, 1, lambda size: grid(x=[0]), measure, print).run(
                1, 0, tmp_path, Workers()
            )
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(Journal(tmp_path, 1, 0)) == 0


def test_a_paper_s_findings_are_those_of_an_unbroken_run(tmp_path):
    experiment = gao.AGAINST_SAA
    size = replace(experiment.quick, stages=(3,), samples=(2, 5), repeats=2, iterations=2)
    unbroken = experiment.run(size, 0, tmp_path, Workers())
    rows, file = (tmp_path / "runs.csv").read_text(), Journal(tmp_path, size, 0).file
    file.write_bytes(b"\n".join(file.read_bytes().splitlines()[1::2]))
    assert str(experiment.run(size, 0, tmp_path, Workers())) == str(unbroken)
    assert (tmp_path / "runs.csv").read_text() == rows
