"""Handing a named tuple of arrays to compiled code by its address.

numba passes a tuple by value, which for a tableau is hundreds of numbers in every call. That takes
longer to compile than the simplex does, and longer to enter than a small solve. A `Bundle` is one
pointer, to a table of its fields.
"""

import functools
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core.typing.templates import AttributeTemplate
from numba.np.arrayobj import populate_array

# A field's line in the table has its address or its value, and then up to two extents.
WORDS = 3
WORD = ir.IntType(64)


class Bundle:
    """A named tuple of contiguous arrays, numbers and such tuples, as compiled code sees it."""

    def __init__(self, fields: Any) -> None:
        self._fields = [Bundle(each) if isinstance(each, tuple) else each for each in fields]
        self._table = np.zeros((len(fields), WORDS), dtype=np.int64)
        for line, field in zip(self._table, self._fields, strict=True):
            if isinstance(field, np.ndarray):
                assert field.flags.c_contiguous
                line[: 1 + field.ndim] = field.__array_interface__["data"][0], *field.shape
            elif isinstance(field, float):
                line[0] = np.float64(field).view(np.int64)
            else:
                line[0] = field.address if isinstance(field, Bundle) else field
        self.address: int = self._table.ctypes.data
        self._numba_type_ = _Type(fields._fields, tuple(map(_type_of, self._fields)))

    def __reduce__(self) -> Any:
        raise TypeError("A bundle holds addresses, so it cannot be copied.")


def _type_of(field: Any) -> Any:
    if isinstance(field, np.ndarray):
        return _array_type(field.dtype, field.ndim)
    return types.int64 if isinstance(field, int) else numba.typeof(field)


@functools.cache
def _array_type(dtype: Any, axes: int) -> Any:
    return numba.typeof(np.empty([0] * axes, dtype))


class _Type(types.Type):
    def __init__(self, names: tuple[str, ...], kinds: tuple[Any, ...]) -> None:
        self.names, self.kinds = names, kinds
        super().__init__(f"bundle_{names[0]}_{len(names)}")

    @property
    def key(self) -> Any:
        return self.names, self.kinds


@extending.register_model(_Type)
class _Pointer(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, bundle: _Type) -> None:
        super().__init__(manager, bundle, WORD.as_pointer())


@extending.infer_getattr
class _Fields(AttributeTemplate):
    key = _Type

    def generic_resolve(self, bundle: _Type, name: str) -> Any:
        return bundle.kinds[bundle.names.index(name)] if name in bundle.names else None


def _unbox(_: _Type, bundle: Any, unboxing: Any) -> Any:
    number = unboxing.pyapi.object_getattr_string(bundle, "address")
    address = unboxing.pyapi.long_as_longlong(number)
    unboxing.pyapi.decref(number)
    return extending.NativeValue(unboxing.builder.inttoptr(address, WORD.as_pointer()))


def _read(context: Any, builder: Any, bundle: _Type, table: Any, name: str) -> Any:
    line = bundle.names.index(name)
    kind = bundle.kinds[line]

    def word(place: int) -> Any:
        loaded = builder.load(builder.gep(table, [WORD(WORDS * line + place)], inbounds=True))
        # The table never changes, so its loads may leave any loop.
        loaded.set_metadata("invariant.load", builder.module.add_metadata([]))
        return loaded

    if isinstance(kind, _Type):
        return builder.inttoptr(word(0), WORD.as_pointer())
    if not isinstance(kind, types.Array):
        return builder.bitcast(word(0), context.get_value_type(kind))
    array, item = context.make_array(kind)(context, builder), WORD(kind.dtype.bitwidth // 8)
    shape = [word(1 + axis) for axis in range(kind.ndim)]
    strides = [builder.mul(item, extent) for extent in shape[1:]] + [item]
    populate_array(array, builder.inttoptr(word(0), array.data.type), shape, strides, item, None)
    return array._getvalue()


extending.unbox(_Type)(_unbox)
extending.lower_getattr_generic(_Type)(_read)
