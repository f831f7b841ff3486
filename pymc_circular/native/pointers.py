"""Addresses inside compiled code."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_WORD = ir.IntType(64)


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
