import itertools

import cvxpy as cp
import numpy as np
import pytest

import sddpgym as sg


def example_2(epsilon):
    blind = sg.ScenarioTree([[0, 0, 1], [0, 0, -1]])
    return blind, sg.ScenarioTree([[0, -epsilon, 1 + epsilon], [0, epsilon, -1 - epsilon]])


@pytest.mark.parametrize("order", [1, 2, 3.5, np.inf])
@pytest.mark.parametrize("epsilon", [1e-3, 0.3])
def test_gao_s_example_2_is_near_in_wasserstein_but_far_in_nested_distance(order, epsilon):
    trees = example_2(epsilon)
    nested = 2 + epsilon
    if order < np.inf:
        nested = ((3 * epsilon**order + (2 + epsilon) ** order) / 2) ** (1 / order)
    assert sg.nested_distance(*trees, order=order) == pytest.approx(nested)
    # With all values seen at once, the nested distance is Wasserstein's.
    at_once = [sg.ScenarioTree(tree.paths.swapaxes(1, 2)) for tree in trees]
    wasserstein = sg.nested_distance(*at_once, order=order, norm=order)
    assert wasserstein == pytest.approx(2 ** (1 / order) * epsilon)


def by_definition(first, second, order, norm):
    """Definition 1 as one program over couplings of whole paths, given as (paths, law)."""
    (ours, p), (theirs, q) = first, second
    plan = cp.Variable((len(p), len(q)), nonneg=True)
    constraints = [plan.sum(axis=1) == p, plan.sum(axis=0) == q]

    def alike(paths, t):
        return (paths[:, None, :t] == paths[None, :, :t]).all(axis=(2, 3)).astype(float)

    for t in range(1, ours.shape[1]):
        for joint, own, law, other in [(plan, ours, p, theirs), (plan.T, theirs, q, ours)]:
            now, then, seen = alike(own, t), alike(own, t + 1), alike(other, t)
            chance = np.diag((then @ law) / (now @ law))
            constraints.append(then @ joint @ seen == chance @ now @ joint @ seen)
    apart = np.linalg.norm(ours[:, None] - theirs, norm, axis=3)

    def least(costs):
        return cp.Problem(cp.Minimize(cp.vdot(costs, plan)), constraints).solve(cp.HIGHS)

    if order < np.inf:
        return least((apart**order).sum(axis=2)) ** (1 / order)
    far = apart.max(axis=2)
    return next(limit for limit in np.unique(far) if least(1.0 * (far > limit)) < 1e-9)


@pytest.mark.parametrize(("order", "norm"), [(1, 1), (2, 2), (np.inf, 1), (np.inf, np.inf)])
@pytest.mark.parametrize("seed", range(3))
def test_the_recursion_meets_the_definition(seed, order, norm):
    rng = np.random.default_rng(seed)
    laws = []
    for count in (9, 7):
        paths = rng.normal(size=(3, 2, 2))[np.arange(3), rng.integers(0, 2, (count, 3))]
        laws.append((paths, rng.dirichlet(np.ones(count))))
    one, other = (sg.ScenarioTree(*law) for law in laws)
    expected = by_definition(*laws, order, norm)
    assert sg.nested_distance(one, other, order=order, norm=norm) == pytest.approx(expected)
    assert sg.nested_distance(other, one, order=order, norm=norm) == pytest.approx(expected)
    assert sg.nested_distance(one, one, order=order, norm=norm) == 0


def test_the_trees_of_gao_s_example_3_cost_no_more_than_its_bicausal_plan():
    ours = np.array([[0, 1, 3], [0, 1, -2], [0, -1, 0.0]])[..., None], np.array([1, 1, 4]) / 6
    theirs = np.array([[0, -1, 1], [0, 2, 4], [0, 2, -1.0]])[..., None], np.array([2, 1, 1]) / 4
    distance = sg.nested_distance(sg.ScenarioTree(*ours), sg.ScenarioTree(*theirs))
    plan = np.array([[2, 3, 3], [2, 3, 3], [20, 6, 6]]) / 48
    assert distance == pytest.approx(by_definition(ours, theirs, 1, 1))
    assert distance < np.sum(plan * np.abs(ours[0][:, None] - theirs[0]).sum(axis=(2, 3)))


def test_independent_stages_add_their_own_wasserstein_distances():
    values = np.random.default_rng(0).normal(size=(2, 3, 4, 1))
    expected = np.abs(np.diff(np.sort(values, axis=2), axis=0)).mean(axis=2).sum()
    assert sg.nested_distance(*map(sg.Independent, values)) == pytest.approx(expected)


def test_a_chain_is_written_out_without_its_impossible_paths():
    chain = sg.MarkovChain(
        [[[0], [1]], [[2], [3]], [[4], [5]]], [[[0.25, 0.75]], [[1, 0], [0.2, 0.8]], np.eye(2)]
    )
    tree = sg.ScenarioTree.of(chain)
    assert tree.paths[..., 0].tolist() == [[0, 2, 4], [1, 2, 4], [1, 3, 5]]
    assert tree.probabilities == pytest.approx([0.25, 0.15, 0.6])
    assert tree.nodes.tolist() == [[0, 0, 0], [1, 1, 1], [1, 2, 2]]
    assert tree.stage(1)[2] == pytest.approx([1, 0.2, 0.8])


@pytest.mark.parametrize("options", [{"centres": [-5, 5]}, {"width": 10}])
def test_a_fan_is_clustered_at_plus_and_minus_5(options):
    tree = sg.adapted_tree([[6, 7], [4, -3], [3, 2], [-6, -8]], **options)
    assert tree.paths[..., 0].tolist() == [[-5, -5], [5, -5], [5, 5]]
    assert tree.probabilities == pytest.approx([0.25, 0.25, 0.5])


def test_the_adapted_tree_is_near_the_law_where_the_fan_is_not():
    law = sg.ScenarioTree([[7, *signs] for signs in itertools.product([-1, 1], repeat=2)])
    rng = np.random.default_rng(0)
    paths = law.paths[rng.integers(0, 4, 400)]
    paths[:, 1:] += rng.normal(0, 0.01, (400, 2, 1))
    # A fan knows its last sign a stage early, so half of its mass must cross a distance of 2.
    assert sg.nested_distance(sg.Trajectories(paths), law) > 0.95
    assert sg.nested_distance(sg.adapted_tree(paths), law) < 0.4


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sg.ScenarioTree([1, 2]), "need the shape"),
        (lambda: sg.ScenarioTree([[1, np.nan]]), "NaN"),
        (lambda: sg.ScenarioTree([[1], [2]], [0.5, 0.6]), "sum to 1.1"),
        (lambda: sg.ScenarioTree.of(sg.Independent([np.c_[:10]] * 50)), "too many"),
        (lambda: sg.nested_distance(*[np.zeros((2, 3))] * 2), "ScenarioTree"),
        (lambda: sg.nested_distance(*example_2(1), order=0.5), "order must be"),
        (lambda: sg.nested_distance(example_2(1)[0], sg.ScenarioTree([[0]])), "the same"),
        (lambda: sg.nested_distance(*[sg.ScenarioTree(np.c_[:1001])] * 2), "pairs"),
        (lambda: sg.adapted_tree([[0, 1]], width=0), "above 0"),
        (lambda: sg.adapted_tree([[0, 1]], centres=[[0, 1]]), "needs the shape"),
        (lambda: sg.adapted_tree([[0, 1]], centres=[0], width=1), "not both"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
