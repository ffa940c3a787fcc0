import pytest

from sddpgym.sddp.ambiguity import Ambiguity
from sddpgym.training.robust import support


@pytest.fixture
def searched(monkeypatch):
    """Even a small set's extreme points are searched for."""
    monkeypatch.setattr(support.Listing, "of", lambda *_: support.Listing(0))


@pytest.fixture
def unlistable(monkeypatch):
    """A small set is treated like one whose extreme points are too many to list."""
    monkeypatch.setattr(Ambiguity, "extreme_points", lambda *_: None)


@pytest.fixture(params=["listed", "searched"])
def either_way(request):
    if request.param == "searched":
        request.getfixturevalue("searched")
