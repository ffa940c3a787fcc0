import json
import subprocess
import sys
from functools import cached_property

import numpy as np
import pandas as pd
import pytest

import sddpgym as sg
from sddpgym.io.archive import read_archive, write_archive
from sddpgym.solver.pool import Pools
from tests.io.samples import OWN, SAMPLES, MeanExcess, actions, sample, total
from tests.problems import demand_paths, shop_env

# Attributes that hold only solvers, which are built on first use, or a run's earlier networks.
CACHES = {"_built", "_solvers", "_turn", "_earlier"}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.policy"


def assert_same(new, old, where):
    """Every attribute, private ones too, so that one which the file leaves out shows."""
    if isinstance(old, np.ndarray):
        np.testing.assert_array_equal(new, old, err_msg=where)
    elif isinstance(old, pd.DataFrame):
        pd.testing.assert_frame_equal(new, old)
    elif isinstance(old, Pools):
        assert_same(new.used, old.used, where)
    elif isinstance(old, list | tuple):
        assert (type(new), len(new)) == (type(old), len(old)), where
        for k, pair in enumerate(zip(new, old, strict=True)):
            assert_same(*pair, f"{where}[{k}]")
    elif isinstance(old, dict):
        assert set(new) == set(old), f"{where}: name what is missing in io/version_1.py"
        for key in old:
            assert_same(new[key], old[key], f"{where}.{key}")
    elif type(old).__module__.startswith("sddpgym"):
        assert type(new) is type(old), where
        assert_same(attributes(new), attributes(old), where)
    else:
        assert new == old, where


def attributes(thing):
    return {
        name: value
        for name, value in vars(thing).items()
        if name not in CACHES
        and value is not None
        and not isinstance(getattr(type(thing), name, None), cached_property)
    }


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.sweep
def test_every_kind_of_policy_comes_back_whole_and_decides_the_same(name, path):
    env, policy, own = sample(name)
    policy.save(path)
    for _ in range(2):
        loaded = sg.load(path, **own)
        loaded.save(path)
        for each in (loaded, policy):
            getattr(each, "history", None)  # It becomes a DataFrame on first use.
        assert_same(loaded, policy, "policy")
    np.testing.assert_array_equal(actions(loaded, env), actions(policy, env))


def test_every_trainer_has_a_sample():
    trainers = [getattr(sg, name) for name in sg.__all__ if hasattr(getattr(sg, name), "train")]
    # SAC and TD3 give the same class of policy as PPO.
    wanted = {trainer.name for trainer in trainers} - {"SAC", "TD3"}
    assert wanted <= {sample(name)[1].settings["trainer"] for name in SAMPLES}


def test_saving_leaves_the_second_bound_for_its_first_use(path):
    policy = sg.DDRSDDP().train(shop_env(), iterations=5)
    policy.save(path)
    loaded = sg.load(path)
    assert "not yet computed" in repr(policy) == repr(loaded)
    assert loaded.bounds.upper == policy.bounds.upper > loaded.bounds.lower
    policy.save(path)
    assert "certified" in repr(sg.load(path))


@pytest.mark.slow
def test_another_process_decides_without_the_stage_function_cvxpy_or_torch(tmp_path):
    expected = []
    for name in ("regimes", "network"):
        sample(name)[1].save(tmp_path / name)
        expected.append(sample(name)[1].predict([1, 5, 6, 30, 40])[0].tolist())
    script = (
        "import sys; sys.modules.update(dict.fromkeys("
        "['cvxpy', 'torch', 'stable_baselines3', 'hmmlearn', 'matplotlib', 'tests']));"
        "import sddpgym as sg; policies = [sg.load(path) for path in sys.argv[1:]];"
        "assert policies[0].decide(1, [5, 6], [30, 40]).objective < policies[0].bounds.upper;"
        "print([policy.predict([1, 5, 6, 30, 40])[0].tolist() for policy in policies])"
    )
    files = [tmp_path / "regimes", tmp_path / "network"]
    assert json.loads(subprocess.check_output([sys.executable, "-c", script, *files])) == expected


def test_a_loaded_policy_still_knows_its_training_paths(path):
    env, policy, _ = sample("sddp")
    policy.save(path)
    with pytest.warns(UserWarning, match="was trained on 8 of these 8"):
        sg.evaluate({"loaded": sg.load(path)}, env)


def test_users_names_stay_text_and_a_problem_needs_no_state(path):
    def stage(s):
        sold = s.control("@", lower=0, upper=9)
        s.require(sold <= s.uncertain("$array 水", lower=0, upper=9), name="@same")
        s.maximize(sold)

    source = sg.Trajectories(demand_paths(horizon=2)[:, :, :1] / 10)
    sg.SDDP().train(sg.ProblemEnv(sg.Problem(stage, horizon=2), source), iterations=2).save(path)
    assert sg.load(path).decide(0, {}, {"$array 水": 4}).values == {"@": 4}


def test_settings_that_are_no_data_become_text(path):
    policy = sg.SDDP().train(shop_env(), iterations=1)
    policy.settings |= {"mine": {1: (len, [np.float32(2)])}}
    policy.save(path)
    assert sg.load(path).settings["mine"] == {"1": (repr(len), [2.0])}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"risk": OWN["risk"]}, r"your own features, 'total'.*load\(path, features=\.\.\.\)"),
        ({"features": total}, r"your own risk, 'MeanExcess'.*load\(path, risk=\.\.\.\)"),
        (OWN | {"features": np.mean}, "features= is not what.*other results"),
        (OWN | {"features": np.sort}, "features= is not what.*other results"),
        (OWN | {"features": lambda seen: seen[5]}, "features= is not what.*raised IndexError"),
        (OWN | {"risk": MeanExcess(0.51)}, "risk= is not what.*same parameters"),
        (OWN | {"risk": MeanExcess}, "instance of a subclass"),
        (OWN | {"features": "pca"}, "leave it out"),
    ],
)
def test_own_code_is_asked_for_and_must_be_the_same(given, message, path):
    sample("own")[1].save(path)
    with pytest.raises(ValueError, match=message):
        sg.load(path, **given)


def test_a_subclass_of_a_built_in_risk_is_the_user_s_own(path):
    class Mine(sg.WorstCase):
        pass

    sg.SDDP(risk=Mine()).train(shop_env(), iterations=2).save(path)
    with pytest.raises(ValueError, match="your own risk, 'Mine'"):
        sg.load(path)


@pytest.mark.parametrize("argument", OWN)
def test_own_code_is_refused_where_it_would_be_ignored(argument, path):
    sample("cvar")[1].save(path)
    with pytest.raises(ValueError, match=f"Leave {argument}= out"):
        sg.load(path, **{argument: OWN[argument]})


def test_a_policy_of_a_class_that_no_file_holds_leaves_the_old_file(path):
    sample("sddp")[1].save(path)
    before, policy = path.read_bytes(), sg.load(path)
    policy.__class__ = type("Mine", (sg.CutPolicy,), {})
    with pytest.raises(ValueError, match=r"no record for the class .*Mine"):
        policy.save(path)
    assert path.read_bytes() == before


def first_program(tree):
    return tree["problem"]["stages"][0]["program"]


@pytest.mark.parametrize(
    ("alter", "message"),
    [
        (lambda tree: tree.update({"@": "os.system"}), "kind 'os.system'.*Upgrade"),
        (lambda tree: tree["cuts"].update(spells=[1]), "field 'spells' in its cuts.*Upgrade"),
        (lambda tree: tree["problem"].pop("stages"), "damaged.*problem has no stages"),
        (lambda tree: tree["problem"].update(horizon="4"), "horizon of its problem.*misplaced str"),
        (lambda tree: tree["problem"]["states"]["sizes"].update(stock=2**40), "its problem do not"),
        (lambda tree: first_program(tree)["constraints"]["column"].fill(99), "its program do not"),
        (lambda tree: first_program(tree)["objective"]["weight"].fill(np.nan), "its terms do not"),
        (lambda tree: tree["cuts"]["pools"][0].update(planes=np.ones((1, 2, 1))), "its cuts do"),
        (lambda tree: tree["cuts"]["model"]["risk"].update(tail=7), "tail must be"),
        (lambda tree: tree["cuts"]["trial_states"].__setitem__(0, np.ones((0, 2))), "its policy"),
        (lambda tree: tree["problem"]["stages"][0]["named"]["sizes"].pop("lost"), "its stage do"),
        (lambda tree: tree["settings"].clear(), "settings lack the trainer"),
        (lambda tree: tree["bounds"]["cuts"].update({"#": 10**6}), "damaged"),
    ],
)
def test_an_altered_file_with_a_new_checksum_is_refused(alter, message, path):
    sample("cvar")[1].save(path)
    alter(tree := read_archive(path, kind="policy"))
    write_archive(path, tree, kind="policy")
    with pytest.raises(ValueError, match=message):
        sg.load(path)


def test_a_file_that_holds_only_a_part_is_no_policy(path):
    write_archive(path, {"@": "expectation", "#": 0}, kind="policy")
    with pytest.raises(ValueError, match="misplaced Expectation"):
        sg.load(path)
