import errno
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import sddpgym as sg
from sddpgym.io import checkpoint
from sddpgym.io.archive import read_archive, write_archive
from tests.io.samples import MeanExcess, total
from tests.problems import RandomProblem, shop_env, thrifty_env
from tests.sddp.test_continuous import CASES
from tests.sddp.test_integer import SPECS, env_of
from tests.tiny_farm import TinyFarm

RUNS = {
    "sddp": (shop_env, sg.SDDP()),
    "own costs": (lambda: RandomProblem(0).env(), sg.DDRSDDP(radius=0.3, passes=2)),
    "highs": (shop_env, sg.DDSDDP(solver="highs")),
    "own code": (shop_env, sg.DDSDDP(features=total, risk=MeanExcess())),
    "quasi": (shop_env, sg.SDDP(search="quasi", multicut=True)),
    "explore": (shop_env, sg.SDDP(search="explore")),
    "penalty": (thrifty_env, sg.SDDP(search="gap", lipschitz=0.5)),
    "fences": (thrifty_env, sg.SDDP(search="nonsequential", recourse="cuts")),
    "robust": (shop_env, sg.WassersteinDDP(radius=2)),
    "proximal": (shop_env, sg.SDDP(proximal=0.5)),
    "groups": (lambda: shop_env(count=100), sg.SDDP(cuts="partition")),
    "partition": (CASES["demand"][0], sg.SDDP()),
    "integer": (lambda: env_of(SPECS["binary"]), sg.SDDP()),
    "written out": (lambda: TinyFarm().env(), sg.DDRSDDP(radius=0.3)),
}


def assert_same_policy(found, expected):
    columns = ["lower", "upper"]
    np.testing.assert_array_equal(found.history[columns], expected.history[columns])
    for ours, theirs in zip(*(p._decisions.future.cuts for p in (found, expected)), strict=True):
        np.testing.assert_array_equal(ours.used, theirs.used)
    assert found.settings == expected.settings


@pytest.mark.filterwarnings("ignore:Training ended while")
@pytest.mark.parametrize("name", RUNS)
@pytest.mark.sweep
def test_a_resumed_run_equals_an_unbroken_one(name, tmp_path):
    make, trainer = RUNS[name]
    env, path = make(), tmp_path / "run.checkpoint"
    for iterations in (1, 4, 9):
        resumed = trainer.train(env, seed=3, iterations=iterations, checkpoint=path)
    assert_same_policy(resumed, trainer.train(env, seed=3, iterations=9))
    assert resumed.history["seconds"].is_monotonic_increasing


KILLED_PART_WAY = """
import os, signal, sys
import sddpgym as sg
from sddpgym.io import checkpoint
from sddpgym.sddp.subproblem import StageSubproblems
from tests.problems import shop_env

checkpoint.LEAST_INTERVAL, checkpoint.MOST_SHARE = 0.0, float("inf")
add_cut, calls = StageSubproblems.add_cut, iter(range(3 * 12 + 1))
StageSubproblems.add_cut = lambda *given: (
    os.kill(os.getpid(), signal.SIGKILL) if next(calls, None) is None else add_cut(*given)
)
sg.DDSDDP().train(shop_env(), iterations=30, checkpoint=sys.argv[1])
"""


@pytest.mark.slow
def test_a_killed_process_is_resumed(tmp_path, request):
    path = tmp_path / "run.checkpoint"
    command = [sys.executable, "-c", KILLED_PART_WAY, str(path)]
    assert subprocess.run(command, cwd=request.config.rootpath).returncode == -signal.SIGKILL
    env, trainer = shop_env(), sg.DDSDDP()
    assert len(trainer.train(env, iterations=1, checkpoint=path).history) == 12
    resumed = trainer.train(env, iterations=30, checkpoint=path)
    assert_same_policy(resumed, trainer.train(env, iterations=30))


@pytest.mark.parametrize(
    ("train", "difference"),
    [
        (lambda path: sg.SDDP().train(shop_env(), seed=1, checkpoint=path), "seed"),
        (lambda path: sg.DDSDDP().train(shop_env(), checkpoint=path), "trainer"),
        (lambda path: sg.SDDP(risk=sg.CVaR(tail=0.5)).train(shop_env(), checkpoint=path), "risk"),
        (lambda path: sg.SDDP().train(shop_env(seed=1), checkpoint=path), "data"),
        (lambda path: sg.SDDP().train(shop_env(discount=0.9), checkpoint=path), "problem"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_left_alone(train, difference, tmp_path):
    path = tmp_path / "run.checkpoint"
    sg.SDDP().train(shop_env(), iterations=2, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"another run: it differs in {difference}"):
        train(path)
    assert path.read_bytes() == before


def test_bases_that_do_not_fit_the_program_are_left_out(tmp_path):
    path, env = tmp_path / "run.checkpoint", shop_env()
    sg.SDDP().train(env, iterations=2, checkpoint=path)
    tree = read_archive(path, kind="cut checkpoint")
    for solver in tree["state"]["stages"]["solvers"]:
        solver["bases"]["basic"][:] = 10**9
    write_archive(path, tree, kind="cut checkpoint")
    resumed, fresh = (sg.SDDP().train(env, gap=1e-7, checkpoint=each) for each in (path, None))
    assert resumed.bounds.lower == pytest.approx(fresh.bounds.lower, rel=2e-7)


def test_a_problem_whose_decisions_have_become_whole_is_another_run(tmp_path):
    def train(integer):
        def stage(s):
            s.minimize(cp.abs(s.control("boxes", lower=1, upper=3, integer=integer) - 1.5))

        env = sg.ProblemEnv(sg.Problem(stage, horizon=1), sg.Trajectories(np.empty((1, 1, 0))))
        return sg.SDDP().train(env, iterations=1, checkpoint=tmp_path / "run")

    train(False)
    with pytest.raises(ValueError, match="differs in problem"):
        train(True)


# By family: the trainer, its limit, and how far a policy has got.
FAMILIES = {
    "cuts": (sg.SDDP, {"iterations": 6}, lambda policy: len(policy.history)),
    "agent": (
        lambda: sg.PPO(layers=(4,), envs=2),
        {"steps": 192},
        lambda policy: policy.settings["steps"],
    ),
}


@pytest.fixture
def failing(monkeypatch):
    """Makes every save due, and takes the numbers of the writes that find the disk full."""
    monkeypatch.setattr(checkpoint, "LEAST_INTERVAL", 0.0)
    monkeypatch.setattr(checkpoint, "MOST_SHARE", np.inf)

    def fail(numbers):
        writes = []

        def fsync(_):
            writes.append(None)
            if len(writes) in numbers:
                raise OSError(errno.ENOSPC, "No space left on device")

        monkeypatch.setattr(os, "fsync", fsync)

    return fail


@pytest.mark.parametrize("family", FAMILIES)
def test_a_full_disk_costs_neither_the_run_nor_the_last_good_file(family, failing, tmp_path):
    make, limit, done = FAMILIES[family]
    env, path, ((unit, most),) = shop_env(), tmp_path / "run", limit.items()
    make().train(env, checkpoint=path, **{unit: most // 2})
    good = path.read_bytes()
    failing(range(100))
    with pytest.warns(UserWarning, match="No space left on device") as caught:
        policy = make().train(env, checkpoint=path, **limit)
    assert done(policy) == most
    assert ["Training goes on" in str(each.message) for each in caught] == [True, False]
    assert path.read_bytes() == good
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("family", FAMILIES)
def test_saves_go_on_once_there_is_room_again(family, failing, tmp_path):
    make, limit, done = FAMILIES[family]
    env, path, ((unit, most),) = shop_env(), tmp_path / "run", limit.items()
    failing([1, 2, 4])
    with pytest.warns(UserWarning, match="Training goes on") as caught:
        make().train(env, checkpoint=path, **limit)
    assert len(caught) == 2
    assert done(make().train(env, checkpoint=path, **{unit: 1})) == most


def test_a_folder_that_is_lost_midway_only_warns(tmp_path, monkeypatch):
    folder, write = tmp_path / "runs", checkpoint.storage.write

    def write_and_lose(*given, **options):
        write(*given, **options)
        shutil.rmtree(folder)
        folder.touch()

    monkeypatch.setattr(checkpoint.storage, "write", write_and_lose)
    with pytest.warns(UserWarning, match="runs.run could not be written"):
        policy = sg.SDDP().train(shop_env(), iterations=6, checkpoint=folder / "run")
    assert_same_policy(policy, sg.SDDP().train(shop_env(), iterations=6))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("name", ["file/run", "x" * 300, "."], ids=["in a file", "long", "folder"])
def test_an_unusable_path_is_refused_before_any_save(family, name, tmp_path, monkeypatch):
    make, limit, _ = FAMILIES[family]
    (tmp_path / "file").touch()
    monkeypatch.setattr(checkpoint.Checkpoint, "save_if_due", lambda *_: pytest.fail("It trained."))
    with pytest.raises(ValueError, match=r"cannot be written|is a folder"):
        make().train(shop_env(), checkpoint=tmp_path / name, **limit)


def test_a_read_only_folder_gives_a_finished_run_but_takes_no_more(tmp_path, monkeypatch):
    env, path, opened = shop_env(), tmp_path / "run", Path.open
    sg.SDDP().train(env, iterations=3, checkpoint=path)

    def read_only(file, mode="r", *given, **options):
        # Permissions would not stop a test that runs as root.
        if file.parent == tmp_path and "r" not in mode:
            raise PermissionError(errno.EACCES, "Permission denied")
        return opened(file, mode, *given, **options)

    monkeypatch.setattr(Path, "open", read_only)
    assert len(sg.SDDP().train(env, iterations=3, checkpoint=path).history) == 3
    with pytest.raises(ValueError, match=r"cannot be written.*Permission denied"):
        sg.SDDP().train(env, iterations=9, checkpoint=path)
