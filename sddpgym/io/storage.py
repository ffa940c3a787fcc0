"""Saving objects to a file, and loading policies again."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sddpgym.io.archive import MALFORMED, FilePath, Refused, damaged, read_archive, write_archive
from sddpgym.io.records import Reader, Writer
from sddpgym.io.version_1 import KINDS, POLICIES
from sddpgym.risk import Risk, check_risk
from sddpgym.sddp.contracts import UncertaintyModel
from sddpgym.uncertainty.kernel import FeatureFunction


def load(
    path: FilePath,
    *,
    features: FeatureFunction | None = None,
    risk: Risk | None = None,
    uncertainty: UncertaintyModel | None = None,
) -> Any:
    """The policy that `policy.save(path)` wrote, of whatever kind. It decides as that one did.

    The file holds no code, and loading runs none of it. So a policy that was trained with a feature
    function or a risk of your own, or a model of the uncertainty that has a `follow` method, needs
    that again, and checks that it is the same.

    Raises:
        ValueError: The file is missing, damaged, too large, not a policy, or from a newer version.
    """
    check_risk(risk)
    if features is not None and not callable(features):
        raise ValueError(
            f"features is for a function of your own, not {features!r}. The built-in features are "
            "in the file: leave it out."
        )
    own = {"features": features, "risk": risk, "uncertainty": uncertainty}
    tree, reader = read_archive(path, kind="policy"), Reader(KINDS, own)
    with blaming(path, "policy"):
        policy = reader.conform(reader.read(tree), tuple(kind.key for kind in POLICIES))
    for name, code in own.items():
        if code is not None and name not in reader.asked:
            raise ValueError(
                f"{path} holds all that it needs, and has no use for {name} of your own. "
                f"Leave {name}= out: only training again can change it."
            )
    return policy


def write(path: FilePath, thing: Any, *, kind: str) -> None:
    """Writes any mix of plain data and the classes in `KINDS` as a file of this `kind`."""
    write_archive(path, Writer(KINDS).write(thing), kind=kind)


@contextmanager
def blaming(path: FilePath, kind: str) -> Iterator[None]:
    """Turns what goes wrong in taking up a file's content into an error about the file."""
    try:
        yield
    except Refused as error:
        raise Refused(f"{path}: {error}") from error.__cause__
    except (*MALFORMED, AttributeError, MemoryError) as error:
        raise damaged(path, kind, str(error)) from error
