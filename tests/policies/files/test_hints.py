from typing import Any, TypeVar

import numpy as np
import pytest
from typing_extensions import TypeAliasType

from sddpgym.io.records import Misfit, conform


def test_an_array_is_held_to_an_alias_such_as_newer_numpy_s_ndarray():
    entry = TypeVar("entry")
    alias = TypeAliasType("alias", np.ndarray[Any, np.dtype[entry]], type_params=(entry,))
    assert conform(np.ones(2, np.int32), alias[np.int64]).dtype == np.int64
    with pytest.raises(Misfit, match="array of float64"):
        conform(np.ones(2), alias[np.int64])
