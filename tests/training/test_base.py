import itertools
from types import SimpleNamespace

import pytest

import sddpgym as sg
from sddpgym.training import base


@pytest.mark.parametrize("kind", ["SDDP", "Myopic"])
def test_a_trainer_that_is_taken_for_its_policy_says_how_to_get_one(kind):
    trainer = getattr(sg, kind)()
    with pytest.raises(AttributeError, match=rf"policy = {kind}\(...\).train\(env\)"):
        trainer.predict([0.0])
    with pytest.raises(AttributeError, match=r"no attribute 'other'$"):
        trainer.other()


def test_a_log_does_not_repeat_its_last_line(monkeypatch, capsys):
    minutes = itertools.count(0, 60)
    monkeypatch.setattr(base, "time", SimpleNamespace(monotonic=lambda: next(minutes)))
    with base.progress_display("SDDP", enabled=True) as show:
        show(None, lambda: "iteration 1")
        show(None, lambda: "iteration 2")
    assert capsys.readouterr().err == "SDDP: iteration 1\nSDDP: iteration 2\n"
