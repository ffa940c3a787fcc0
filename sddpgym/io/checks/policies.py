"""Checks of each kind of saved policy."""

from typing import Any

import numpy as np

from sddpgym.io.checks.arrays import is_warp, require, shaped, within


def cut_policy(it: Any) -> None:
    stated, deciding, trained = it.problem, it._decisions.graph.problem, it._decisions.future
    require(
        "policy",
        stated.horizon == deciding.horizon
        and stated.states.size <= deciding.states.size
        and stated.uncertain.size <= deciding.uncertain.size
        and (stated.uncertain.size == deciding.uncertain.size or trained.graph.steering is not None)
        and all(pools.count for pools in trained.cuts)
        and all(trained.trial_states)
        and it.bounds._future is trained,
    )
    _settings(it, trainer=str)
    _periods(it)


def interface(it: Any) -> None:
    require("interface", shaped((it.horizon, 2, len(it.action_names)), it.action_values))
    require("interface", len(it.columns or ()) < len(it.observation_names))


def network_policy(it: Any) -> None:
    network, normaliser = it.network, it.network.normaliser
    size = len(it.observation_names) + network.horizon
    _settings(it, trainer=str, steps=int)
    require(
        "network",
        network.activation in ("tanh", "relu")
        and len(network.weights) == len(network.biases) > 0
        and shaped((size,), normaliser.mean, normaliser.spread)
        and (normaliser.spread > 0).all()
        and normaliser.limit > 0,
    )
    for weights, bias in zip(network.weights, network.biases, strict=True):
        require("network", shaped((len(bias), size), weights) and shaped((len(bias),), bias))
        size = len(bias)
    adapter, entries = network.adapter, len(it.observation_names)
    require(
        "adapter",
        all(
            group.ndim == 1 and group.size and within(group, 1, entries) for group in adapter.levels
        )
        and all(is_warp((network.horizon, size), each) for each in (adapter.knots, adapter.undone)),
    )
    _made_for(it, network.horizon, size)


def rolling_horizon(it: Any) -> None:
    shape = it.problem.horizon, it.problem.uncertain.size
    require("plan", it.lookahead >= 0 and shaped(shape, it.forecast.means))


def rule_policy(it: Any) -> None:
    situation = np.zeros((1, len(it.observation_names) - 1))
    if hasattr(it.rule, "problem"):
        stated = it.rule.problem
        size = stated.states.size + stated.uncertain.size
        require("rule", (it.horizon, situation.size) == (stated.horizon, size))
        _made_for(it, it.horizon, len(it.rule._actions.names))
    else:
        # The other rules are a few lines of NumPy, which finds any size that does not fit.
        first, last = (it.rule.act(t, situation, None)[0] for t in (0, it.horizon - 1))
        require("rule", shaped((1, first.size), first, last))
        _made_for(it, it.horizon, first.size)


def squashing(it: Any) -> None:
    require("squashing", shaped((len(it.centre),), it.centre, it.width, it.shift, it.curve))
    require("squashing", is_warp(it.centre.shape, it.knots))


def _made_for(it: Any, horizon: int, actions: int) -> None:
    _periods(it)
    if (stated := it.made_for) is not None:
        found = stated.observation_names, stated.horizon, len(stated.action_names)
        require("policy", found == (it.observation_names, horizon, actions))


def _periods(it: Any) -> None:
    if it.trained_periods is not None:
        digests, edges = it.trained_periods
        require("policy", digests.ndim == edges.ndim == 1 and len(edges) > 1)
        require(
            "policy", edges[0] == 0 and edges[-1] == len(digests) and (np.diff(edges) > 0).all()
        )


def _settings(it: Any, **types: type) -> None:
    for name, expected in types.items():
        if not isinstance(it.settings.get(name), expected):
            raise ValueError(f"its settings lack the {name}")
