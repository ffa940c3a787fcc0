"""The errors that a problem's statement can cause, and the warning for an unused option."""

import warnings
from typing import Any


class ModelError(ValueError):
    """A stage function states something that cannot be compiled."""


class InfeasibleError(ValueError):
    """A stage has no decision that meets its constraints."""


class UnboundedError(ValueError):
    """A stage's objective can be improved without limit."""


class Default(int):
    """A parameter's default, which can be told from the same number given by the user."""


def warn_unused(reason: str, **options: Any) -> None:
    """Warns of each of `options` that is neither None nor a `Default`."""
    for name, value in options.items():
        if value is not None and not isinstance(value, Default):
            warnings.warn(f"{name}={value} has no effect: {reason}. Leave it out.", stacklevel=3)
