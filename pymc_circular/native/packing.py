"""Named tuples as the arguments of compiled code.

`Packed` lays one out as 8-byte words, and `unpack` reads it back inside compiled code, with arrays
shared rather than copied.
"""

import ctypes
import functools
import operator
import struct
from collections.abc import Callable, Iterator
from typing import Annotated, Any, NamedTuple, get_type_hints

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array
from numpy.typing import NDArray

Floats = Annotated[NDArray[np.float64], types.float64[::1]]
Ints = Annotated[NDArray[np.int64], types.int64[::1]]
Matrix = Annotated[NDArray[np.float64], types.float64[:, ::1]]
IntMatrix = Annotated[NDArray[np.int64], types.int64[:, ::1]]

_CACHE_LINE = 128
_WORD = ir.IntType(64)
_from_buffer = ctypes.c_char.from_buffer
_SCALARS = {int: types.int64, float: types.float64, bool: types.int64}


def data_address(array: np.ndarray) -> int:
    """``array.ctypes.data`` of a contiguous array, by a quicker way where there is one."""
    if array.dtype.names is None:
        try:
            return ctypes.addressof(_from_buffer(array))
        except (TypeError, ValueError):  # read-only, empty or not contiguous
            pass
    if not array.flags.c_contiguous:
        raise TypeError(f"Expected a contiguous array, got strides {array.strides}.")
    return array.ctypes.data


def isolated(length: int, dtype: Any = np.float64) -> np.ndarray:
    """Zeros that share no cache line with other data, so that threads do not slow each other."""
    margin = -(-_CACHE_LINE // np.dtype(dtype).itemsize)
    return np.zeros(length + 2 * margin, dtype)[margin : margin + length]


def record_type(dtype: np.dtype) -> types.Type:
    return numba.from_dtype(dtype)


def packed_as(annotation: Any) -> types.Type:
    """For annotating a field that a function turns into such an array."""
    return _numba_type(annotation)


def _hints(cls: Any) -> dict[str, Any]:
    hints = get_type_hints(cls, include_extras=True)
    return {name: hints[name] for name in cls._fields}


@functools.cache
def _numba_type(annotation: Any) -> types.Type:
    if annotation in _SCALARS:
        return _SCALARS[annotation]
    if hasattr(annotation, "__metadata__"):
        return annotation.__metadata__[0]
    hints = _hints(annotation).values()
    return types.BaseTuple.from_types([_numba_type(hint) for hint in hints], annotation)


class _Field(NamedTuple):
    """One that is not itself a tuple."""

    path: str
    code: str  # for `struct`
    dtype: np.dtype | None = None  # of an array
    prepare: Callable[[Any, "Packed"], np.ndarray] | None = None  # turns the field into that array


def _fields(annotation: Any, path: str) -> Iterator[_Field]:
    kind = _numba_type(annotation)
    if isinstance(kind, types.BaseTuple):
        for name, hint in _hints(annotation).items():
            yield from _fields(hint, f"{path}.{name}".lstrip("."))
    elif kind in (types.int64, types.float64):
        yield _Field(path, "q" if kind == types.int64 else "d")
    else:
        is_record = isinstance(kind, types.Record)
        dtype = numba.np.numpy_support.as_dtype(kind if is_record else kind.dtype)
        code = "q" * (1 if is_record else 1 + kind.ndim)
        yield _Field(path, code, dtype, *annotation.__metadata__[1:])


@functools.cache
def _layout(cls: Any) -> tuple[list[_Field], Callable[[Any], Any], struct.Struct]:
    fields = list(_fields(cls, ""))
    read = operator.attrgetter(*(field.path for field in fields), *["__class__"] * 2)  # a tuple
    return fields, read, struct.Struct("=" + "".join(field.code for field in fields))


class Packed:
    """A named tuple in the layout that `unpack` reads; it keeps the tuple's arrays alive."""

    def __init__(self, value: tuple) -> None:
        (fields, read, layout), words = _layout(type(value)), []
        self.owned: list[Any] = [value]
        for (path, code, dtype, prepare), x in zip(fields, read(value), strict=False):
            if dtype is None:
                words.append(x)
                continue
            if prepare:
                self.owned.append(x := prepare(x, self))
            shape = x.shape
            if (x.dtype is not dtype and x.dtype != dtype) or len(shape) + 1 != len(code):
                raise TypeError(f"{path} must be {dtype}; got {x.dtype}{shape}.")
            words.append(0 if 0 in shape else data_address(x))
            words += shape
        self._buffer = _from_buffer(bytearray(layout.pack(*words) or 1))
        self.address = ctypes.addressof(self._buffer)


def addresses_of(values: tuple[tuple, ...], owner: Packed) -> np.ndarray:
    """Packs each named tuple, for as long as `owner` lives."""
    owner.owned.append(packed := [Packed(value) for value in values])
    return np.array([each.address for each in packed], dtype=np.int64)


def _read(context: Any, builder: Any, kind: types.Type, words: Iterator[Any]) -> Any:
    if isinstance(kind, types.BaseTuple):
        return context.make_tuple(builder, kind, [_read(context, builder, k, words) for k in kind])
    if isinstance(kind, types.Record):
        return builder.inttoptr(next(words), context.get_value_type(kind))
    if not isinstance(kind, types.Array):
        return builder.bitcast(next(words), context.get_value_type(kind))
    array = context.make_array(kind)(context, builder)
    item = context.get_data_type(kind.dtype)
    data = builder.inttoptr(next(words), item.as_pointer())
    shape = [next(words) for _ in range(kind.ndim)]
    strides = [_WORD(context.get_abi_sizeof(item))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    populate_array(array, data, shape, strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()


@intrinsic
def unpack(typing_context: Any, address: Any, cls: Any) -> Any:
    """Read the named tuple of class `cls` that was packed at `address`."""
    kind = _numba_type(cls.instance_class)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = builder.inttoptr(args[0], _WORD.as_pointer())
        words = (builder.load(builder.gep(start, [_WORD(i)])) for i in range(2**16))
        return _read(context, builder, kind, words)

    return kind(types.int64, cls), generate


@intrinsic
def as_matrix(typing_context: Any, array: Any, rows: Any, columns: Any) -> Any:
    """View the beginning of a vector as a matrix."""
    kind = _numba_type(Matrix)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = builder.ptrtoint(context.make_array(array)(context, builder, args[0]).data, _WORD)
        return _read(context, builder, kind, iter([data, args[1], args[2]]))

    return kind(array, types.int64, types.int64), generate


@intrinsic
def as_vector(typing_context: Any, address: Any, length: Any) -> Any:
    kind = _numba_type(Floats)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _read(context, builder, kind, iter(args))

    return kind(types.int64, types.int64), generate
