"""Arrays as the author of a program sees them: views of nodes, with NumPy's arithmetic.

A node drops every axis along which it is constant, and has its longest axis last. So nothing is
computed twice for broadcasting, and the innermost loop is the one that vector instructions suit.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from pymc_circular.loops.nodes import Given, Map, Node, Shape, Strided, UnsupportedError, row_major

BOOL, INTEGER, FLOAT = map(np.dtype, ("bool", "int64", "float64"))


def _operator(instruction: str, dtype: Any = None, reflected: bool = False) -> Callable[..., Any]:
    def method(self: "Array", other: Any) -> "Array":
        operands = self, like(self, other)
        return apply(instruction, dtype or self.dtype, *operands[:: -1 if reflected else 1])

    return method


class Array:
    """Operands must have the same dtype, or be Python's numbers."""

    __slots__ = "node", "offset", "shape", "strides"
    __array_ufunc__ = None

    def __init__(self, node: Node, shape: Iterable[int], strides: Iterable[int], offset: int = 0):
        self.node, self.shape, self.offset = node, tuple(shape), offset
        self.strides = tuple(s * (n > 1) for s, n in zip(strides, self.shape, strict=True))

    __add__, __radd__ = _operator("add"), _operator("add", reflected=True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", reflected=True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", reflected=True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", reflected=True)
    __and__, __or__, __xor__ = _operator("and"), _operator("or"), _operator("xor")
    __lshift__, __rshift__ = _operator("shift_left"), _operator("shift_right")
    __lt__, __gt__ = _operator("<", BOOL), _operator(">", BOOL)
    __le__, __ge__ = _operator("<=", BOOL), _operator(">=", BOOL)
    equals, differs = _operator("==", BOOL), _operator("!=", BOOL)

    def __neg__(self) -> "Array":
        return apply("negative", self.dtype, self)

    def __invert__(self) -> "Array":
        return self ^ constant(~np.zeros((), self.dtype))

    def __abs__(self) -> "Array":
        if self.dtype.kind != "f":
            return where(self < 0, -self, self)
        # A logistic term and its gradient can then share one exponential.
        is_negated = isinstance(self.node, Map) and self.node.instruction == "negative"
        if is_negated and (inner := self.node.inputs[0]).strides == row_major(inner.node.shape):
            is_whole = inner.node.shape == self.node.shape
            return apply("abs", self.dtype, self.over(inner.node) if is_whole else self)
        return apply("abs", self.dtype, self)

    @property
    def dtype(self) -> np.dtype:
        return self.node.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def distinct(self) -> int:
        """The entries that are not repeats by broadcasting."""
        return math.prod(n for n, stride in zip(self.shape, self.strides, strict=True) if stride)

    @property
    def known(self) -> Any:
        """The value of every entry, if that is one fixed number, and otherwise None."""
        return None if (value := self.node.literal) is None else value.item()

    def over(self, node: Node) -> "Array":
        return Array(node, self.shape, self.strides, self.offset)

    def along(self, axes: Sequence[int]) -> Strided:
        return Strided(self.node, tuple(self.strides[k] for k in axes), self.offset)

    def astype(self, dtype: Any) -> "Array":
        node, dtype = self.node, supported(dtype)
        if dtype == self.dtype:
            return self
        if isinstance(node, Given) and node.is_fixed and node.data is not None:
            with np.errstate(all="ignore"):
                return self.over(Given(node.shape, dtype, (), node.data.astype(dtype), True))
        return self.differs(0) if dtype == BOOL else apply("cast", dtype, self)

    def view(self, dtype: np.dtype) -> "Array":
        """The same bits."""
        return apply("view", dtype, self)

    def transpose(self, order: Iterable[int | None]) -> "Array":
        """None adds an axis, and one that is left out must have length 1."""
        pairs = [(1, 0) if k is None else (self.shape[k], self.strides[k]) for k in order]
        return Array(self.node, (n for n, _ in pairs), (s for _, s in pairs), self.offset)

    def swapaxes(self, a: int = -1, b: int = -2) -> "Array":
        order = list(range(self.ndim))
        order[a], order[b] = order[b], order[a]
        return self.transpose(order)

    def broadcast_to(self, shape: Shape) -> "Array":
        if shape == self.shape:
            return self
        if np.broadcast_shapes(self.shape, shape) != shape:
            raise UnsupportedError(f"An array of shape {self.shape} does not fit {shape}.")
        return Array(self.node, shape, (0,) * (len(shape) - self.ndim) + self.strides, self.offset)

    def reshape(self, shape: Shape) -> "Array":
        if math.prod(shape) != self.size:
            raise UnsupportedError(f"An array of shape {self.shape} cannot become {shape}.")
        if [n for n in shape if n != 1] == [n for n in self.shape if n != 1]:
            axes = (k for k, length in enumerate(self.shape) if length != 1)
            return self.transpose(None if length == 1 else next(axes) for length in shape)
        whole = self if self.strides == row_major(self.shape) else self.copy()
        return Array(whole.node, shape, row_major(shape), whole.offset)

    def copy(self) -> "Array":
        """In row-major order."""
        axes = [k for k, length in enumerate(self.shape) if length != 1]
        shape = tuple(self.shape[k] for k in axes)
        return spread(Map(shape, self.dtype, (self.along(axes),), "copy"), axes, self.shape)

    def __getitem__(self, index: Any) -> "Array":
        """By integers, slices, None and an ellipsis."""
        index = list(index) if isinstance(index, tuple) else [index]
        at = index.index(...) if ... in index else len(index)
        missing = self.ndim - sum(entry is not None and entry is not ... for entry in index)
        index[at : at + 1] = [slice(None)] * missing
        pairs, offset, axes = [], self.offset, zip(self.shape, self.strides, strict=True)
        for entry in index:
            length, stride = (1, 0) if entry is None else next(axes)
            chosen = range(length)[slice(None) if entry is None else entry]
            offset += stride * (chosen if isinstance(chosen, int) else chosen.start)
            if isinstance(chosen, range):
                pairs.append((len(chosen), stride * chosen.step))
        return Array(self.node, (n for n, _ in pairs), (s for _, s in pairs), offset)


def supported(dtype: Any) -> np.dtype:
    dtype = np.dtype(dtype)
    if dtype.kind not in "biu" and dtype not in (FLOAT, np.float32):
        raise UnsupportedError(f"There is no arithmetic on {dtype}.")
    return dtype


def loop_axes(*arrays: Array) -> list[int]:
    """Of arrays of one shape, those along which any varies, from the outermost loop inwards."""
    steps = [max(map(abs, each)) for each in zip(*(x.strides for x in arrays), strict=True)]
    moving = (k for k, step in enumerate(steps) if step)
    return sorted(moving, key=lambda k: (arrays[0].shape[k], -steps[k]))


def spread(node: Node, axes: Sequence[int], shape: Shape) -> Array:
    """An array whose `axes` are those of the node, and which is constant along the others."""
    strides = dict(zip(axes, row_major(node.shape), strict=True))
    return Array(node, shape, (strides.get(k, 0) for k in range(len(shape))))


def entrywise(
    make: Callable[[Shape, tuple[Strided, ...]], Node], operands: Sequence[Array]
) -> Array:
    shapes = {x.shape for x in operands if x.shape}
    shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else max(shapes, default=())
    operands = [x.broadcast_to(shape) for x in operands]
    axes = loop_axes(*operands)
    node = make(tuple(shape[k] for k in axes), tuple(x.along(axes) for x in operands))
    return constant(np.zeros(shape, node.dtype)) if 0 in shape else spread(node, axes, shape)


def apply(instruction: str, dtype: np.dtype, *operands: Array) -> Array:
    return entrywise(lambda shape, inputs: Map(shape, dtype, inputs, instruction), operands)


def like(array: Array, value: Any) -> Array:
    return value if isinstance(value, Array) else constant(np.array(value, array.dtype))


def where(condition: Array, a: Any, b: Any) -> Array:
    """Both are computed. Two of Python's numbers are taken as floats."""
    typed = next((x for x in (a, b) if isinstance(x, Array)), None) or constant(np.float64(a))
    return apply("select", typed.dtype, condition, like(typed, a), like(typed, b))


def constant(values: Any) -> Array:
    values = np.asarray(values)
    dtype, shape = supported(values.dtype), values.shape
    if not values.size:
        return constant(np.zeros((), dtype)).broadcast_to(shape)
    for axis in range(values.ndim):
        bits = np.moveaxis(values, axis, 0).view(f"u{dtype.itemsize}")
        if np.array_equal(bits[0], bits[-1]) and (bits == bits[0]).all():
            values = values.take([0], axis)
    return _given(values, is_fixed=True)[0].broadcast_to(shape)


def variable(shape: Shape, dtype: Any) -> tuple[Array, np.ndarray]:
    """An array that is read afresh in every call, and where to put its values."""
    return _given(np.zeros(shape, supported(dtype)), is_fixed=False)


def _given(values: np.ndarray, is_fixed: bool) -> tuple[Array, np.ndarray]:
    order = sorted(range(values.ndim), key=lambda k: (values.shape[k] != 1, values.shape[k]))
    axes = [k for k in order if values.shape[k] != 1]
    data = np.array(values.transpose(order), order="C", copy=None)
    node = Given(tuple(values.shape[k] for k in axes), data.dtype, (), data, is_fixed)
    return spread(node, axes, values.shape), data.transpose(np.argsort(order))


def argument(size: int) -> Array:
    return spread(Given((size,), FLOAT, (), None), [0], (size,))
