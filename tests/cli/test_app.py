import subprocess
import sys

import gymnasium as gym
import pytest

import sddpgym as sg
from sddpgym.cli.listing import DATA_SETS
from sddpgym.cli.trainers import TRAINERS, make_trainers
from sddpgym.data.catalogue import CATALOGUE


@pytest.mark.floors
def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "sddpgym", "compare", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--policies" in done.stdout
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert {"torch", "cvxpy", "matplotlib", "numba", "pandas", "scipy"} & loaded == set()
    assert "typer" in loaded


def test_every_exported_trainer_and_every_data_set_is_listed(run):
    assert set(TRAINERS.values()) == {n for n in sg.__all__ if hasattr(getattr(sg, n), "train")}
    listed = run("list").out
    assert [name for name in [*TRAINERS, *DATA_SETS, *CATALOGUE] if name not in listed] == []


def test_a_name_is_described_with_its_options(run):
    assert "start_month=1" in run("list hydrothermal").out
    assert "radius=None" in run("list DDR-SDDP").out
    assert run("list nothing").status == 1


def test_on_wind_storage_the_kernel_s_bandwidth_is_on_principal_components():
    env = gym.make("sddpgym/WindStorage-v0", horizon=2, paths=3).unwrapped
    trainers = make_trainers("dd-sddp,ddr-sddp:bandwidth=2,dd-sddp:bandwidth=2:features=raw", env)
    assert [each.features for each in trainers.values()] == ["auto", "pca", "raw"]
