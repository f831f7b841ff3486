"""What compiled code needs at run time: pointers, output, and a way out for errors."""

import ctypes
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_WORD = ir.IntType(64)
_Handler = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4)
_restore_error = ctypes.PYFUNCTYPE(None, *[ctypes.c_void_p] * 3)(
    ("PyErr_Restore", ctypes.pythonapi)
)


@intrinsic
def call(typing_context: Any, function: Any, addresses: Any) -> Any:
    """Call the compiled function at an address, with a tuple of addresses as its arguments."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        values = cgutils.unpack_tuple(builder, args[1])
        pointer = ir.FunctionType(ir.VoidType(), [_WORD] * len(values)).as_pointer()
        builder.call(builder.inttoptr(args[0], pointer), values)

    return types.void(types.int64, addresses), generate


@intrinsic
def address_of(typing_context: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ptrtoint(context.make_array(array)(context, builder, args[0]).data, _WORD)

    return types.int64(array), generate


@intrinsic
def pointer(typing_context: Any, address: Any, dtype: Any) -> Any:
    kind = types.CPointer(dtype.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(kind))

    return kind(types.int64, dtype), generate


@numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)
def store(out: Any, size: int, array: Any) -> None:
    if array.size != size:
        raise ValueError
    if array.ndim == 0:  # numba's `flat` skips the entry of a 0-d array of unknown layout
        out[0] = array[()]
        return
    i = 0
    for value in array.flat:
        out[i] = value
        i += 1  # noqa: SIM113 (enumerate is slower to compile)


@intrinsic
def report_failure(typing_context: Any, handler: Any, argument: Any) -> Any:
    """Take the Python exception that an Op may have left pending, and pass it to a handler."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        python, word = context.get_python_api(builder), ir.IntType(64)
        lock = python.gil_ensure()
        slots = [cgutils.alloca_once(builder, python.pyobj, zfill=True) for _ in range(3)]
        python.err_fetch(*slots)
        kind = ir.FunctionType(ir.VoidType(), [python.pyobj] * 3 + [word])
        parts = [builder.load(slot) for slot in slots]
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), [*parts, args[1]])
        python.gil_release(lock)

    return types.void(types.int64, types.int64), generate


def failure_handler(handle: Callable[[BaseException | None, int], None]) -> Any:
    """A C callback for `report_failure` that gives `handle` the exception, if there was one."""

    def callback(kind: int | None, value: int | None, traceback: int | None, argument: int) -> None:
        try:
            _restore_error(kind, value, traceback)
        except BaseException as error:
            handle(error, argument)
        else:
            handle(None, argument)

    return _Handler(callback)
