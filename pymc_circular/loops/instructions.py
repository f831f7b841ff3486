"""Arithmetic on single entries in LLVM. None of it can trap, or is undefined for any value."""

from typing import Any

import numpy as np
from llvmlite import ir

from pymc_circular.loops.nodes import Map

WORD, BYTE, DOUBLE = ir.IntType(64), ir.IntType(8), ir.DoubleType()
# The builder's method for floats, for signed integers, and for booleans.
_BINARY = {
    "add": ("fadd", "add", "or_"),
    "subtract": ("fsub", "sub", "xor"),
    "multiply": ("fmul", "mul", "and_"),
    # Rounded before any sum that follows, so that equal products cancel exactly, as in NumPy.
    "product": ("fmul", "mul", "and_"),
    "divide": ("fdiv", "sdiv", ""),
    "and": ("", "and_", "and_"),
    "or": ("", "or_", "or_"),
    "xor": ("", "xor", "xor"),
    "shift_left": ("", "shl", ""),
    "shift_right": ("", "ashr", ""),
}
_INTRINSICS = {"abs": "fabs"} | {x: x for x in ("sqrt", "floor", "ceil", "trunc", "rint", "round")}


def type_of(dtype: np.dtype) -> Any:
    if dtype.kind == "f":
        return DOUBLE if dtype.itemsize == 8 else ir.FloatType()
    return ir.IntType(1 if dtype.kind == "b" else 8 * dtype.itemsize)


def stored_type(dtype: np.dtype) -> Any:
    return BYTE if dtype.kind == "b" else type_of(dtype)


def literal(value: np.ndarray) -> Any:
    return type_of(value.dtype)(
        float(value.item()) if value.dtype.kind == "f" else int(value.item())
    )


def perform(builder: Any, node: Map, operands: list[Any]) -> Any:
    """On scalars, or on vectors unless it is a cast."""
    name, source, result = node.instruction, node.inputs[-1].node.dtype, node.dtype
    if name in _BINARY or name in ("maximum", "minimum"):
        return combined(builder, name, operands[0], operands[1], source)
    if name in _INTRINSICS:
        return _intrinsic(builder, _INTRINSICS[name], *operands)
    match name:
        case "copy":
            return operands[0]
        case "select":
            return builder.select(*operands)
        case "negative":
            return builder.fneg(*operands) if source.kind == "f" else builder.neg(*operands)
        case "view":
            kind, lanes = type_of(result), getattr(operands[0].type, "count", 0)
            return builder.bitcast(*operands, ir.VectorType(kind, lanes) if lanes else kind)
        case "cast":
            return cast(builder, operands[0], source, result)
    return _compared(builder, name, operands[0], operands[1], source)


def _intrinsic(builder: Any, name: str, x: Any) -> Any:
    is_vector = isinstance(x.type, ir.VectorType)
    kind = f"v{x.type.count}{x.type.element.intrinsic_name}" if is_vector else x.type.intrinsic_name
    signature = ir.FunctionType(x.type, [x.type])
    return builder.call(
        builder.module.declare_intrinsic(f"llvm.{name}.{kind}", fnty=signature), [x]
    )


def combined(
    builder: Any, name: str, a: Any, b: Any, dtype: np.dtype, in_any_order: bool = False
) -> Any:
    """A total `in_any_order` can use vectors. The order is still fixed for a given processor."""
    if name in ("maximum", "minimum"):
        is_first = _compared(builder, ">" if name == "maximum" else "<", a, b, dtype)
        if dtype.kind == "f":
            is_first = builder.or_(is_first, builder.fcmp_unordered("!=", a, a))
        return builder.select(is_first, a, b)
    method = getattr(builder, _BINARY[name][{"f": 0, "b": 2}.get(dtype.kind, 1)])
    if dtype.kind != "f" or name == "product":
        return method(a, b)
    return method(a, b, flags=("contract", "reassoc", "nsz") if in_any_order else ("contract",))


def _compared(builder: Any, relation: str, a: Any, b: Any, dtype: np.dtype) -> Any:
    if dtype.kind == "f":
        return (builder.fcmp_unordered if relation == "!=" else builder.fcmp_ordered)(
            relation, a, b
        )
    return (builder.icmp_signed if dtype.kind == "i" else builder.icmp_unsigned)(relation, a, b)


def cast(builder: Any, x: Any, source: np.dtype, result: np.dtype) -> Any:
    kind, is_signed = type_of(result), source.kind == "i"
    if source.kind == "f" and result.kind == "f":
        return (builder.fpext if result.itemsize > source.itemsize else builder.fptrunc)(x, kind)
    if result.kind == "f":
        return (builder.sitofp if is_signed else builder.uitofp)(x, kind)
    if source.kind == "f":  # what does not fit becomes the least integer, as in NumPy on x86
        fits = builder.fcmp_ordered("<", _intrinsic(builder, "fabs", x), x.type(2**63))
        x, is_signed = builder.fptosi(builder.select(fits, x, x.type(-(2**63))), WORD), True
    if kind.width < x.type.width:
        return builder.trunc(x, kind)
    return (builder.sext if is_signed else builder.zext)(x, kind)
