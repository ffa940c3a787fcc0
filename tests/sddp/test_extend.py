"""Parts that a user wrote, through the public contracts alone."""

from collections import Counter, defaultdict
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest

import sddpgym as sg
from sddpgym.extend import Cut, CutGenerator, ForwardPass, StoppingRule, Trial, UncertaintyModel
from tests.problems import RandomProblem, shop_env
from tests.sddp import test_continuous as continuous
from tests.sddp import test_integer as integer
from tests.sddp.test_bounds import assert_closes_on
from tests.tiny_farm import TinyFarm
from tests.training.test_checkpoint import assert_same_policy
from tests.whole_tree import kernel_law, tree_optimum


class InTurn(ForwardPass):
    """Takes each stage's possible branches in turn, as the digits of a counter."""

    count = 0

    def trials(self, subproblems, rng):
        trial, path, self.count = subproblems.root(), [], self.count + 1
        left = self.count
        for _ in subproblems.stages:
            branches = subproblems.expand(trial)
            left, k = divmod(left, np.count_nonzero(branches.weights))
            path.append(trial := branches.trial(np.flatnonzero(branches.weights)[k]))
        return path

    def snapshot(self):
        return {"count": self.count}

    def restore(self, snapshot):
        self.count = snapshot["count"]


class Usual(CutGenerator):
    def cuts(self, subproblems, trial):
        return list(subproblems.cuts(trial))


@dataclass
class Giving(ForwardPass, CutGenerator):
    """Returns whatever its function makes."""

    make: object

    def trials(self, subproblems, rng):
        return self.make(subproblems)

    def cuts(self, subproblems, trial):
        return self.make(next(iter(subproblems.cuts(trial))))


def linear():
    spec = RandomProblem(2)
    return spec.env(), tree_optimum(spec, *kernel_law(spec.paths, np.inf))


def committed():
    farm = TinyFarm(1)
    return farm.env(), farm.optimum(*kernel_law(farm.paths, np.inf))


def whole():
    return integer.env_of(integer.SPECS["mixed"]), integer.tree_optimum(integer.SPECS["mixed"])


@pytest.mark.parametrize("case", [linear, committed, whole])
@pytest.mark.sweep
def test_own_parts_close_on_the_whole_tree(case):
    env, optimum = case()
    policy = sg.SDDP(search=InTurn(), cuts=Usual()).train(env, gap=1e-6, iterations=300)
    assert_closes_on(policy, optimum)
    assert (policy.settings["search"], policy.settings["cuts"]) == ("InTurn", "Usual")


def test_own_parts_leave_a_continuous_distribution_to_be_refined():
    make, optimum = continuous.CASES["demand"]
    bounds = sg.SDDP(search=InTurn(), cuts=Usual()).train(make(), gap=1e-3, iterations=200).bounds
    assert bounds.lower <= optimum <= bounds.upper <= bounds.lower * 1.0011


@pytest.mark.parametrize("name", ["Hydrothermal", "Portfolio", "Inventory", "WindStorage"])
def test_own_parts_work_on_every_built_in_problem(name, tmp_path):
    env = gym.make(f"sddpgym/{name}-v0", horizon=3, paths=6)
    trainer = sg.SDDP(search=InTurn(), cuts=Usual(), uncertainty=Kernel())
    policy = trainer.train(env, stop=lambda progress: progress.iteration == 3)
    assert (len(policy.history), policy.settings["stopped_by"]) == (3, "rule")
    assert policy.bounds.lower <= policy.bounds.upper
    policy.save(tmp_path / "own.policy")
    loaded, seen = sg.load(tmp_path / "own.policy", uncertainty=Kernel()), env.reset(seed=0)[0]
    np.testing.assert_array_equal(loaded.predict(seen)[0], policy.predict(seen)[0])


def test_cuts_are_made_where_the_pass_says_whatever_its_order():
    def fixed(subproblems):
        return [Trial(t, [[10.0 * t, 5.0]], [0]) for t in (2, 0, 1)]

    policy = sg.SDDP(search=Giving(fixed)).train(shop_env(), iterations=2)
    visited = policy._decisions.future.trial_states
    assert [states[1].tolist() for states in visited] == [[0, 5], [10, 5], [20, 5]]


@pytest.mark.parametrize("case", [linear, committed])
@pytest.mark.parametrize(("chances", "meant"), [(0.3, 0.3), ([0.3, 0.3], 0.3), (1, 1 - 1e-12)])
@pytest.mark.sweep
def test_chances_may_be_a_number_or_a_list(case, chances, meant):
    def stepping(subproblems):
        trial = subproblems.step(subproblems.root(2), chances)
        expected = subproblems.step(subproblems.root(2), np.full(2, meant))
        np.testing.assert_allclose(trial.states, expected.states, atol=1e-9)
        reached.append(trial.states.shape[0])
        return [trial]

    reached = []
    sg.SDDP(search=Giving(stepping)).train(case()[0], iterations=2)
    assert reached == [2]


def test_a_pass_that_gives_nothing_leaves_the_bounds_valid():
    env, optimum = linear()
    bounds = sg.SDDP(search=Giving(lambda _: [])).train(env, iterations=2).bounds
    assert bounds.lower <= optimum <= bounds.upper


def test_each_run_has_its_own_copy_and_a_checkpoint_keeps_it(tmp_path):
    env, trainer, path = shop_env(), sg.SDDP(search=InTurn(), cuts=Usual()), tmp_path / "run"
    trainer.train(env, iterations=4, checkpoint=path)
    resumed = trainer.train(env, iterations=9, checkpoint=path)
    assert_same_policy(resumed, trainer.train(env, iterations=9))
    assert trainer.search.count == 0
    with pytest.raises(ValueError, match="differs in search"):
        sg.SDDP(cuts=Usual()).train(env, checkpoint=path)


class Remembering(InTurn):
    """Has no `snapshot`, and keeps every kind of value that a checkpoint should."""

    snapshot, restore = ForwardPass.snapshot, ForwardPass.restore

    def __init__(self, stride=1):
        self.stride, self.seen, self.stages = stride, defaultdict(list), set()
        self.visits, self.small, self.pick = Counter(), np.ones(2, dtype=np.int16), min

    def trials(self, subproblems, rng):
        path = super().trials(subproblems, rng)
        for trial in path:
            self.seen[trial.t, self.count % 4].append(trial)
            self.visits[self.count % 6] += 1
            self.stages.add(trial.t)
        assert self.small.dtype == np.int16
        old = self.seen[self.pick(self.stages), 1][-self.stride]
        return [*path, old._replace(states=old.states / (1 + self.visits[1]))]


def test_a_checkpoint_keeps_attributes_with_their_types(tmp_path):
    env, trainer, path = shop_env(), sg.SDDP(search=Remembering()), tmp_path / "run"
    trainer.train(env, iterations=3, checkpoint=path)
    resumed = trainer.train(env, iterations=9, checkpoint=path)
    assert_same_policy(resumed, trainer.train(env, iterations=9))
    with pytest.raises(ValueError, match="differs in the attributes of its search"):
        sg.SDDP(search=Remembering(stride=2)).train(env, checkpoint=path)


def test_what_a_checkpoint_cannot_keep_is_named(tmp_path):
    part = Remembering()
    part.models = [np.random.default_rng(0)]
    with pytest.warns(UserWarning, match=r"keep Remembering.models\[0\], which is a Generator"):
        sg.SDDP(search=part).train(shop_env(), iterations=2, checkpoint=tmp_path / "a")

    class Odd(InTurn):
        def snapshot(self):
            return {"v": {3: object()}}

    with pytest.raises(ValueError, match=r"keep Odd.snapshot\(\)\['v'\]\[3\]"):
        sg.SDDP(search=Odd()).train(shop_env(), iterations=2, checkpoint=tmp_path / "b")

    class Forgetful(InTurn):
        restore = ForwardPass.restore

    with pytest.raises(ValueError, match="only one of snapshot and restore"):
        sg.SDDP(search=Forgetful())
    with pytest.raises(ValueError, match="search takes no function"):
        sg.SDDP(search=lambda subproblems, rng: [])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda s: None, r"Giving.trials must return a list of sddpgym.extend.Trial, not None"),
        (lambda s: s.root(), "must return a list"),
        (lambda s: [np.zeros(2)], "but it holds array"),
        (lambda s: [s.root()], "only stages 0 to 2 get cuts"),
        (lambda s: [Trial(3, [[0, 0]], [0])], "only stages 0 to 2"),
        (lambda s: [Trial(0, [0, 0], [0])], r"shape \(2,\)"),
        (lambda s: [Trial(0, [[0, np.nan]], [0])], "NaN"),
        (lambda s: [Trial(0, [[0, 101]], [0])], r"stock\[1\] = 101 .* nearest possible .* 100"),
        (lambda s: [Trial(0, [[0, 0]], [1])], "from 0 to 0"),
        (lambda s: s.step(s.root(2), [0.1, 0.2, 0.3]), "for each of the trial's 2 states"),
        (lambda s: s.step(s.root(), np.random.default_rng(0)), r"rng.random\(1\)"),
        (lambda s: s.step(s.root(), 3), "a number from 0 to 1"),
        (lambda s: s.step(s.expand(s.root()), 0.5), r"takes a Trial, such as"),
        (lambda s: s.step(Trial(3, [[0, 0]], [0]), 0.5), "no stage follows"),
        (lambda s: s.step(Trial(0, [0, 0], [0]), 0.5), "a row of 2 entries"),
        (lambda s: s.expand(s.root(2)), "one state, not 2"),
    ],
)
def test_a_faulty_pass_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        sg.SDDP(search=Giving(make)).train(shop_env(), iterations=3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda cut: cut, "must return a list of sddpgym.extend.Cut"),
        (lambda cut: [Cut(cut.t, cut.state, cut.planes[0])], r"need the shape \(8, 3\)"),
        (lambda cut: [cut._replace(planes=cut.planes + np.array([1, 0, 0]))], "false cut"),
        (lambda cut: [cut._replace(state=100 - cut.state)], "false cut"),
    ],
)
def test_a_faulty_cut_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        sg.SDDP(cuts=Giving(make)).train(shop_env(), iterations=20)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"search": InTurn}, r"Write search=InTurn\(\)"),
        ({"search": ForwardPass()}, "Give it a method trials"),
        ({"cuts": type("Mine", (), {"cuts": None})()}, "subclass of sddpgym.extend.CutGenerator"),
        ({"search": InTurn(), "passes": 2}, "passes=2 does not apply"),
        ({"uncertainty": "kernel"}, "takes an sddpgym.extend.UncertaintyModel"),
    ],
)
def test_what_is_no_part_is_refused_at_once(options, message):
    with pytest.raises(ValueError, match=message):
        sg.SDDP(**options)


def test_a_rule_sees_every_iteration_in_the_problem_s_own_sense_and_changes_nothing():
    class Watching(StoppingRule):
        def __call__(self, progress):
            seen.append((progress.lower, progress.upper))
            policies.append(progress.policy())

    env, seen, policies = RandomProblem(1).env(), [], []
    assert env.problem.maximizes
    policy = sg.SDDP().train(env, iterations=6, gap=1e-9, stop=Watching())
    assert_same_policy(policy, sg.SDDP().train(env, iterations=6, gap=1e-9))
    np.testing.assert_array_equal(seen, policy.history[["lower", "upper"]])
    policies[1].settings["stopped_by"] = "iterations"
    assert_same_policy(policies[1], sg.SDDP().train(env, iterations=2, gap=1e-9))


def test_a_rule_must_be_callable():
    with pytest.raises(ValueError, match="stop must be a function"):
        sg.SDDP().train(shop_env(), stop=10)


@dataclass
class Kernel(UncertaintyModel):
    bandwidth: float = 30.0

    def fit(self, paths):
        return sg.MarkovChain(*kernel_law(paths.values, self.bandwidth))

    def follow(self, chain, t, observed):
        near = np.exp(-np.linalg.norm(chain.values[t] - observed, axis=1) / self.bandwidth)
        return near / near.sum()


class ChainOnly(UncertaintyModel):
    def fit(self, paths):
        return sg.MarkovChain(*kernel_law(paths.values, 0.5))


@pytest.mark.parametrize("model", [Kernel(0.5), ChainOnly()], ids=["follow", "nearest"])
def test_a_model_s_chain_is_what_is_solved(model):
    spec = RandomProblem(2)
    policy = sg.SDDP(uncertainty=model).train(spec.env(), gap=1e-6, iterations=300)
    assert_closes_on(policy, tree_optimum(spec, *kernel_law(spec.paths, 0.5)))


def test_a_user_s_kernel_decides_like_the_built_in_one_on_new_observations():
    env, seen = shop_env(), [1, 20, 30, 41.5, 7.25]
    ours = sg.DDSDDP(bandwidth=30, features="raw").train(env, iterations=10)
    theirs = sg.SDDP(uncertainty=Kernel()).train(env, iterations=10)
    np.testing.assert_allclose(theirs.predict(seen)[0], ours.predict(seen)[0], atol=1e-7)


def test_a_model_is_asked_for_at_loading_only_if_it_weighs_observations(tmp_path):
    path = tmp_path / "a.policy"
    sg.SDDP(uncertainty=Kernel()).train(shop_env(), iterations=2).save(path)
    with pytest.raises(ValueError, match=r"'Kernel'.*load\(path, uncertainty=\.\.\.\)"):
        sg.load(path)
    with pytest.raises(ValueError, match="uncertainty= is not what"):
        sg.load(path, uncertainty=Kernel(31.0))
    sg.SDDP(uncertainty=ChainOnly()).train(shop_env(), iterations=2).save(path)
    assert sg.load(path).settings["uncertainty"] == "ChainOnly"


def test_a_run_on_a_model_resumes(tmp_path):
    env, trainer, path = shop_env(), sg.SDDP(uncertainty=Kernel()), tmp_path / "run"
    trainer.train(env, iterations=3, checkpoint=path)
    resumed = trainer.train(env, iterations=6, checkpoint=path)
    assert_same_policy(resumed, trainer.train(env, iterations=6))


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"fit": lambda self, paths: paths}, "Mine.fit must return a MarkovChain or Independent"),
        ({"fit": lambda self, paths: sg.Independent([[[1, 1]]])}, "Mine.fit returned does not fit"),
        ({"fit": lambda self, paths: sg.Independent([[[1, 1]]] * 4)}, "has a method follow"),
        ({"follow": lambda self, chain, t, seen: np.ones(8)}, "8 probabilities that sum to 1"),
    ],
)
def test_a_faulty_model_is_named_before_training(methods, message):
    with pytest.raises(ValueError, match=message):
        sg.SDDP(uncertainty=type("Mine", (Kernel,), methods)()).train(shop_env(), seconds=600)
