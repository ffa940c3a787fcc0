"""The built-in environments' ids. Their modules load only when one is made."""

import warnings
from dataclasses import dataclass

import gymnasium as gym


@dataclass(frozen=True)
class BuiltIn:
    id: str
    entry_point: str

    @property
    def version_1(self) -> "BuiltIn":
        """The same problem with actions and rewards that are fair to learn on."""
        name = self.entry_point.partition(":")[2]
        return BuiltIn(self.id.replace("-v0", "-v1"), f"sddpgym.envs.version_1:{name}V1")


BUILT_IN = {
    "hydrothermal": BuiltIn("sddpgym/Hydrothermal-v0", "sddpgym.envs.hydrothermal:HydrothermalEnv"),
    "portfolio": BuiltIn("sddpgym/Portfolio-v0", "sddpgym.envs.portfolio:PortfolioEnv"),
    "inventory": BuiltIn("sddpgym/Inventory-v0", "sddpgym.envs.inventory:InventoryEnv"),
    "wind-storage": BuiltIn("sddpgym/WindStorage-v0", "sddpgym.envs.wind_storage:WindStorageEnv"),
}


def built_in_name_of(env: object) -> str | None:
    """The built-in problem whose class `env` has, or derives from."""
    classes = {f"{each.__module__}:{each.__name__}" for each in type(env).__mro__}
    return next((name for name, each in BUILT_IN.items() if each.entry_point in classes), None)


def register() -> None:
    for name, first in BUILT_IN.items():
        for each, suffix in ((first, ""), (first.version_1, "_v1")):
            if each.id not in gym.registry:
                batched = f"sddpgym.envs.vector:{name.replace('-', '_')}{suffix}"
                gym.register(each.id, each.entry_point, vector_entry_point=batched)
    # Gymnasium takes any older version for outdated, but these stay supported.
    warnings.filterwarnings("ignore", ".*sddpgym/.*-v0 is out of date", DeprecationWarning)
