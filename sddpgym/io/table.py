"""A table as a file holds it, which needs no pandas."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Table:
    columns: dict[str, Any]
    index: Any
    index_name: str | None

    def __post_init__(self) -> None:
        if any(np.shape(column) != (len(self.index),) for column in self.columns.values()):
            raise ValueError("the columns of its table differ in length")
