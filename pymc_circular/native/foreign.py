"""Wrap Numba code that is not ours as a C function: its arguments, its outputs and its errors."""

import ctypes
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_circular.native.linking import OnlyLinked, self_contained

_WORD = ir.IntType(64)
_SIGNATURE = types.void(types.int64, types.int64, types.int64)
_Handler = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)
_restore_error = ctypes.PYFUNCTYPE(None, *[ctypes.c_void_p] * 3)(
    ("PyErr_Restore", ctypes.pythonapi)
)
_helper: Callable[..., Any] = numba.njit(
    no_cpython_wrapper=True, no_cfunc_wrapper=True, pipeline_class=OnlyLinked
)


def foreign_scope(function: Any) -> dict[str, Any]:
    """The names with which generated source can `attempt` a function and store its results."""
    return {
        "__name__": __name__,
        "np": np,
        "carray": numba.carray,
        "farray": numba.farray,
        "pointer": _pointer,
        "attempt": _attempting(
            numba.jit(pipeline_class=OnlyLinked, **function.targetoptions)(function.py_func)
        ),
        "fill": _fill,
        "store": _store,
        "scatter": _scatter,
        "report_misfit": _report_misfit,
    }


def compile_foreign(function: Callable[[int, int, int], None], cache: bool) -> Any:
    return self_contained(function, _SIGNATURE, cache=cache, error_model="numpy")


def failure_handler(handle: Callable[[BaseException | None, bool, int], None]) -> Any:
    """A C callback that gives `handle` any exception, whether Python raised it, and a context."""

    def callback(kind: int, value: int, traceback: int, in_python: int, context: int) -> None:
        try:
            _restore_error(kind, value, traceback)
        except BaseException as error:
            handle(error, bool(in_python), context)
        else:
            handle(None, False, context)

    return _Handler(callback)


@intrinsic
def _pointer(typing_context: Any, address: Any, dtype: Any) -> Any:
    kind = types.CPointer(dtype.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(kind))

    return kind(types.int64, dtype), generate


@_helper
def _fill(out: Any, size: int, value: float) -> None:
    for i in range(size):
        out[i] = value


@_helper
def _store(out: Any, size: int, array: Any) -> bool:
    if array.size != size:
        return False
    if array.ndim == 0:  # numba's `flat` skips the entry of a 0-d array of unknown layout
        out[0] = array[()]
        return True
    i = 0
    for value in array.flat:
        out[i] = value
        i += 1  # noqa: SIM113 (enumerate is slower to compile)
    return True


@_helper
def _scatter(out: Any, places: Any, array: Any) -> bool:
    if array.size != len(places):
        return False
    if array.ndim == 0:
        out[places[0]] = array[()]
        return True
    i = 0
    for value in array.flat:
        out[places[i]] = value
        i += 1  # noqa: SIM113
    return True


def _call_handler(context: Any, builder: Any, args: Any, status: Any = None) -> None:
    """`args` begin with the handler's address and its context."""
    python = context.get_python_api(builder)
    lock, in_python = python.gil_ensure(), _WORD(0)
    if status is not None:
        context.call_conv.raise_error(builder, python, status)
        in_python = builder.zext(status.is_python_exc, _WORD)
    slots = [cgutils.alloca_once(builder, python.pyobj, zfill=True) for _ in range(3)]
    python.err_fetch(*slots)
    kind = ir.FunctionType(ir.VoidType(), [python.pyobj] * 3 + [_WORD] * 2)
    parts = [builder.load(slot) for slot in slots]
    builder.call(builder.inttoptr(args[0], kind.as_pointer()), [*parts, in_python, args[1]])
    python.gil_release(lock)


@intrinsic
def _report_misfit(typing_context: Any, handler: Any, handler_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        _call_handler(context, builder, args)

    return types.void(types.int64, types.int64), generate


def _attempting(function: Any) -> Any:
    """A `try` block could not hand over the exception, and is slow to compile."""

    @intrinsic
    def attempt(typing_context: Any, handler: Any, handler_context: Any, arguments: Any) -> Any:
        called = typing_context.resolve_function_type(numba.typeof(function), tuple(arguments), {})
        compiled = function.overloads[called.args]
        outcome = types.Tuple([types.boolean, called.return_type])

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            context.add_linking_libs([compiled.library])
            values = cgutils.unpack_tuple(builder, args[2])
            status, results = context.call_internal_no_propagate(
                builder, compiled.fndesc, called, values
            )
            with cgutils.if_unlikely(builder, status.is_error):
                _call_handler(context, builder, args, status)
            return context.make_tuple(builder, outcome, [status.is_ok, results])

        return outcome(types.int64, types.int64, arguments), generate

    return attempt
