"""A model's function through PyTensor's Numba backend, which takes any graph."""

import ctypes
import hashlib
import threading
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot

from pymc_circular.compiler import failures, internals
from pymc_circular.compiler.linked import LinkedFunction, Signature
from pymc_circular.native import Ints, digest_of, source_digest
from pymc_circular.native.foreign import compile_foreign, failure_handler, foreign_scope

# Larger constants are passed by address: new data of the same shape then needs no compiling.
_LARGEST_EMBEDDED = 16
_SOURCE = """
def NAME(argument, out, constants):
    table = carray(pointer(constants, np.int64), {table_size})
    succeeded, results = attempt(table[0], argument, ({arguments}))
    if not succeeded:
        fill(pointer(out, np.float64), {size}, np.nan)
        return
    fits = True
    {stores}
    if not fits:
        report_misfit(table[0], argument)
"""

_loaded: dict[str, Any] = {}
_link_lock = threading.Lock()


class NumbaCode:
    def __init__(self, signature: Signature, check_bounds: bool, rewrites: list[Any]) -> None:
        self._size, self._argument_size = signature.size, signature.argument_size
        self._is_draw, self.graph = signature.is_draw, signature.graph()
        internals.rewrite(self.graph, check_bounds, rewrites, for_numba=True)
        self.live = [_space_for(x, self.graph) for x in self.graph.inputs[len(signature.inputs) :]]
        self.constants = self.live + _lift_constants(self.graph)
        arguments = [
            _view(f"argument + {8 * span.start}", "float64", x.type.shape)
            for x, span in zip(signature.inputs, signature.spans, strict=True)
        ]
        arguments += [self._constant(i) for i in range(len(self.constants))]
        stores = [
            self._store(i, signature.stored_dtype(x), at)
            for i, (x, at) in enumerate(zip(signature.outputs, signature.places, strict=True))
        ]
        self._source = _SOURCE.format(
            table_size=1 + len(self.constants),
            arguments="".join(f"{argument}, " for argument in arguments),
            stores="; ".join(stores),
            size=self._size,
        )

    def _constant(self, number: int) -> str:
        data = self.constants[number]
        dtype = "bool_" if data.dtype == bool else data.dtype.name
        return _view(f"table[{1 + number}]", dtype, data.shape, data.flags.c_contiguous)

    def _store(self, number: int, kind: str, at: slice | Ints) -> str:
        if isinstance(at, slice):
            out = f"pointer(out + {8 * at.start}, np.{kind})"
            return f"fits &= store({out}, {at.stop - at.start}, results[{number}])"
        self.constants.append(at.astype(np.int64))
        index = self._constant(len(self.constants) - 1)
        return f"fits &= scatter(pointer(out, np.{kind}), {index}, results[{number}])"

    def link(self, on_error: Callable[[BaseException], None]) -> LinkedFunction:
        with _link_lock, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            graph, key = internals.numba_function(self.graph, failures.without_raising)
            calls_python = any("object mode" in str(warning.message) for warning in caught)
            compiled = self._compile(graph, key)

        def handle(error: BaseException | None, in_python: bool, argument: int) -> None:
            if error is None:
                on_error(ValueError("A variable of the model changes shape between draws."))
            elif not failures.is_numerical(error, in_python):
                on_error(error)
            elif self._is_draw:
                buffer = (ctypes.c_double * self._argument_size).from_address(argument)
                on_error(failures.UndefinedError(np.array(buffer)))

        handler = failure_handler(handle)

        def new_context() -> np.ndarray:
            first = ctypes.cast(handler, ctypes.c_void_p).value
            return np.array([first, *(data.ctypes.data for data in self.constants)])

        return LinkedFunction(compiled, self._size, new_context, calls_python)

    def _compile(self, graph: Any, graph_key: str | None) -> Any:
        # These files shape the machine code too, and numba would not notice an edit to them.
        digest = f"{graph_key}{self._source}{source_digest()}{digest_of(failures.__file__)}"
        key = graph_key and hashlib.sha256(digest.encode()).hexdigest()
        if key in _loaded:
            return _loaded[key]
        name = f"model_function_{key or id(self)}"
        source = self._source.replace("NAME", name)
        function = internals.define_cacheable(source, name, foreign_scope(graph), key)
        compiled = compile_foreign(function, cache=key is not None)
        if key:
            _loaded[key] = compiled
        return compiled


def _view(address: str, dtype: str, shape: tuple[int, ...], by_rows: bool = True) -> str:
    return f"{'carray' if by_rows else 'farray'}(pointer({address}, np.{dtype}), {shape})"


def _space_for(x: Any, graph: FunctionGraph) -> np.ndarray:
    """A matrix that is only multiplied lies along its length, as a constant one would."""
    users = [node for node, _ in graph.clients[x]]
    views = [node for node in users if isinstance(node.op, DimShuffle)]
    users += [node for view in views for node, _ in graph.clients[view.outputs[0]]]
    is_factor = x.ndim == 2 and all(isinstance(node.op, Dot) or node in views for node in users)
    return np.zeros(
        x.type.shape, x.dtype, "F" if is_factor and x.type.shape[0] > x.type.shape[1] else "C"
    )


def _lift_constants(graph: FunctionGraph) -> list[np.ndarray]:
    """Turn large constants into further inputs of the graph, and return their values."""
    values: list[np.ndarray] = []
    used = [x for node in graph.toposort() for x in node.inputs] + graph.outputs
    for constant in dict.fromkeys(used):
        if isinstance(constant, Constant) and type(constant.type) is pt.TensorType:
            data = np.asarray(constant.data)
            if data.size > _LARGEST_EMBEDDED:
                users = [node.op for node, _ in graph.clients[constant]]
                if data.ndim == 2 and all(isinstance(op, Dot) for op in users):
                    data = _along_its_length(data, values)
                stand_in = constant.type()
                graph.add_input(stand_in)
                graph.replace(constant, stand_in)
                values.append(data if data.flags.forc else np.ascontiguousarray(data))
    return values


def _along_its_length(matrix: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
    """With its longer axis contiguous, which can halve the time of a product with a vector."""
    for other in others:  # the gradient uses the transpose, which needs no copy of its own
        if other.dtype == matrix.dtype and np.array_equal(other.T, matrix):
            return other.T
    return np.asarray(matrix, order="F" if len(matrix) > matrix.shape[1] else "C")
