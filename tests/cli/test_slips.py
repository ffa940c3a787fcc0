import sys

import pytest


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ("--horizon 4", "--set horizon=..."),
        ("--sheet Sales", "--read sheet=..."),
        ("--data Sales 2024.xlsx", "needs quotes"),
        ("--secnds 4", "--seconds"),
    ],
)
@pytest.mark.floors
def test_a_misplaced_word_is_told_where_it_belongs(run, words, advice):
    done = run(f"compare inventory {words}")
    assert done.status == 2
    assert advice in " ".join(done.err.replace("│", "").split())


def test_only_a_terminal_is_told_of_the_loading(run, monkeypatch):
    assert not run("list sddp").err
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    done = run("list sddp")
    assert "Loading" in done.err
    assert "Options" in done.out
