import subprocess
import sys
import time
import zipfile
from pathlib import Path

import numpy as np
import pytest

import sddpgym as sg
from sddpgym.io import checkpoint
from sddpgym.io.archive import read_archive
from sddpgym.training.rl.run import Run
from tests.problems import shop_env

SMALL = {"envs": 2, "layers": (8,), "batch_size": 8}
PATHWISE = sg.Pathwise(envs=1, layers=(8,))


@pytest.fixture(scope="module")
def env():
    return shop_env()


def assert_same_files(first, second):
    """Two checkpoints hold the same weights, moments, statistics, replay and best network."""
    with zipfile.ZipFile(first) as one, zipfile.ZipFile(second) as other:
        assert one.read("arrays.bin") == other.read("arrays.bin")


def assert_same_policy(found, expected):
    np.testing.assert_equal(found.network.weights, expected.network.weights)
    columns = ["steps", "validation"]
    assert found.history[columns].equals(expected.history[columns])
    assert found.settings == expected.settings


@pytest.mark.parametrize(
    "trainer",
    [sg.PPO(**SMALL), sg.SAC(**SMALL, lookahead=2), sg.TD3(**SMALL), PATHWISE],
    ids=lambda trainer: trainer.name,
)
@pytest.mark.sweep
def test_a_run_that_crashes_twice_ends_as_an_unbroken_one(trainer, tmp_path, monkeypatch):
    # With 25 stages to a round, TD3's delayed updates are out of step with the rounds.
    env, play_round, played = shop_env(horizon=5), Run.play_round, []
    expected = trainer.train(env, steps=200, checkpoint=tmp_path / "unbroken")

    def crashing(run):
        played.append(run.steps)
        play_round(run)
        if len(played) in (1, 4):
            raise MemoryError

    monkeypatch.setattr(Run, "play_round", crashing)
    monkeypatch.setattr(checkpoint, "LEAST_INTERVAL", 0.0)
    monkeypatch.setattr(checkpoint, "MOST_SHARE", np.inf)
    for _ in range(2):
        with pytest.raises(MemoryError):
            trainer.train(env, steps=200, checkpoint=tmp_path / "broken")
    found = trainer.train(env, steps=200, checkpoint=tmp_path / "broken")
    assert played[4] == played[3] > 0
    assert_same_policy(found, expected)
    assert_same_files(tmp_path / "broken", tmp_path / "unbroken")


@pytest.mark.slow
def test_a_killed_process_is_resumed_by_another(env, tmp_path):
    path = tmp_path / "run"
    # The child saves after every round, and waits to be killed rather than finish.
    script = f"""
import sys, sddpgym as sg
from sddpgym.io import checkpoint
from sddpgym.training.rl import run
from tests.problems import shop_env
checkpoint.LEAST_INTERVAL, checkpoint.MOST_SHARE = 0, 1e9
run.Run.reason_to_stop = lambda self: sys.stdin.read() if self.steps > 500 else None
sg.PPO(**{SMALL}).train(shop_env(), steps=640, checkpoint=sys.argv[1])
"""

    def saved_steps():
        return read_archive(path, kind="network checkpoint")["state"]["agent"]["steps"]

    command = [sys.executable, "-c", script, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, cwd=Path(__file__).parents[3]) as child:
        while child.poll() is None and not (path.exists() and saved_steps()):
            time.sleep(0.01)
        child.kill()
    assert 0 < saved_steps() < 640
    found = sg.PPO(**SMALL).train(env, steps=640, checkpoint=path)
    assert_same_policy(found, sg.PPO(**SMALL).train(env, steps=640))


def test_a_finished_run_is_returned_at_once_and_a_higher_limit_goes_on(env, tmp_path, monkeypatch):
    path, trainer = tmp_path / "run", sg.SAC(**SMALL)
    first = trainer.train(env, seconds=0.1, checkpoint=path)
    with monkeypatch.context() as patch:
        patch.delattr(Run, "play_round")
        assert_same_policy(trainer.train(env, seconds=0.1, checkpoint=path), first)
    longer = trainer.train(env, steps=first.settings["steps"] + 1, checkpoint=path)
    assert longer.settings["steps"] == first.settings["steps"] + 2 * 24
    assert longer.history["seconds"].is_monotonic_increasing
    assert longer.history["seconds"].iloc[-1] > 0.1


def test_another_run_s_file_is_refused_and_kept(env, tmp_path):
    path = tmp_path / "run"
    sg.PPO(**SMALL).train(env, steps=1, checkpoint=path)
    before = path.read_bytes()
    for trainer, other, seed, words in [
        (sg.TD3(**SMALL), env, 0, r"trainer \('PPO', not 'TD3'\)"),
        (sg.PPO(**SMALL), env, 1, r"seed \(0, not 1\)"),
        (sg.PPO(**SMALL, epochs=1), env, 0, "epochs"),
        (sg.PPO(**SMALL), shop_env(seed=1), 0, "data"),
        (sg.PPO(**SMALL), shop_env(discount=0.5), 0, "problem"),
    ]:
        with pytest.raises(ValueError, match=f"another run: it differs in {words}"):
            trainer.train(other, steps=100, seed=seed, checkpoint=path)
    assert path.read_bytes() == before


def test_what_is_no_checkpoint_is_refused_and_kept(env, tmp_path):
    (notes := tmp_path / "notes.txt").write_text("mine")
    for path, words in [
        (notes, "not an sddpgym"),
        (tmp_path, "a folder"),
        (notes / "run", "cannot be written"),
        (True, "must name a file"),
    ]:
        with pytest.raises(ValueError, match=words):
            sg.PPO(**SMALL).train(env, checkpoint=path)
    assert notes.read_text() == "mine"
