import itertools

import cvxpy as cp
import numpy as np
import pytest
from scipy.stats import norm

import sddpgym as sg
from sddpgym.budget import Clock
from sddpgym.uncertainty.regimes import fit_chain
from tests.problems import RandomProblem, shop
from tests.risk.risk_duals import total_variation
from tests.whole_tree import kernel_law, tree_optimum


def switching_demand(count, seed, horizon=6, levels=(12, 45), stay=0.9):
    rng = np.random.default_rng(seed)
    jumps = (rng.random((count, horizon)) > stay) * rng.integers(1, len(levels), (count, horizon))
    regime = (rng.integers(0, len(levels), (count, 1)) + jumps.cumsum(axis=1)) % len(levels)
    return (np.array(levels)[regime, None] + rng.normal(0, 3, (count, horizon, 2))).clip(0, 60)


def env_on(paths):
    return sg.ProblemEnv(sg.Problem(shop, horizon=paths.shape[1]), sg.Trajectories(paths))


def beliefs_by_enumeration(chain, path):
    """Each stage's regime given the path so far, summed over all sequences of regimes."""
    regimes, beliefs = len(chain.first), []
    located = [f(seen[None]) for f, seen in zip(chain.features, path, strict=True)]
    density = [norm.pdf(z, chain.means, np.sqrt(chain.variances)).prod(axis=1) for z in located]
    for t in range(len(path)):
        joint = np.zeros(regimes)
        for ks in itertools.product(range(regimes), repeat=t + 1):
            moves = np.prod([chain.switching[pair] for pair in itertools.pairwise(ks)])
            seen = np.prod([density[s][k] for s, k in enumerate(ks)])
            joint[ks[-1]] += chain.first[ks[0]] * moves * seen
        beliefs.append(joint / joint.sum())
    return np.array(beliefs)


@pytest.fixture(scope="module")
def trained():
    paths = switching_demand(40, 0)
    return paths, sg.HMMSDDP().train(env_on(paths), iterations=30)


@pytest.mark.parametrize(("seed", "radius"), [(1, 0.0), (2, 0.15), (3, 0.15)])
@pytest.mark.sweep
def test_both_bounds_close_on_the_whole_tree_of_regimes(seed, radius):
    spec = RandomProblem(seed)
    chain = fit_chain(spec.paths, 2, Clock(None).is_up)
    beliefs = np.array([beliefs_by_enumeration(chain, path) for path in spec.paths]).T
    within = beliefs / beliefs.sum(axis=2, keepdims=True)
    laws = [beliefs[:, 0].reshape(1, 6) / 3]
    for t in (1, 2):
        rows = [(row[:, None] * within[:, t]).ravel() for row in chain.switching]
        laws.append(np.repeat(rows, 3, axis=0))

    def measure(weights, costs):
        halves = (slice(0, 3), slice(3, 6))
        nominal = np.array([weights[half].sum() for half in halves])
        means = cp.hstack([weights[half] / weights[half].sum() @ costs[half] for half in halves])
        return total_variation(radius)(nominal, means, nominal)

    values = [np.tile(stage, (2, 1)) for stage in spec.paths.swapaxes(0, 1)]
    optimum = tree_optimum(spec, values, laws, measure)
    bounds = sg.HMMSDDP(regimes=2, radius=radius).train(spec.env(), gap=1e-6, iterations=600).bounds
    assert (bounds.lower, bounds.upper) == pytest.approx((optimum, optimum), rel=2e-6)


def test_one_regime_is_plain_sddp():
    spec = RandomProblem(2)
    policy = sg.HMMSDDP(regimes=1).train(spec.env(), gap=1e-6)
    expected = tree_optimum(spec, *kernel_law(spec.paths, np.inf))
    assert policy.bounds.lower == pytest.approx(expected, rel=2e-6)


def test_the_value_rises_with_the_radius():
    env = env_on(switching_demand(8, 0, horizon=3))
    trainers = [sg.HMMSDDP(regimes=2, radius=radius) for radius in (0, 0.05, 0.3, 1)]
    assert (np.diff([each.train(env, gap=1e-6).bounds.lower for each in trainers]) > 0).all()


@pytest.mark.parametrize("levels", [(12, 45), (8, 30, 52)])
@pytest.mark.floors
def test_the_fit_finds_the_regimes_and_how_long_they_last(levels):
    chain = fit_chain(switching_demand(150, 1, levels=levels), None, Clock(None).is_up)
    assert np.diag(chain.switching) == pytest.approx([0.9] * len(levels), abs=0.05)


def test_the_memory_is_the_belief_given_the_past_alone(trained):
    paths, policy = trained
    path = np.array([[45, 45], [29, 28], [28, 27], [12, 14], [28, 29], [50, 50.0]])
    expected, memory = beliefs_by_enumeration(fit_chain(paths, 2, Clock(None).is_up), path), None
    for t in range(5):
        memory = policy.decide(t, [0, 0], path[t], memory).memory
        assert memory[0] == pytest.approx(expected[t])


def test_the_past_changes_a_decision_and_without_it_the_belief_starts_afresh(trained):
    _, policy = trained
    after = [policy.decide(0, [0, 0], [level] * 2).memory for level in (12, 45)]
    futures = [policy.decide(1, [0, 0], [28, 28], m).cost_to_go for m in (after[0], None, after[1])]
    assert futures[0] < futures[1] < futures[2]
    assert np.isfinite(policy.decide(1, [60, 60], [60, 0], after[0]).cost_to_go)
    with pytest.raises(ValueError, match="probabilities of its 2 regimes"):
        policy.decide(1, [0, 0], [28, 28], [0.2, 0.2])


def test_regimes_beat_independence_on_unseen_paths_that_have_them(trained):
    paths, policy = trained
    policies = {"HMM": policy, "SDDP": sg.SDDP().train(env_on(paths), iterations=30)}
    totals = sg.evaluate(policies, env_on(switching_demand(100, 1))).totals.mean()
    assert totals["hindsight"] < totals["HMM"] < totals["SDDP"]


@pytest.mark.parametrize("certain", [[0], [1], [0, 1, 2]])
def test_stages_that_never_vary_make_no_regime_of_their_own(certain):
    paths = switching_demand(30, 0, horizon=3)
    paths[:, certain] = 20.1
    policy = sg.HMMSDDP().train(env_on(paths), gap=1e-4)
    assert policy.settings["regimes"] == (1 if len(certain) == 3 else 2)


def test_bad_input_is_refused():
    env = env_on(switching_demand(2, 0, horizon=2))
    with pytest.raises(ValueError, match="regimes must be"):
        sg.HMMSDDP(regimes=0)
    with pytest.raises(ValueError, match="fewer regimes"):
        sg.HMMSDDP(regimes=9).train(env)
    with pytest.raises(ValueError, match="is known"):
        sg.HMMSDDP().train(env.with_source(sg.Independent([[[1, 1]]] * 2)))
