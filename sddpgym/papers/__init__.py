"""The papers' experiments, which `sddpgym reproduce` runs. This file loads none of them."""

from __future__ import annotations

from pkgutil import resolve_name
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sddpgym.papers.experiment import Experiment

# By name: where the experiment is defined, and which table or figure it reproduces.
EXPERIMENTS = {
    "park-portfolio": ("park:PORTFOLIO", "Park, Jia and Hanasusanto, Table 2"),
    "park-bounds": ("park:BOUNDS", "Park, Jia and Hanasusanto, Figure 2"),
    "park-wind": ("park:WIND", "Park, Jia and Hanasusanto, Table 3"),
    "zhang-sun-2020-inventory": ("zhang_sun_2020:INVENTORY", "Zhang and Sun 2020, Table 1"),
    "zhang-sun-2020-hydro": ("zhang_sun_2020:HYDRO", "Zhang and Sun 2020, Table 2"),
    "zhang-sun-2022-demands": ("zhang_sun_2022:DEMANDS", "Zhang and Sun 2022, Figures 1 and 2"),
    "zhang-sun-2022-prices": ("zhang_sun_2022:PRICES", "Zhang and Sun 2022, Figure 3"),
    "zhang-sun-2022-hydro": ("zhang_sun_2022:HYDRO", "Zhang and Sun 2022, Figure 4"),
    "gao-saa": ("gao:AGAINST_SAA", "Gao, Arora and Huang, Figure 6"),
    "gao-cvar": ("gao:AGAINST_CVAR", "Gao, Arora and Huang, Figure 7"),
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
    return resolve_name(f"{__name__}.{EXPERIMENTS[name][0]}")
