import os
from collections import Counter
from importlib import metadata
from pathlib import Path

import pytest
from packaging.version import Version

from sddpgym.data.catalogue import CATALOGUE

# `make test` runs one in so many cases of a sweep.
QUICK_EVERY = 8


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Marks most cases of each sweep as slow."""
    seen = Counter()
    for item in items:
        if item.get_closest_marker("sweep"):
            if seen[item.function] % QUICK_EVERY:
                item.add_marker("slow")
            seen[item.function] += 1


@pytest.fixture(scope="session", autouse=True)
def skip_exact_powers_on_an_old_cvxpy():
    """`cp.power(..., approx=False)` came with CVXPY 1.8. Before it, a test that calls it skips."""
    with pytest.MonkeyPatch.context() as patch:
        if Version(metadata.version("cvxpy")) < Version("1.8"):
            from cvxpy import power

            def old_power(*arguments, **options):
                if "approx" in options:
                    pytest.skip("needs CVXPY 1.8, for cp.power(..., approx=False)")
                return power(*arguments, **options)

            patch.setattr("cvxpy.power", old_power)
        yield


@pytest.fixture(scope="session")
def real_data():
    """A function that skips the test unless the named data set is on disk: no test downloads."""

    def require(name):
        folder = Path(os.environ.get("SDDPGYM_DATA", "")) / name
        if not os.environ.get("SDDPGYM_DATA") or not all(
            (folder / file.name).is_file() for file in CATALOGUE[name]
        ):
            pytest.skip(f"needs the {name} data set: set SDDPGYM_DATA to a folder that holds it")
        return folder

    return require


@pytest.fixture(scope="session")
def cluster():
    """A Dask cluster of two one-thread workers that only this machine can reach."""
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",  # Dask keeps a health check there, dashboard or not.
        n_workers=2,
        threads_per_worker=1,
        scheduler_kwargs={"dashboard": False, "allowed_failures": 1},
    ) as local:
        yield local


@pytest.fixture
def empty_cluster():
    """A private Dask cluster with no workers. Those that `scale` adds run in this process."""
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address="127.0.0.1:0",
        n_workers=0,
        threads_per_worker=1,
        processes=False,
        scheduler_kwargs={"dashboard": False},
    ) as local:
        yield local
