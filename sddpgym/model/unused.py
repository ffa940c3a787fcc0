"""Telling the user of an option that was given and has no effect."""

import warnings
from typing import Any


class Default(int):
    """A parameter's default, which can be told from the same number given by the user."""


def warn_unused(reason: str, **options: Any) -> None:
    """Warns of each of `options` that is neither None nor a `Default`."""
    for name, value in options.items():
        if value is not None and not isinstance(value, Default):
            warnings.warn(f"{name}={value} has no effect: {reason}. Leave it out.", stacklevel=3)
