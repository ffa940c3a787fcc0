"""What to say when an optional dependency is missing."""

import importlib.util

# By extra: the library that it brings, and the modules that show it to be installed.
EXTRAS = {
    "rl": ("stable-baselines3", ["stable_baselines3"]),
    "minari": ("Minari", ["minari", "h5py"]),
    "cluster": ("Dask", ["distributed"]),
}


def installed(extra: str) -> bool:
    return all(importlib.util.find_spec(module) for module in EXTRAS[extra][1])


def require(extra: str, what: str, module: str | None = None) -> None:
    """Refuses `what` unless the extra is installed, with a `module` that only `what` needs."""
    if not installed(extra) or (module and not importlib.util.find_spec(module)):
        missing = module if installed(extra) else EXTRAS[extra][0]
        raise ImportError(
            f"{what} needs {missing}. Install sddpgym with its {extra} extra: "
            f'pip install ".[{extra}]" in a clone.'
        )
