"""PyTensor's scalar Ops as functions of `loops`."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.scalar.loop import ScalarLoop

from pymc_circular.loops import functions
from pymc_circular.loops.array import FLOAT, INTEGER, Array, constant, where
from pymc_circular.loops.assembling import folded, total
from pymc_circular.loops.nodes import NoRuleError
from pymc_circular.loops.recursion import Recursion

_Table = dict[str, Callable[..., Array]]
_ENDLESS = 2**31  # steps, for a loop that ends itself
COMBINES = {"Add": "add", "Mul": "multiply", "AND": "and", "OR": "or", "XOR": "xor"}
COMBINES |= {f"{prefix}{x}": x.lower() for prefix in ("", "Scalar") for x in ("Maximum", "Minimum")}
_ROUNDINGS = {"Floor": "floor", "Ceil": "ceil", "Trunc": "trunc"}
_ROUNDINGS |= {"RoundHalfToEven": "rint", "RoundHalfAwayFromZero": "round"}
_IN_C = "Log2 Log10 Exp2 Sin Cos Tan Sinh Cosh Erf Erfc"
_INVERSES_IN_C = "Sin Cos Tan Tan2 Sinh Cosh Tanh"

# Each table says to what dtype the operands are brought first.
_IN_COMMON_DTYPE: _Table = {
    "LT": operator.lt,
    "GT": operator.gt,
    "LE": operator.le,
    "GE": operator.ge,
    "EQ": Array.equals,
    "NEQ": Array.differs,
    "IsNan": lambda x: x.differs(x),
    "IsInf": lambda x: abs(x.astype(FLOAT)).equals(math.inf),
}
_IN_RESULT_DTYPE: _Table = {
    "Identity": lambda x: x,
    "Cast": lambda x: x,
    "Second": lambda _, x: x,
    "Sub": operator.sub,
    "TrueDiv": operator.truediv,
    "Neg": operator.neg,
    "Abs": operator.abs,
    "Invert": operator.invert,
    "Sqr": lambda x: folded("product", [x, x]),
    "Sqrt": functions.sqrt,
    "Reciprocal": lambda x: 1 / x,
    "Sign": functions.sign,
    "Clip": functions.clip,
    "Pow": functions.power,
    "IntDiv": lambda a, b: functions.quotient_and_remainder(a, b)[0],
    "Mod": lambda a, b: functions.quotient_and_remainder(a, b)[1],
    **{name: partial(functions.rounded, how) for name, how in _ROUNDINGS.items()},
}
_IN_DOUBLES: _Table = {
    "Exp": functions.exp,
    "Expm1": functions.expm1,
    "Tanh": functions.tanh,
    "Log": functions.log,
    "Log1p": functions.log1p,
    "Sigmoid": functions.sigmoid,
    "Softplus": functions.softplus,
    "Log1mexp": functions.log1mexp,
    "GammaLn": functions.log_gamma,
    "Psi": functions.digamma,
    **{name: partial(functions.external, name.lower()) for name in _IN_C.split()},
    **{f"Arc{x}": partial(functions.external, f"a{x.lower()}") for x in _INVERSES_IN_C.split()},
}


def lower_scalar(op: Any, operands: Sequence[Array], dtypes: Sequence[str]) -> list[Array]:
    """`dtypes` are those of the outputs."""
    if isinstance(op, ps.Composite):
        return _of_inner_graph(op, operands)
    if isinstance(op, ScalarLoop):
        return _iterated(op, *operands)
    return [_result(op, operands, np.dtype(dtypes[0])).astype(dtypes[0])]


def _of_inner_graph(op: Any, operands: Sequence[Array]) -> list[Array]:
    values = {x: given.astype(x.type.dtype) for x, given in zip(op.inputs, operands, strict=True)}

    def value_of(x: Any) -> Array:
        return constant(np.array(x.data, x.type.dtype)) if isinstance(x, Constant) else values[x]

    for node in toposort(op.outputs):
        given, kinds = list(map(value_of, node.inputs)), [x.type.dtype for x in node.outputs]
        values.update(zip(node.outputs, lower_scalar(node.op, given, kinds), strict=True))
    return list(map(value_of, op.outputs))


def _iterated(op: Any, steps: Array, *operands: Array) -> list[Array]:
    """A series, as for the gradient of `betainc`. Each entry stands still once it has ended."""
    shape = np.broadcast_shapes(steps.shape, *(x.shape for x in operands))
    axes, count = range(len(shape)), len(op.outputs) - op.is_while
    loop, steps = Recursion(_ENDLESS), steps.astype(INTEGER).broadcast_to(shape)
    initial = [x.astype(y.type.dtype) for x, y in zip(operands[:count], op.inputs, strict=False)]
    cells = [loop.cell(x.broadcast_to(shape)) for x in [*initial, *[constant(False)] * op.is_while]]
    old, left = list(map(loop.entry, cells)), loop.cell(steps)
    new, is_active = _of_inner_graph(op, [*old[:count], *operands[count:]]), loop.entry(left) > 0
    for cell, before, after in zip(cells, old, new, strict=True):
        loop.store(cell, where(is_active, after.astype(before.dtype), before))
    still_left = where(new[-1], 0, loop.entry(left) - 1) if op.is_while else loop.entry(left) - 1
    loop.store(left, still_left)
    proceed = loop.cell(total("or", steps > 0, axes).reshape(()))
    loop.store(proceed, total("or", still_left > 0, axes).reshape(()))
    final = loop.run(proceed)
    return [final(cell)[0] for cell in cells]


def _result(op: Any, operands: Sequence[Array], dtype: np.dtype) -> Array:
    def all_as(dtype: np.dtype) -> list[Array]:
        return [x.astype(dtype) for x in operands]

    name = type(op).__name__ if type(op).__module__.startswith("pytensor.") else ""
    if name == "Switch":
        return where(operands[0].astype(bool), *all_as(dtype)[1:])
    if name == "Mul":
        return folded("product", all_as(dtype))
    if name in COMBINES:
        return folded(COMBINES[name], all_as(dtype))
    if name in _IN_COMMON_DTYPE:
        return _IN_COMMON_DTYPE[name](*all_as(np.result_type(*(x.dtype for x in operands))))
    if name in _IN_RESULT_DTYPE:
        return _IN_RESULT_DTYPE[name](*all_as(dtype))
    if name in _IN_DOUBLES:
        return _IN_DOUBLES[name](*all_as(FLOAT))
    module, _, function = (getattr(op, "nfunc_spec", None) or [""])[0].rpartition(".")
    if module == "scipy.special":
        return functions.special(function, *operands)
    raise NoRuleError(f"{op} has no rule.")
