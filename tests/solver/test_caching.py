import numba
import pytest
from numba.core import caching

from sddpgym.solver.compilation import cached_njit


def double(x):
    return 2 * x


def test_a_second_compilation_comes_from_the_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert cached_njit()(double)(2) == 4
    again = cached_njit()(double)
    assert again(3) == 6
    assert again.stats.cache_hits.total() == 1


def test_with_no_folder_to_write_it_compiles_and_names_the_remedy(monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    monkeypatch.setattr(caching.tempfile, "TemporaryFile", refuse)
    with pytest.warns(UserWarning, match="NUMBA_CACHE_DIR"):
        compiled = cached_njit(nogil=True)(double)
    assert compiled(2) == 4
    assert compiled.targetoptions["nogil"]
