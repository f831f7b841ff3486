"""The kinds of Op, and the inputs in which each is linear.

They go by name, since PyTensor's versions keep them in different places.
"""

from typing import Any

import numpy as np
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Constant
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan
from pytensor.tensor.elemwise import Elemwise

from pymc_circular.compiler.internals import READING_OPS, WRITING_OPS

Expression = Any

ALL_INPUTS = slice(None)
# These only move entries about. Their other inputs say where, and must be fixed.
MOVING = (
    dict.fromkeys(("DimShuffle", "Reshape", "SpecifyShape", "Alloc", "ViewOp", "Split"), slice(1))
    | dict.fromkeys(("ExtractDiag", "Repeat", *(op.__name__ for op in READING_OPS)), slice(1))
    | dict.fromkeys((op.__name__ for op in WRITING_OPS), slice(2))
    | {"Join": ALL_INPUTS, "MakeVector": ALL_INPUTS}
)
SOLVING = dict.fromkeys(("SolveTriangular", "CholeskySolve", "Solve"), slice(1, 2))
_ADDING = "Add", "Sub", "Neg", "Identity", "Cast", "Sum", "CumSum", "Check"
LINEAR = (
    MOVING
    | SOLVING
    | dict.fromkeys(_ADDING, ALL_INPUTS)
    | {"Second": slice(1, 2), "Switch": slice(1, 3), "TrueDiv": slice(1)}
)
PRODUCTS = "Mul", "Sqr", "Dot"
_PLAIN_MODULES = "pytensor.tensor", "pytensor.scalar", "pytensor.compile"


def kind_of(node: Any) -> str:
    """Empty for an Op of which nothing is known."""
    op = node.op.scalar_op if isinstance(node.op, Elemwise) else node.op
    op = getattr(op, "core_op", op)
    name = type(op).__name__
    if isinstance(op, CheckAndRaise):
        return "Check"
    if not type(op).__module__.startswith(_PLAIN_MODULES):
        return ""
    if hasattr(node.op, "core_op") and name not in (*SOLVING, "Dot"):
        return ""
    if name == "Pow" and _is_two(node.inputs[1]):
        return "Sqr"
    return "CumSum" if name == "CumOp" and op.mode == "add" else name


def _is_two(x: Expression) -> bool:
    if x.owner and kind_of(x.owner) == "DimShuffle":
        return _is_two(x.owner.inputs[0])
    return isinstance(x, Constant) and x.data.size == 1 and bool(np.all(x.data == 2))


def is_opaque(node: Any) -> bool:
    """Whether it runs a program of its own, as a scan, a sum over labels or a user's Op does."""
    op = getattr(node.op, "core_op", node.op)
    is_known = type(op).__module__.startswith(("pytensor.", "pymc."))
    return isinstance(op, Scan) or not (is_known or isinstance(op, TypeCastingOp))


def operands(node: Any) -> list[Expression]:
    """The inputs whose values matter: not the conditions of a check, nor what gives a shape."""
    kind = kind_of(node)
    if kind in ("Shape", "Shape_i"):
        return []
    if kind == "Sqr":
        return node.inputs[:1] * 2
    return node.inputs[{"Check": slice(1), "Second": slice(1, 2)}.get(kind, ALL_INPUTS)]


def is_real(x: Expression) -> bool:
    return getattr(x.type, "dtype", "").startswith("float")
