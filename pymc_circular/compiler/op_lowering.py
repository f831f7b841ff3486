"""What each of PyTensor's common Ops is in `loops`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce

from pymc_circular.compiler import internals
from pymc_circular.compiler.interpreter import perform
from pymc_circular.compiler.rewrites import NoSlope
from pymc_circular.compiler.scalar_lowering import COMBINES, lower_scalar
from pymc_circular.loops import functions, indexing, linalg
from pymc_circular.loops.array import Array, constant, where
from pymc_circular.loops.assembling import blank, concatenate, running_total, total, write
from pymc_circular.loops.nodes import NoRuleError, UnsupportedError

Value = Any  # an `Array`, or else the value itself if it is known already
Rule = Callable[..., Value]  # of a node and its inputs' values; a list if it has several outputs
_RULES: dict[str, Rule] = {}


def rule_for(op: Any) -> Rule:
    """By name, since PyTensor's versions keep them in different places. A user's Op has none."""
    name = type(op).__name__ if type(op).__module__.startswith("pytensor.") else ""
    if isinstance(op, ps.ScalarOp):
        name = "Elemwise"
    elif isinstance(op, CheckAndRaise):
        name = "CheckAndRaise"
    elif isinstance(op, NoSlope):
        name = "ZeroGrad"
    elif name and isinstance(op, CAReduce):
        name = "CAReduce"
    if name not in _RULES:
        raise NoRuleError(f"{op} has no rule.")
    return _RULES[name]


def as_array(value: Value) -> Array:
    if not isinstance(value, Array | np.ndarray | np.generic | int | float):
        raise UnsupportedError(f"A {type(value).__name__} is not an array.")
    return value if isinstance(value, Array) else constant(value)


def _known(value: Value) -> Any:
    if isinstance(value, Array):
        raise UnsupportedError("A shape depends on the state.")
    return np.asarray(value).tolist()


def _lowers(*names: str) -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        _RULES.update(dict.fromkeys(names, rule))
        return rule

    return register


def _refuse_stretching(variable: Any, value: Value, shape: Sequence[int]) -> None:
    """PyTensor broadcasts only an axis whose length is declared to be 1."""
    axes = getattr(variable.type, "shape", ()), np.shape(value), shape
    for declared, found, wanted in zip(*map(reversed, axes), strict=False):
        if declared is None and found != wanted:
            raise UnsupportedError(f"{variable} would have to be broadcast.")


@_lowers("Elemwise")
def _elementwise(node: Any, *given: Value) -> list[Array]:
    operands = list(map(as_array, given))
    shape = np.broadcast_shapes(*(x.shape for x in operands))
    for variable, operand in zip(node.inputs, operands, strict=True):
        _refuse_stretching(variable, operand, shape)
    op, dtypes = getattr(node.op, "scalar_op", node.op), [x.type.dtype for x in node.outputs]
    return [x.broadcast_to(shape) for x in lower_scalar(op, operands, dtypes)]


@_lowers("CAReduce")
def _reduction(node: Any, x: Array) -> Array:
    op, dtype = node.op, node.outputs[0].dtype
    if (combine := COMBINES.get(type(op.scalar_op).__name__)) is None:
        raise NoRuleError(f"{op} has no rule.")
    axes = range(x.ndim) if op.axis is None else [axis % x.ndim for axis in op.axis]
    found = total(combine, x.astype(op.acc_dtype or dtype), axes)
    return found.transpose(k for k in range(x.ndim) if k not in axes)


@_lowers("Argmax")
def _first_largest(node: Any, x: Array) -> Array:
    axes = range(x.ndim) if node.op.axis is None else node.op.axis
    shape = [length if k in axes else 1 for k, length in enumerate(x.shape)]
    numbers = constant(np.arange(np.prod(shape)).reshape(shape))
    is_largest = x.equals(total("maximum", x, axes)) | x.differs(x)
    found = total("minimum", where(is_largest, numbers, numbers.size), axes)
    return found.transpose(k for k in range(x.ndim) if k not in axes)


@_lowers("CumOp")
def _cumulative(node: Any, x: Array) -> Array:
    x, axis = (x.reshape((x.size,)), 0) if node.op.axis is None else (x, node.op.axis % x.ndim)
    combine = {"add": "add", "mul": "multiply"}[node.op.mode]
    return running_total(combine, x.astype(node.outputs[0].dtype), axis)


def _along(node: Any, combine: str, x: Array) -> Array:
    axis = node.op.axis
    axes = range(x.ndim) if axis is None else np.atleast_1d(axis) % x.ndim
    return total(combine, x, list(axes))


@_lowers("Softmax", "LogSoftmax")
def _softmax(node: Any, x: Array) -> Array:
    x = x.astype("float64")
    x = x - _along(node, "maximum", x)
    weights = functions.exp(x)
    whole = _along(node, "add", weights)
    return weights / whole if type(node.op).__name__ == "Softmax" else x - functions.log(whole)


@_lowers("SoftmaxGrad")
def _softmax_gradient(node: Any, *given: Value) -> Array:
    slope, weights = (as_array(x).astype("float64") for x in given)
    return slope * weights - _along(node, "add", slope * weights) * weights


@_lowers("TensorFromScalar", "ScalarFromTensor", "DeepCopyOp", "ViewOp", "TypeCastingOp")
@_lowers("ZeroGrad", "DisconnectedGrad", "UndefinedGrad", "GradClip", "GradScale")
def _unchanged(node: Any, x: Value) -> Value:
    return x


@_lowers("CheckAndRaise")
def _checked(node: Any, x: Value, *conditions: Value) -> Value:
    if any(isinstance(condition, Array) for condition in conditions):
        raise NoRuleError("A check depends on the state.")
    if not all(map(_known, conditions)):
        raise UnsupportedError("A check fails.")
    return x


@_lowers("IfElse")
def _choice(node: Any, condition: Value, *branches: Value) -> list[Value]:
    pairs = list(zip(branches, branches[len(node.outputs) :], strict=False))
    if not isinstance(condition, Array):
        return [a if condition else b for a, b in pairs]
    if any(np.shape(a) != np.shape(b) for a, b in pairs):
        raise UnsupportedError("A shape depends on the state.")
    return [
        where(condition.astype(bool), *(as_array(x).astype(out.dtype) for x in pair))
        for pair, out in zip(pairs, node.outputs, strict=True)
    ]


@_lowers("Shape", "Shape_i")
def _shape(node: Any, x: Array) -> np.ndarray:
    return np.array(x.shape[node.op.i] if hasattr(node.op, "i") else x.shape, dtype=np.int64)


@_lowers("SpecifyShape")
def _specified(node: Any, x: Value, *shape: Value) -> Value:
    if any(_known(n) not in (None, found) for n, found in zip(shape, np.shape(x), strict=True)):
        raise UnsupportedError("The shape is not as specified.")
    return x


@_lowers("DimShuffle")
def _shuffled(node: Any, x: Array) -> Array:
    found = x.transpose(None if axis == "x" else axis for axis in node.op.new_order)
    if found.size != x.size:
        raise UnsupportedError("An axis that is dropped has several entries.")
    return found


@_lowers("Reshape")
def _reshaped(node: Any, x: Value, shape: Value) -> Array:
    return as_array(x).reshape(np.empty(np.shape(x), dtype="V0").reshape(_known(shape)).shape)


@_lowers("Alloc")
def _filled(node: Any, x: Value, *lengths: Value) -> Array:
    _refuse_stretching(node.inputs[0], x, shape := tuple(map(_known, lengths)))
    return as_array(x).broadcast_to(shape)


@_lowers("AllocEmpty")
def _empty(node: Any, *lengths: Value) -> np.ndarray:
    return np.broadcast_to(np.zeros((), node.op.dtype), tuple(map(_known, lengths)))


@_lowers("MakeVector")
def _stacked(node: Any, *entries: Value) -> Array:
    return concatenate([as_array(x).astype(node.op.dtype)[None] for x in entries], 0)


@_lowers("Join")
def _joined(node: Any, *given: Value) -> Array:
    axis, *pieces = (node.op.axis, *given) if hasattr(node.op, "axis") else given
    pieces = [as_array(x).astype(node.outputs[0].dtype) for x in pieces]
    return concatenate(pieces, _known(axis) % pieces[0].ndim)


@_lowers("Split")
def _split(node: Any, x: Value, *given: Value) -> list[Array]:
    axis, lengths = map(_known, (node.op.axis, *given) if hasattr(node.op, "axis") else given)
    x, ends = as_array(x), np.cumsum(lengths).tolist()
    if ends[-1] != x.shape[axis] or min(lengths) < 0:
        raise UnsupportedError("The pieces do not make the whole.")
    before = [slice(None)] * (axis % x.ndim)
    return [x[(*before, slice(end - n, end))] for n, end in zip(lengths, ends, strict=True)]


@_lowers("ExtractDiag", "Repeat")
def _rearranged(node: Any, x: Array, *settings: Value) -> Array:
    """The Op itself shows where each entry goes."""
    numbers = np.arange(as_array(x).size).reshape(np.shape(x))
    (chosen,) = perform(node, [numbers, *(np.asarray(_known(each)) for each in settings)])
    return indexing.take(x, np.unravel_index(chosen, x.shape))


@_lowers(*(op.__name__ for op in internals.READING_OPS))
def _read(node: Any, x: Value, *index: Value) -> Array:
    return indexing.take(as_array(x), internals.index_of(node, index))


@_lowers(*(op.__name__ for op in internals.WRITING_OPS))
def _written(node: Any, x: Value, y: Value, *given: Value) -> Array:
    x, index = as_array(x), internals.index_of(node, given)
    y = as_array(y).astype(x.dtype)
    if node.op.set_instead_of_inc:
        return indexing.updated(x, index, y)
    if getattr(node.op, "ignore_duplicates", False):
        return indexing.updated(x, index, indexing.take(x, index) + y)
    return indexing.updated(x, index, y, "add")


@_lowers("Dot", "BatchedDot")
def _product(node: Any, *given: Value) -> Array:
    a, b = (as_array(x).astype(node.outputs[0].dtype) for x in given)
    found = linalg.matmul(a[None] if a.ndim == 1 else a, b[:, None] if b.ndim == 1 else b)
    return found[..., 0 if a.ndim == 1 else slice(None), 0 if b.ndim == 1 else slice(None)]


@_lowers("Convolve1d")
def _convolution(node: Any, a: Value, b: Value, is_full: Value) -> Array:
    if len(modes := np.unique(_known(is_full))) > 1:
        raise UnsupportedError("The convolutions differ in length.")
    a, b = (as_array(x).astype(node.outputs[0].dtype) for x in (a, b))
    return linalg.convolve(a, b, modes.item())


@_lowers("Expm")
def _exponential(node: Any, a: Array) -> Array:
    return linalg.exponential(a)


@_lowers("BlockDiagonal")
def _blocks(node: Any, *given: Value) -> Array:
    blocks = list(map(as_array, given))
    corners = np.cumsum([(0, 0), *(x.shape for x in blocks)], axis=0).tolist()
    result = blank(tuple(corners[-1]), np.dtype(node.outputs[0].dtype))
    write(result, constant(0))
    for x, (top, left), (bottom, right) in zip(blocks, corners, corners[1:], strict=False):
        write(result[top:bottom, left:right], x)
    return result


@_lowers("Cholesky")
def _factor(node: Any, a: Array) -> Array:
    is_lower = getattr(node.op, "core_op", node.op).lower
    return linalg.cholesky(a) if is_lower else linalg.cholesky(a.swapaxes()).swapaxes()


@_lowers("MatrixInverse")
def _inverse(node: Any, a: Array) -> Array:
    return linalg.solve(a, constant(np.eye(a.shape[-1])))


@_lowers("Det")
def _determinant(node: Any, a: Array) -> Array:
    return total("multiply", linalg.determinant_factors(a), [a.ndim - 2])[..., 0]


@_lowers("SLogDet")
def _log_determinant(node: Any, a: Array) -> list[Array]:
    factors, last = linalg.determinant_factors(a), [a.ndim - 2]
    sign = total("multiply", functions.sign(factors), last)
    return [sign[..., 0], total("add", functions.log(abs(factors)), last)[..., 0]]


def _as_assumed(op: Any, a: Array) -> Array:
    """The matrix that a `Solve` sees, which may read only a part of it."""
    rows, columns = np.indices(a.shape[-2:])
    if op.assume_a in ("sym", "her", "pos"):
        return where(constant(rows >= columns if op.lower else rows <= columns), a, a.swapaxes())
    if op.assume_a == "tridiagonal":
        return where(constant(abs(rows - columns) <= 1), a, 0)
    return a


@_lowers("Solve", "SolveTriangular", "CholeskySolve")
def _solution(node: Any, *given: Value) -> Array:
    op = getattr(node.op, "core_op", node.op)
    a, b = (as_array(x).astype("float64") for x in given)
    b = b[..., None] if op.b_ndim == 1 else b
    if type(op).__name__ == "SolveTriangular":
        found = linalg.solve_triangular(a, b, op.lower, op.unit_diagonal)
    elif getattr(op, "assume_a", "pos") != "pos":
        found = linalg.solve(_as_assumed(op, a), b)
    else:
        solve = functools.partial(linalg.solve_triangular, has_unit_diagonal=False)
        lower_factor = a if op.lower else a.swapaxes()
        if type(op).__name__ == "Solve":
            lower_factor = linalg.cholesky(lower_factor)
        found = solve(lower_factor.swapaxes(), solve(lower_factor, b, True), False)
    return found[..., 0] if op.b_ndim == 1 else found
