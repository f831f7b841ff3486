"""A PyTensor graph as a C function that the compiled kernels can call without Python."""

import ctypes
import hashlib
import math
import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from numba import carray, farray, types  # noqa: F401 (the generated source uses them)
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.tensor.math import Dot

from pymc_circular.density import internals
from pymc_circular.density.rewrites import SPEED_UPS
from pymc_circular.native import Floats, data_address, digest_of, linking, runtime
from pymc_circular.native.runtime import (  # noqa: F401 (the generated source uses them)
    pointer,
    report_failure,
    store,
)

# Larger constants are passed by address: new data of the same shape then needs no compiling.
_LARGEST_EMBEDDED = 16
# Raised by compiled arithmetic at extreme proposals; they mean only that the density is undefined.
_NUMERICAL_FAILURES = (np.linalg.LinAlgError, ArithmeticError)
_SIGNATURE = types.void(types.int64, types.int64, types.int64)
_SOURCE = """
def {name}(argument, out, constants):
    table = carray(pointer(constants, np.int64), {table_size})
    try:
        results = graph({arguments})
        {stores}
    except Exception:
        report_failure(table[0], argument)
        carray(pointer(out, np.float64), {size})[:] = np.nan
"""

_loaded: dict[str, Any] = {}
_link_lock = threading.Lock()


class ModelFunction:
    """Reads `inputs` one after another from a vector, and writes `outputs` to `spans` of another.

    The graph is rewritten here, once, so every process that links it does the same arithmetic.
    An integer or boolean output is written as int64 if `exact_integers`, else all are float64.
    """

    def __init__(
        self,
        inputs: Sequence[Any],
        outputs: Sequence[Any],
        spans: Sequence[slice],
        check_bounds: bool,
        exact_integers: bool = False,
    ) -> None:
        self.shapes = [x.type.shape for x in inputs]
        self.spans = list(spans)
        self.size = max((span.stop for span in spans), default=0)
        self.kinds = [
            "int64" if exact_integers and np.dtype(x.dtype).kind in "biu" else "float64"
            for x in outputs
        ]
        self.graph = FunctionGraph(list(inputs), list(outputs), clone=True)
        internals.rewrite_for_numba(self.graph, check_bounds, SPEED_UPS)
        self.constants = _lift_constants(self.graph)

    def link(self, on_error: Callable[[BaseException], None]) -> "LinkedFunction":
        with _link_lock, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            graph, key = internals.numba_function(self.graph)
            calls_python = any("object mode" in str(warning.message) for warning in caught)
            return LinkedFunction(self, graph, self._compile(graph, key), calls_python, on_error)

    def _compile(self, graph: Any, graph_key: str | None) -> Any:
        source = self._source()
        # Both files shape the machine code, and numba would not notice an edit to either.
        digest = f"{graph_key}{source}{digest_of(runtime.__file__, linking.__file__)}"
        key = graph_key and hashlib.sha256(digest.encode()).hexdigest()
        if key in _loaded:
            return _loaded[key]
        name = f"model_function_{key or id(self)}"
        scope = globals() | {"graph": graph}
        function = internals.define_cacheable(source.replace("NAME", name), name, scope, key)
        compiled = linking.self_contained(
            function, _SIGNATURE, cache=key is not None, error_model="numpy"
        )
        if key:
            _loaded[key] = compiled
        return compiled

    def _source(self) -> str:
        arguments, offset = [], 0
        for shape in self.shapes:
            arguments.append(f"carray(pointer(argument + {8 * offset}, np.float64), {shape})")
            offset += math.prod(shape)
        for i, data in enumerate(self.constants, start=1):
            view = "carray" if data.flags.c_contiguous else "farray"
            dtype = "bool_" if data.dtype == bool else data.dtype.name
            arguments.append(f"{view}(pointer(table[{i}], np.{dtype}), {data.shape})")
        stores = [
            f"store(pointer(out + {8 * span.start}, np.{kind}), {span.stop - span.start}, "
            f"results[{i}])"
            for i, (span, kind) in enumerate(zip(self.spans, self.kinds, strict=True))
        ]
        return _SOURCE.format(
            name="NAME",
            table_size=1 + len(self.constants),
            arguments=", ".join(arguments),
            stores="; ".join(stores),
            size=self.size,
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


class LinkedFunction:
    """A `ModelFunction` with its addresses in this process."""

    def __init__(
        self,
        function: ModelFunction,
        graph: Any,
        compiled: Any,
        calls_python: bool,
        on_error: Callable[[BaseException], None],
    ) -> None:
        self._function, self._compiled, self.calls_python = function, compiled, calls_python
        self._handler = runtime.failure_handler(_Diagnosis(function, graph, on_error))
        addresses = [ctypes.cast(self._handler, ctypes.c_void_p).value]
        self._table = np.array(addresses + [data.ctypes.data for data in function.constants])
        self.address, self.constants = compiled.address, self._table.ctypes.data

    def __call__(self, argument: Floats) -> Floats:
        argument = np.ascontiguousarray(argument, dtype=np.float64)
        out = np.zeros(self._function.size)
        self._compiled.ctypes(data_address(argument), data_address(out), self.constants)
        return out


class _Diagnosis:
    """Finds the exception behind a failed call, and passes it on unless it means a rejection."""

    def __init__(
        self, function: ModelFunction, graph: Any, on_error: Callable[[BaseException], None]
    ) -> None:
        self._function, self._on_error = function, on_error
        self._rerun = numba.njit(lambda *arguments: graph(*arguments))

    def __call__(self, python_error: BaseException | None, argument: int) -> None:
        if python_error is not None:
            self._on_error(python_error)
            return
        # Compiled code cannot hand over its own exception, but it fails alike every time.
        arrays = []
        for shape in self._function.shapes:
            buffer = (ctypes.c_double * math.prod(shape)).from_address(argument)
            arrays.append(np.array(buffer).reshape(shape))
            argument += ctypes.sizeof(buffer)
        try:
            with warnings.catch_warnings(action="ignore"):
                self._rerun(*arrays, *self._function.constants)
        except _NUMERICAL_FAILURES:
            return
        except BaseException as error:
            self._on_error(error)
        else:
            self._on_error(ValueError("A variable of the model changes shape between draws."))
