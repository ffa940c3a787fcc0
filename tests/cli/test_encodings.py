"""Output on consoles whose encodings lack most characters."""

import io
import sys

import numpy as np
import pandas as pd
import pytest

import sddpgym as sg
from sddpgym.cli.app import main
from sddpgym.evaluation.text import duration, for_terminal
from tests.problems import shop_env

ENCODINGS = ["ascii", "cp932", "cp1252"]


def console(monkeypatch, encoding):
    """Makes standard output strict in `encoding`, and returns a function that reads it."""
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    return lambda: stream.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize(
    ("encoding", "shown"),
    [("ascii", r"\u6c34 \xe9"), ("cp932", r"水 \xe9"), ("cp1252", r"\u6c34 é"), ("utf-8", "水 é")],
)
def test_a_report_prints_with_escapes_for_what_the_console_lacks(encoding, shown, monkeypatch):
    report = sg.evaluate({"水 é": lambda _: np.zeros(4)}, shop_env())
    report.table["decision_seconds"] = 2e-6
    printed = console(monkeypatch, encoding)
    print(report)
    assert f"{shown} is the only policy" in printed()
    assert "2.0 us" in printed()


def test_escapes_keep_the_columns_aligned_and_a_cut_cell_is_marked(monkeypatch):
    console(monkeypatch, "ascii")
    narrow = pd.DataFrame({"€": [duration(1e-6), duration(1.0)]}, ["水", "plain"])
    lines = for_terminal([""], [], [narrow], []).strip("\n").splitlines()
    assert [len(line) for line in lines] == [len(lines[0])] * 4
    wide = pd.DataFrame({str(k) * 30: ["1"] for k in range(5)}, ["a"])
    page = for_terminal([""], [], [wide], [])
    assert page.isascii()
    assert "~" in page


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("--help", "compare"),
        ("compare --help", "--seconds"),
        ("list", "hydrothermal"),
        ("list ddr-sddp", "radius"),
        ("list dd-sddp", "bandwidth"),
        ("list entropic", "gamma"),
        ("reproduce", "park"),
        ("train shop.py:env --policy myopic --out ж水é한.policy", r"\ud55c.policy"),
        ("compare shop.py:env --policies myopic,mpc", "lowest mean cost"),
    ],
)
def test_every_command_prints(line, words, encoding, run, monkeypatch):
    printed = console(monkeypatch, encoding)
    monkeypatch.setattr(sys, "argv", ["sddpgym", *line.split()])
    with pytest.raises(SystemExit) as ending:
        main()
    assert not ending.value.code
    assert words in printed()


def test_formulas_stay_readable_in_ascii(run, monkeypatch):
    printed = console(monkeypatch, "ascii")
    run("list")
    assert "sum (p - w)^2 / w <= radius^2" in printed()
    assert "1/2 ||p - w||_1 <= radius" in printed()
