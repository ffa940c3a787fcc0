import pandas as pd
import pytest

# Short horizons and few paths, since this is about everything fitting together.
CASES = {
    "hydrothermal": "--set paths=9",
    "hydrothermal --data brazil": "",
    "portfolio": "--set paths=9",
    "portfolio --data french10": "--set paths=9",
    "inventory": "--set paths=9",
    "inventory --data restaurant": "--set stride=90",
    "wind-storage": "--set paths=6",
    "wind-storage --data denmark": "--set stride=500",
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.sweep
def test_compare_plays_the_default_policies_and_none_beats_hindsight(case, run, real_data):
    pytest.importorskip("stable_baselines3")
    if "--data" in case:
        real_data(case.split()[-1])
    limits = "--set horizon=2 --iterations 2 --steps 32"
    limits += " --holdout" if "--data" in case else " --episodes 4"
    result = run(f"compare {case} {CASES[case]} {limits} --out results")
    assert result.status == 0, result.err
    regret = pd.read_csv("results/table.csv", index_col=0)["regret"]
    assert list(regret.index) == ["SDDP", "AR-SDDP", "DD-SDDP", "DDR-SDDP", "PPO", "hindsight"]
    assert (regret > -1e-6).all()
