"""What someone needs to know to repeat a run."""

import hashlib
import os
import platform
import textwrap
from collections.abc import Mapping
from contextlib import suppress
from importlib import metadata
from typing import Any

import numpy as np

import sddpgym
from sddpgym.envs.problem_env import ProblemEnv
from sddpgym.model import Floats

PACKAGES = "numpy scipy pandas numba highspy cvxpy gymnasium stable-baselines3 torch".split()  # noqa: SIM905


def provenance(env: ProblemEnv, held_out: Floats, call: str, **arguments: Any) -> dict[str, Any]:
    """The call, the problem, digests of the data, and the software and machine."""
    source = env.source
    data = {"source": type(source).__name__}
    if source.is_finite:
        data["source sha256"] = _digest(
            array
            for name in ("values", "outcomes", "probabilities", "transitions")
            for array in getattr(source, name, ())
        )
    data |= {"held-out shape": str(held_out.shape), "held-out sha256": _digest(held_out)}
    if source.observed and arguments.get("test") is None:
        del arguments["episodes"]  # None were drawn.
    return plain(
        {
            "call": {"function": f"sddpgym.{call}", **arguments},
            "environment": {
                **described(env),
                "problem": repr(env.problem),
                "discount": env.problem.discount,
                "violation_penalty": env.problem.violation_penalty,
            },
            "data": data,
            "versions": _versions(),
            "machine": {"platform": platform.platform(), "cores": os.cpu_count()},
        }
    )


def described(env: ProblemEnv) -> dict[str, Any]:
    """What `gymnasium.make` was given, where it made the environment."""
    return {"id": env.spec.id, **env.spec.kwargs} if env.spec else {"id": type(env).__name__}


def plain(value: Any) -> Any:
    """`value` as strict JSON holds it: what is not finite is None, and other objects are text."""
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.size <= 100):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if type(value).__repr__ is object.__repr__:  # It would give an address, new in every run.
        value = type(value)
    return textwrap.shorten(getattr(value, "__qualname__", None) or repr(value), 1000)


def _digest(arrays: Any) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(array.tobytes())
    return digest.hexdigest()


def _versions() -> dict[str, str]:
    versions = {"sddpgym": sddpgym.__version__, "python": platform.python_version()}
    for package in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions
