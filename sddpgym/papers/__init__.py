"""The papers' experiments, which `sddpgym reproduce` runs. This file loads none of them."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sddpgym.papers.experiment import Experiment

# By name: the module that holds it as EXPERIMENT, and what it repeats.
EXPERIMENTS = {
    "park-portfolio": ("park_portfolio", "Park, Jia and Hanasusanto, Table 2"),
    "park-bounds": ("park_bounds", "Park, Jia and Hanasusanto, Figure 2"),
    "park-wind": ("park_wind", "Park, Jia and Hanasusanto, Table 3"),
    "zhang-sun-2020-inventory": ("regularised_inventory", "Zhang and Sun 2020, Table 1"),
    "zhang-sun-2020-hydro": ("regularised_hydro", "Zhang and Sun 2020, Table 2"),
    "zhang-sun-2022-demands": ("wasserstein_demands", "Zhang and Sun 2022, Figures 1 and 2"),
    "zhang-sun-2022-prices": ("wasserstein_prices", "Zhang and Sun 2022, Figure 3"),
    "zhang-sun-2022-hydro": ("wasserstein_hydro", "Zhang and Sun 2022, Figure 4"),
    "gao-saa": ("gao_saa", "Gao, Arora and Huang, Figure 6"),
    "gao-cvar": ("gao_cvar", "Gao, Arora and Huang, Figure 7"),
}


def matching(word: str) -> list[str]:
    """The experiments that `word` names: one, those of a paper such as `park`, or `all`."""
    wanted = word.strip().lower().replace("_", "-")
    names = [name for name in EXPERIMENTS if wanted == "all" or f"{name}-".startswith(f"{wanted}-")]
    if not names:
        raise ValueError(
            f"There is no experiment {word!r}. Choose from {', '.join(EXPERIMENTS)}; or give the "
            "start of some, such as park; or all."
        )
    return names


def load(name: str) -> Experiment:
    return import_module(f"{__name__}.{EXPERIMENTS[name][0]}").EXPERIMENT
