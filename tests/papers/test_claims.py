"""The verdicts, on the papers' own tables and on figures made up to have a known answer."""

import numpy as np
import pandas as pd
import pytest

from sddpgym.papers import gao, park, zhang_sun_2020, zhang_sun_2022
from sddpgym.papers.experiment import Claim

SCHEMES = ["DDR-SDDP", "DD-SDDP", "Ind-SDDP", "HMM-SDDP", "Equal"]


def table(columns, **levels):
    index = pd.MultiIndex.from_product(levels.values(), names=list(levels))
    return pd.DataFrame(columns, index)


def tallies(claims):
    return [f"{claim.true}/{claim.count}" for claim in claims]


@pytest.mark.parametrize(
    ("outcomes", "words"),
    [
        ([1, 1], "Held (2 of 2 runs): So."),
        ([0, 1], "Partly held (1 of 2 runs): So."),
        ([0], "Failed (0 of 1 runs): So."),
        ([], "Not tested: So."),
    ],
)
def test_a_claim_holds_only_if_it_is_true_in_every_case(outcomes, words):
    assert str(Claim.of("So.", outcomes, "runs")) == words


def test_park_s_table_2_bears_out_its_claims_and_its_mirror_image_does_not():
    columns = {
        "utility": [0.03190, 0.02654, 0.01582, 0.02428, -0.00215],
        "return": [0.03411, 0.02904, 0.01762, 0.02540, -0.00197],
        "std": [0.06348, 0.06957, 0.06228, 0.04697, 0.02743],
        "sharpe": [0.47656, 0.36176, 0.22088, 0.45878, -0.03518],
    }
    published = table(columns, data=["french10"], scheme=SCHEMES)
    assert tallies(park.portfolio_claims(published)) == ["1/1"] * 5
    assert tallies(park.portfolio_claims(-published)) == ["0/1"] * 5


def test_park_s_table_3_bears_out_its_claims_but_for_the_variance_in_ohio():
    columns = {
        "mean": [7.12, 6.71, 5.61, 8.62, 8.27, 7.55],
        "variance": [18.61, 22.57, 21.58, 42.82, 53.47, 57.12],
        "q10": [2.72, 2.07, 0.78, 1.47, 1.07, -0.30],
    }
    published = table(columns, data=["Ohio", "North Carolina"], scheme=SCHEMES[:3])
    assert tallies(park.wind_claims(published)) == ["2/2", "1/2", *["2/2"] * 4]
    assert tallies(park.wind_claims(-published)) == ["0/2"] * 6


def test_zhang_and_sun_s_table_1_bears_out_its_claims():
    columns = {
        "lower": [154.66, 154.70, 155.94, 155.95],
        "upper": [155.92, 154.70, 157.01, np.inf],
        "seconds": [203.99, 96.15, 175.12, 18000.29],
        "closed": [True, True, True, False],
    }
    methods = ["regularised", "feasibility cuts"]
    published = table(columns, stages=[10], instance=[0, 1], method=methods)
    assert tallies(zhang_sun_2020.inventory_claims(published)) == ["2/2", "1/1", "1/1", "1/1"]
    swapped = table(columns, stages=[10], instance=[0, 1], method=methods[::-1])
    swapped.iloc[0, :2] = 160, 161
    assert tallies(zhang_sun_2020.inventory_claims(swapped)) == ["1/2", "0/1", "0/1", "0/1"]


def test_zhang_and_sun_s_table_2_bears_out_its_claims_but_for_one_radius():
    columns = {
        "lower": [4.88, 4.84, 4.85, 4.84, 5.11, 5.11, 5.08, 5.09],
        "upper": [5.14, 5.09, 5.10, 5.10, 5.38, 5.38, 5.35, 5.35],
        "seconds": [3676, 2643, 5086, 6333, 2977, 4443, 4758, 5475],
        "solves": [32111, 14663, 16480, 16605, 28469, 23952, 15897, 15465],
    }
    published = table(columns, radius=[0.02, 0.04], log_factor=[2, 3, 4, 5])
    assert tallies(zhang_sun_2020.hydro_claims(published)) == ["2/2", "1/2", "1/2", "2/2"]
    assert tallies(zhang_sun_2020.hydro_claims(-published)) == ["0/2"] * 4


def test_to_dominate_takes_both_a_lower_mean_and_a_lower_spread():
    rivals = pd.DataFrame({"mean": [1, 3], "std": [3, 1]})
    rows = pd.DataFrame({"mean": [2, 2, 4, 1 + 1e-12], "std": [2, 4, 2, 3 + 1e-12]})
    assert zhang_sun_2022.dominated(rows, rivals).tolist() == [False, True, True, False]


def runs(samples, columns, *rows):
    return pd.DataFrame(rows, columns=["model", "radius", *columns]).assign(
        repeat=0, samples=samples
    )


@pytest.mark.parametrize(
    ("sign", "expected"),
    [
        (1, ["1/1", "2/2", "2/2", "2/2", "1/1", "0/1"]),
        (-1, ["0/1", "0/2", "0/2", "0/2", "0/1", "1/1"]),
    ],
)
def test_the_claims_on_demands(sign, expected):
    rows = [
        ("nominal", 0, *[10] * 5),
        ("Wasserstein", 0.1, 10 - sign, 10 - sign, 10, 10, 10 - sign),
        ("Wasserstein", 0.158, 10 - sign, 10 - sign, 10 + sign, 10 + sign, 10),
        ("CVaR", np.nan, *[10] * 5),
        ("robust", np.nan, *[10] * 5),
    ]
    both = pd.concat(runs(n, ["mean", "std", "q10", "median", "q90"], *rows) for n in (5, 20))
    assert tallies(zhang_sun_2022.demands_claims(both)) == expected


def test_the_claims_on_prices():
    def claims(*figures):
        models = [("nominal", 0), ("Wasserstein", 1), ("Wasserstein", 2), ("CVaR", np.nan)]
        rows = [(*model, *own) for model, own in zip(models, figures, strict=True)]
        return tallies(zhang_sun_2022.prices_claims(runs(5, ["in_sample", "mean", "std"], *rows)))

    assert claims((8, 10, 1), (10, 11, 1), (12, 11, 2), (9, 10, 1)) == ["1/1"] * 5
    assert claims((8, 7, 1), (12, 11, 0), (12, 13, 2), (11, 10, 1)) == ["0/1"] * 5


def test_the_claims_on_hydrothermal_planning():
    def claims(few, many):
        both = pd.concat(
            runs(
                n,
                ["mean", "std"],
                ("nominal", 0, 5, 5),
                ("Wasserstein", 1, w, w),
                ("CVaR", 0, c, c),
            )
            for n, (w, c) in ((5, few), (40, many))
        )
        return tallies(zhang_sun_2022.hydro_claims(both))

    assert claims((3, 4), (4, 3)) == ["2/2", "1/1", "1/1"]
    assert claims((7, 6), (6, 7)) == ["0/2", "0/1", "0/1"]


def test_the_claims_against_the_sample_average():
    columns = {
        "SAA": [0, 4, 7, 9],
        "radius 0.1": [3, 4, 8.5, 9.5],
        "radius 0.3": [4, 5, 8.4, 9.4],
        "radius 0.5": [5, 6, 8.3, 9.3],
    }
    utilities = table(columns, stages=[3], samples=[2, 10], repeat=[0, 1])
    assert tallies(gao.saa_claims(utilities)) == ["4/4", "6/6", "6/6", "1/1", "3/3", "1/1"]
    assert tallies(gao.saa_claims(-utilities)) == ["0/4", "0/6", "6/6", "0/1", "0/3", "0/1"]


def test_the_claims_against_cvar():
    columns = {"nested distance": [5, 6, 2, 3], "CVaR": [3, 4, 1, 6]}
    gains = table(columns, stages=[3], samples=[2, 10], repeat=[0, 1])
    assert tallies(gao.cvar_claims(gains)) == ["2/2", "2/2", "1/1", "1/1", "1/1"]
    assert tallies(gao.cvar_claims(-gains)) == ["0/2", "0/2", "0/1", "0/1", "1/1"]
