"""An Op that the loops lack, as a C function of its own for them to call."""

import ctypes
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol, cast

import numpy as np
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.exceptions import ShapeError
from pytensor.tensor.shape import SpecifyShape

from pymc_circular.compiler import failures, internals
from pymc_circular.compiler.digest import digest
from pymc_circular.compiler.interpreter import fixed_values
from pymc_circular.compiler.linked import LinkedFunction, Signature
from pymc_circular.compiler.numba_code import NumbaCode
from pymc_circular.compiler.op_lowering import Value, as_array
from pymc_circular.compiler.rewrites import NAN_FOR_FAILURE
from pymc_circular.loops.array import INTEGER, Array, constant, variable, where
from pymc_circular.loops.assembling import call, folded
from pymc_circular.loops.nodes import Given, Shape, UnsupportedError

_Function = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)


class MisfitError(ValueError):
    """A Python Op's result does not have the shape that its graph promised."""


class _Callback(NamedTuple):
    ctypes: Any
    address: int


class PythonCode(NamedTuple):
    """A node's own `perform`. A numerical failure makes its outputs NaN."""

    node: Any
    known: list[Any]  # for each input its value, or else None
    signature: Signature
    shapes: list[Shape]  # of the outputs

    def link(self, on_error: Callable[[BaseException], None]) -> LinkedFunction:
        signature = self.signature

        def callback(argument: int, out: int, context: int) -> None:
            given, result = (
                _doubles(argument, signature.argument_size),
                _doubles(out, signature.size),
            )
            try:
                self._perform(given, result)
            except BaseException as error:
                result[:] = np.nan
                # An earlier failure explains an error of any kind.
                is_explained = isinstance(error, Exception) and np.isnan(given).any()
                if not (is_explained or failures.is_numerical(error, in_python=True)):
                    on_error(error)

        function = _Function(callback)
        compiled = _Callback(function, ctypes.cast(function, ctypes.c_void_p).value or 0)
        is_regular = not isinstance(self.node.op, CheckAndRaise)
        return LinkedFunction(compiled, signature.size, lambda: np.zeros(1), is_regular)

    def _perform(self, given: np.ndarray, result: np.ndarray) -> None:
        signature = self.signature
        cells: list[list[Any]] = [[None] for _ in self.node.outputs]
        parts = zip(signature.spans, signature.inputs, strict=True)
        moving = (given[span].reshape(x.type.shape) for span, x in parts)
        pairs = zip(self.known, self.node.inputs, strict=True)
        inputs = [
            next(moving).astype(x.type.dtype) if value is None else value for value, x in pairs
        ]
        with np.errstate(all="ignore"):
            self.node.op.perform(self.node, inputs, cells)
        for (value,), place, shape in zip(cells, signature.places, self.shapes, strict=True):
            if np.size(value) != math.prod(shape) or (len(shape) > 1 and np.shape(value) != shape):
                raise MisfitError(f"{self.node.op} gave the shape {np.shape(value)}, not {shape}.")
            result[place] = np.ravel(value)


class Code(Protocol):
    def link(self, on_error: Callable[[BaseException], None]) -> LinkedFunction: ...


def _doubles(address: int, size: int) -> np.ndarray:
    return np.frombuffer((ctypes.c_double * size).from_address(address))


class Calls:
    """Each of `codes` comes with the table in which the caller is to put that code's address."""

    def __init__(self) -> None:
        self._made: dict[Any, tuple[Array, Code]] = {}

    @property
    def codes(self) -> list[tuple[Any, Code]]:
        return [(cast(Given, table.node).data, code) for table, code in self._made.values()]

    def outputs(self, node: Any, given: list[Value], clients: Any) -> list[Array]:
        if hasattr(node.op, "compiled"):  # it brings a function of its own
            code = node.op.compiled([bool(clients.get(x)) for x in node.outputs])
            shapes = [x.type.shape for x in node.outputs]
            return self._result(
                code, lambda: code, list(map(as_array, given)), shapes, constant(True)
            )
        if not isinstance(node.op, CheckAndRaise):
            return self._called(node, given, _shapes(node, given, clients), constant(True))
        is_met = folded("and", [as_array(condition).astype(bool) for condition in given[1:]])
        return [self.checked(node.op, as_array(given[0]), is_met)]

    def checked(self, check: CheckAndRaise, x: Array, is_met: Array) -> Array:
        """Python is called only to raise the error."""
        if x.dtype.kind != "f" and failures.is_numerical(check.exc_type(), in_python=True):
            raise UnsupportedError(f"{check} guards integers, which cannot show a failure.")
        failing = check.make_node(pt.dscalar(), False)
        (spoilt,) = self._called(failing, [constant(0.0), np.False_], [()], ~is_met)
        return where(is_met, x, spoilt.astype(x.dtype))

    def _called(
        self, node: Any, given: list[Value], shapes: list[Shape], is_wanted: Array
    ) -> list[Array]:
        key = node.op, *shapes, *(x.type for x in node.inputs), *map(_kind, given)
        moving = [x for x in given if isinstance(x, Array)]
        return self._result(key, partial(_code, node, given, shapes), moving, shapes, is_wanted)

    def _result(
        self,
        key: Any,
        new_code: Callable[[], Code],
        moving: list[Array],
        shapes: list[Shape],
        is_wanted: Array,
    ) -> list[Array]:
        if key not in self._made:
            self._made[key] = variable((2,), INTEGER)[0], new_code()
        places = _places(shapes)
        result = call(self._made[key][0], moving, places[-1].stop, is_wanted)
        return [result[place].reshape(shape) for place, shape in zip(places, shapes, strict=True)]


def _kind(x: Value) -> Any:
    """Inputs of one kind can share code."""
    if isinstance(x, np.ndarray | np.generic):
        return digest(x)
    return x.shape if isinstance(x, Array) else x if x is None else object()


def _places(shapes: list[Shape]) -> list[slice]:
    ends = np.cumsum([math.prod(shape) for shape in shapes]).tolist()
    return list(map(slice, [0, *ends], ends))


def _code(node: Any, given: list[Value], shapes: list[Shape]) -> Code:
    (inputs, alone), places = _alone(node, given), _places(shapes)
    signature = Signature(inputs, [], alone.outputs, places, places[-1].stop, is_draw=False)
    if not (isinstance(node.op, CheckAndRaise) or internals.runs_in_python(node.op)):
        return NumbaCode(signature, True, NAN_FOR_FAILURE)
    if any(np.dtype(x.dtype).kind != "f" for x in node.outputs):
        raise UnsupportedError(f"{node.op} gives integers, which cannot show a failure.")
    return PythonCode(
        alone, [None if isinstance(x, Array) else x for x in given], signature, shapes
    )


def _alone(node: Any, given: Sequence[Value]) -> tuple[list[Any], Any]:
    """Doubles that stand for what is not known, and a copy of the node that reads them."""
    inputs, arguments = [], []
    for old, value in zip(node.inputs, given, strict=True):
        if isinstance(value, Array):
            inputs.append(pt.tensor(shape=value.shape, dtype="float64"))
            arguments.append(old.type.filter_variable(inputs[-1].astype(old.type.dtype)))
        else:
            arguments.append(old.type.make_constant(value))
    return inputs, node.clone_with_new_inputs(arguments)


def _shapes(node: Any, given: Sequence[Value], clients: Any) -> list[Shape]:
    moving = [x for x, value in zip(node.inputs, given, strict=True) if isinstance(value, Array)]
    if not all(type(x.type) is pt.TensorType for x in moving + node.outputs):
        raise UnsupportedError(f"{node.op} takes or gives what is not an array.")
    shapes = [_needed_shape(x, clients) for x in node.outputs]
    if not any(None in shape for shape in shapes):
        return shapes
    lengths = [tuple(map(pt.constant, np.array(np.shape(x), np.int64))) for x in given]
    try:
        inferred = internals.output_shapes(_alone(node, given)[1], lengths)
    except (NotImplementedError, ShapeError):
        inferred = [None]
    if all(shape is not None for shape in inferred):
        found = fixed_values([pt.as_tensor(list(shape), dtype="int64") for shape in inferred])
        if all(shape is not None for shape in found):
            return [tuple(shape.tolist()) for shape in found]
    raise UnsupportedError(f"The shape that {node.op} gives is not known beforehand.")


def _needed_shape(x: Any, clients: Any) -> tuple[Any, ...]:
    """As declared, or else as the arithmetic that follows requires; None where neither says."""
    shape = x.type.shape
    for node, _ in clients.get(x, ()):
        if None in shape and isinstance(node.op, Elemwise | SpecifyShape) and x.ndim:
            later = zip(shape, _needed_shape(node.outputs[0], clients), strict=True)
            shape = tuple(theirs if own is None else own for own, theirs in later)
    return shape
