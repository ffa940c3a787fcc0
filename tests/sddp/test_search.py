import gymnasium as gym
import numpy as np
import pytest

import sddpgym as sg
from tests.problems import RandomProblem, shop_env
from tests.sddp.test_bounds import METHODS, assert_closes_on
from tests.tiny_farm import TinyFarm
from tests.whole_tree import kernel_law, tree_optimum

OPTIONS = [
    *({"search": search} for search in ("quasi", "gap", "nonsequential", "explore")),
    {"passes": 3},
    {"multicut": True},
    {"proximal": 0.5},
]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize(("seed", "method"), list(enumerate(METHODS)))
@pytest.mark.sweep
def test_every_option_closes_on_the_whole_tree(seed, method, options):
    trainer, own, bandwidth, measure = METHODS[method]
    spec = RandomProblem(seed)
    policy = trainer(**own, **options).train(spec.env(), gap=1e-6, iterations=600)
    optimum = tree_optimum(spec, *kernel_law(spec.paths, bandwidth), measure)
    assert policy.settings["stopped_by"] == "gap"
    assert (policy.bounds.lower, policy.bounds.upper) == pytest.approx((optimum,) * 2, rel=2e-6)


@pytest.mark.parametrize("search", ["gap", "nonsequential"])
def test_a_search_by_gap_has_both_bounds_in_every_iteration(search):
    history = sg.SDDP(search=search).train(shop_env(), iterations=6).history
    assert np.isfinite(history["upper"]).all()
    assert history["upper"].iloc[-1] < history["upper"].iloc[0]


def test_multiple_cuts_need_fewer_iterations():
    env = shop_env(count=30, horizon=2)
    single, multiple = (sg.SDDP(multicut=m).train(env, gap=1e-9) for m in (False, True))
    assert_closes_on(multiple, single.bounds.lower)
    assert multiple.history["lower"].iloc[5] > single.history["lower"].iloc[5]


@pytest.mark.parametrize("solver", ["auto", "highs"])
@pytest.mark.sweep
def test_inexact_cuts_lose_at_most_their_tolerance_a_stage(solver):
    spec, tolerance = RandomProblem(2, horizon=4), 0.3
    optimum = tree_optimum(spec, *kernel_law(spec.paths, np.inf))
    bounds = sg.SDDP(tolerance=tolerance, solver=solver).train(spec.env(), iterations=150).bounds
    assert optimum - 3 * tolerance <= bounds.lower < optimum - 1e-4
    assert bounds.upper >= optimum - 1e-6


@pytest.mark.parametrize(
    ("make", "trainer"),
    [
        (lambda: gym.make("sddpgym/Hydrothermal-v0", horizon=4), sg.DDSDDP(passes=16)),
        (lambda: shop_env(count=40), sg.SDDP(passes=2, solver="highs")),
        (lambda: TinyFarm(count=20).env(), sg.DDSDDP()),
    ],
    ids=["kernel", "highs", "written out"],
)
@pytest.mark.floors
def test_threads_do_not_change_the_result(make, trainer, monkeypatch):
    from sddpgym.solver.solver import Threads

    solve, shared = Threads.solve, []
    monkeypatch.setattr(Threads, "solve", lambda *given: shared.append(1) or solve(*given))
    env = make()
    one, three = (trainer.train(env, iterations=2, threads=count) for count in (1, 3))
    assert shared
    for ours, theirs in zip(*(p._decisions.future.cuts for p in (one, three)), strict=True):
        np.testing.assert_array_equal(ours.used, theirs.used)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"search": "random"}, "search must be 'sample', .* or 'explore', not 'random'"),
        ({"search": "gap", "passes": 2}, "passes=2 does not apply to a forward pass other than"),
        ({"recourse": None}, "recourse must be 'penalty' or 'cuts'"),
        ({"passes": None}, "passes must be"),
        ({"tolerance": -1}, "tolerance must be"),
        ({"written_out": 5}, "does not apply to a problem without commitments"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        sg.SDDP(**options).train(shop_env(), iterations=1)
