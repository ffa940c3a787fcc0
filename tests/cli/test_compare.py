import json
from pathlib import Path

import pandas as pd
import pytest

from tests.envs.stochoptformat.documents import bakery


def totals():
    return pd.read_csv("results/totals.csv", index_col=0)


@pytest.mark.floors
def test_the_main_job(run, real_data):
    real_data("brazil")
    done = run("compare hydrothermal --data brazil --seconds 0.3 --out results")
    assert done.status == 0, done.err
    assert "lowest mean cost" in done.out
    assert "iteration" in done.err
    assert list(totals()) == ["SDDP", "AR-SDDP", "DD-SDDP", "DDR-SDDP", "PPO", "hindsight"]
    assert "walks forward in 3 windows" in done.err
    assert len(totals()) == 61
    assert (totals().min(axis=1) >= totals()["hindsight"] * (1 - 1e-9)).all()


@pytest.mark.parametrize(
    ("problem", "rule"), [("portfolio", "equal-weights"), ("inventory", "base-stock")]
)
def test_a_built_in_problem_takes_its_settings(run, problem, rule):
    flags = f"--set horizon=2 --set paths=9 --policies sddp,{rule} --iterations 2 --out results"
    assert run(f"compare --holdout {problem} {flags}").status == 0
    assert totals().shape == (3, 3)


def test_a_problem_from_a_file_with_trainers_options(run):
    policies = "SDDP, sddp:risk=CVaR(tail=0.5), ddrsddp:radius=0.1,bandwidth=2"
    done = run(f"compare shop.py --policies '{policies}' --iterations 3 --folds 2 --out results")
    assert "Each of 8 trajectories was held out once" in done.out, done.err
    runs = pd.read_csv("results/runs.csv", index_col=0)
    settings = json.loads(runs.loc["DDR-SDDP (radius=0.1, bandwidth=2)", "settings"].iloc[0])
    assert (settings["radius"], settings["bandwidth"]) == (0.1, 2)
    assert not totals()["SDDP"].equals(totals()["SDDP (risk=CVaR(tail=0.5))"])


def test_a_bare_problem_takes_a_table_and_a_trainer_of_one_s_own(run):
    Path("mine.py").write_text(
        "import sddpgym as sg\nfrom tests.problems import shop\n"
        "problem = lambda horizon: sg.Problem(shop, horizon=horizon)\nlazy = sg.Myopic()\n"
    )
    days = "".join(f"{day}.01.2024;{day},5;x;1\n" for day in range(12, 0, -1))
    Path("sales.csv").write_text("Tag;Tee;Ort;Kaffee\n" + days, "utf-16")
    flags = "--data sales.csv --columns kaffee,tee --policies mine.py:lazy --holdout --out results"
    assert run(f"compare mine.py:problem --set horizon=2 {flags}").status == 0
    assert totals()["lazy"].tolist() == pytest.approx([3 * (9.5 + 10.5 + 2), 3 * (11.5 + 12.5 + 2)])


def test_a_stochoptformat_file_is_played_on_its_validation_scenarios(run):
    Path("bakery.sof.json").write_text(json.dumps(bakery()))
    assert run("compare bakery.sof.json --policies sddp --iterations 9 --out results").status == 0
    assert totals()["SDDP"].tolist() == pytest.approx([5 * 12 - 60, 5 * 30 - 60])


def test_a_policy_that_fails_fails_the_command_and_loses_no_other(run):
    done = run("compare shop.py --policies sddp,base-stock --iterations 2 --out results")
    assert (done.status, list(totals())) == (1, ["SDDP", "hindsight"])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("hydro", "Choose from hydrothermal"),
        ("hydrothermal --policies sdp", "no policy 'sdp'"),
        ("hydrothermal --data brasil", "'brazil'"),
        ("hydrothermal --set horizn=3", "no option 'horizn'"),
        ("hydrothermal --columns a,b", "Name one with --data"),
        ("portfolio --data days.csv", "--read dates=day-first or --read dates=month-first"),
        ("portfolio --data days.csv --read dates=day-first", "--read values=prices"),
        ("portfolio --data days.csv --read sep=;", "no read option 'sep'"),
        ("days.csv", "days.csv is data"),
        ("shop.py --policies a.policy", "sddpgym evaluate"),
        ("stage.py:shop", "make a ProblemEnv or a Problem"),
        ("stage.py", "after a colon: shop."),
        ("nowhere.py:env", "no file nowhere.py"),
        ("nowhere.sof.json", "no such file"),
        ("shop.py:problem", "defines no 'problem'. Name one of these after a colon: env"),
        ("broken.py:env", "broken.py, line 2: NameError"),
        ("shop.py --policies sddp:risk=cvar", "risk"),
        ("shop.py --policies wasserstein-ddp:radius=-1", "radius"),
        ("shop.py --policies sddp --seconds -1", "seconds must be"),
        ("shop.py --policies sddp --out days.csv", "cannot be made a folder"),
    ],
)
@pytest.mark.floors
def test_a_mistake_gives_one_message(run, words, message):
    Path("days.csv").write_text("date,a\n01/02/2024,1\n02/01/2024,2\n")
    Path("stage.py").write_text("import math\nfrom tests.problems import shop\n")
    Path("broken.py").write_text("def env():\n    return nothing\n")
    done = run(f"compare {words}")
    assert (done.status, done.out, done.err.count("\n")) == (1, "", 1)
    assert message in done.err


@pytest.mark.slow
def test_flags_without_effect_are_noted_and_those_left_out_are_not(run):
    line = "compare shop.py:env --policies mpc"
    assert "no effect" not in run(line).err
    assert "Note: --episodes 200 has no effect" in run(f"{line} --episodes 200").err
    assert "samples=5 has no effect" in run(f"{line},sddp:samples=5 --iterations 1").out
    run("train shop.py:env --policy mpc --out a.policy")
    assert "no effect" not in run("evaluate shop.py:env a.policy").err
    assert "--episodes 9 has no effect" in run("evaluate shop.py:env a.policy --episodes 9").err
