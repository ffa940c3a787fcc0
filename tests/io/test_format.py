"""What is promised of the format for good.

The files in `version-1/` are never written again. test_frozen.py tests most of them. sddpgym 0.1.0
made these three by `save`, with `env = tests.problems.shop_env(count=4, horizon=3)`, from:

    cuts.policy     sg.DDRSDDP(radius=0.3, bandwidth=1).train(env, iterations=10)
    network.policy  sg.PPO(layers=(4, 4)).train(env, steps=2000)
    plan.policy     sg.MPC().train(env)

The figures below are what those policies answered before they were saved.
"""

import re
from pathlib import Path

import numpy as np
import pytest

import sddpgym as sg
from sddpgym.io.version_1 import KINDS
from tests.problems import shop_env

FOLDER = Path(__file__).parent / "version-1"
PAGE = Path(__file__).parents[2] / "docs" / "architecture.md"
OBSERVATIONS = [[0, 0, 0, 5, 10], [1, 8, 3, 20, 12]]
ACTIONS = {
    "cuts": [[1, 1, -0.5, -0.6], [1, 1, -0.64, -0.58]],
    "network": [
        [0.02026697, 0.00055504, -0.059753042, -0.028862755],
        [0.009588215, 0.004890415, -0.060291071, -0.048346459],
    ],
    "plan": [
        [-0.161165903, -0.333333333, -0.848349771, -1],
        [0.96292713, 0.027230213, -0.651121861, -0.871830936],
    ],
}


@pytest.mark.parametrize("name", ACTIONS)
def test_a_file_of_version_1_acts_as_it_did_and_fits_its_environment(name):
    policy = sg.load(FOLDER / f"{name}.policy")
    np.testing.assert_allclose(policy.predict(OBSERVATIONS)[0], ACTIONS[name], atol=1e-8)
    assert not sg.evaluate({name: policy}, shop_env(horizon=3, seed=1)).failures


def test_a_cut_policy_of_version_1_decides_and_bounds_as_it_did():
    policy = sg.load(FOLDER / "cuts.policy")
    decision = policy.decide(1, {"stock": [8, 3]}, {"demand": [20, 12]})
    assert (decision.objective, decision.cost_to_go) == pytest.approx((199.5, 176.248445254))
    assert decision.marginal_values["stock"] == pytest.approx([7.82037758, 5.31935157])
    assert policy.bounds.lower == pytest.approx(832.553479980)
    # The inner bound is computed now, from the file's trial states. It may get tighter.
    assert policy.bounds.lower < policy.bounds.upper < 835.6959


def test_the_manual_lists_every_kind_with_exactly_its_fields():
    section = PAGE.read_text("utf-8").partition("## The policy file")[2]
    rows = re.findall(r"^\| `([a-z ]+)` \| ([^|]*)\|", section, re.MULTILINE)
    listed = {key: set(re.findall(r"`(\w+)`", fields)) for key, fields in rows}
    assert {kind.key: set(kind.fields) for kind in KINDS} == listed
