"""A PyTensor graph as a C function that the compiled kernels can call without Python."""

import ctypes
import hashlib
import math
import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot

from pymc_circular.density import failures, internals
from pymc_circular.density.hoisting import Hoisted
from pymc_circular.density.rewrites import SPEED_UPS
from pymc_circular.density.vectorise import vectorise
from pymc_circular.native import Floats, Ints, data_address, digest_of, source_digest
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


class UndefinedError(ArithmeticError):
    """A numerical failure spoilt all the outputs of a function that must not lose any."""

    def __init__(self, argument: Floats) -> None:
        super().__init__(argument)
        self.argument = argument


class ModelFunction:
    """Reads `inputs` one after another from a vector, and writes `outputs` to `spans` of another.

    The graph is rewritten here, once, so every process that links it does the same arithmetic.
    All outputs are float64, and all NaN after a numerical failure, unless it `is_draw`: then
    integers and booleans are written as int64, and such a failure is an error.
    """

    def __init__(
        self,
        inputs: Sequence[Any],
        outputs: Sequence[Any],
        spans: Sequence[slice],
        check_bounds: bool,
        is_draw: bool = False,
        merge_alike: bool = True,
    ) -> None:
        self.size, self.is_draw = max((span.stop for span in spans), default=0), is_draw
        self.argument_size = sum(math.prod(x.type.shape) for x in inputs)
        places: list[slice | Ints] = list(spans)
        if merge_alike and (merged := vectorise(inputs, outputs, check_bounds)):
            inputs, outputs = [merged.whole], merged.outputs
            places = [np.r_[tuple(spans[i] for i in members)] for members in merged.members]

        live = [x for x in graph_inputs(outputs) if isinstance(x, SharedVariable)]
        self._hoisted = Hoisted(inputs, outputs, live) if live else None
        data, computed = (
            (self._hoisted.stand_ins, self._hoisted.outputs) if self._hoisted else ([], outputs)
        )
        self.graph = FunctionGraph([*inputs, *data], list(computed), clone=True)
        rewrites = [failures.CHECKS_AS_NAN, *([] if is_draw else SPEED_UPS)]
        internals.rewrite_for_numba(self.graph, check_bounds, rewrites)
        self.constants = [_space_for(x, self.graph) for x in self.graph.inputs[len(inputs) :]]
        self.read_data()
        self.constants += _lift_constants(self.graph)
        arguments, offset = [], 0
        for x in inputs:
            arguments.append(_view(f"argument + {8 * offset}", "float64", x.type.shape))
            offset += math.prod(x.type.shape)
        arguments += [self._constant(i) for i in range(len(self.constants))]
        stores = [
            self._store(i, x, at) for i, (x, at) in enumerate(zip(outputs, places, strict=True))
        ]
        self._source = _SOURCE.format(
            table_size=1 + len(self.constants),
            arguments="".join(f"{argument}, " for argument in arguments),
            stores="; ".join(stores),
            size=self.size,
        )

    def read_data(self) -> bool:
        """Take in the live data as they are now; False if they need another graph."""
        if (values := self._hoisted.values() if self._hoisted else []) is None:
            return False
        for held, value in zip(self.constants, values, strict=False):
            held[...] = value
        return True

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_hoisted": None}  # another process gets the data as they stand

    def _constant(self, number: int) -> str:
        data = self.constants[number]
        dtype = "bool_" if data.dtype == bool else data.dtype.name
        return _view(f"table[{1 + number}]", dtype, data.shape, data.flags.c_contiguous)

    def _store(self, number: int, output: Any, at: slice | Ints) -> str:
        kind = "int64" if self.is_draw and np.dtype(output.dtype).kind in "biu" else "float64"
        if isinstance(at, slice):
            out = f"pointer(out + {8 * at.start}, np.{kind})"
            return f"fits &= store({out}, {at.stop - at.start}, results[{number}])"
        self.constants.append(at.astype(np.int64))
        index = self._constant(len(self.constants) - 1)
        return f"fits &= scatter(pointer(out, np.{kind}), {index}, results[{number}])"

    def link(self, on_error: Callable[[BaseException], None]) -> "LinkedFunction":
        with _link_lock, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            graph, key = internals.numba_function(self.graph, failures.without_raising)
            calls_python = any("object mode" in str(warning.message) for warning in caught)
            return LinkedFunction(self, self._compile(graph, key), calls_python, on_error)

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


class LinkedFunction:
    """A `ModelFunction` with its addresses in this process."""

    def __init__(
        self,
        function: ModelFunction,
        compiled: Any,
        calls_python: bool,
        on_error: Callable[[BaseException], None],
    ) -> None:
        def handle(error: BaseException | None, in_python: bool, argument: int) -> None:
            if error is None:
                on_error(ValueError("A variable of the model changes shape between draws."))
            elif not failures.is_numerical(error, in_python):
                on_error(error)
            elif function.is_draw:
                buffer = (ctypes.c_double * function.argument_size).from_address(argument)
                on_error(UndefinedError(np.array(buffer)))

        self._function, self._compiled, self.calls_python = function, compiled, calls_python
        self._handler = failure_handler(handle)
        addresses = [ctypes.cast(self._handler, ctypes.c_void_p).value]
        self._table = np.array(addresses + [data.ctypes.data for data in function.constants])
        self.address, self.constants = compiled.address, self._table.ctypes.data

    def __call__(self, argument: Floats) -> Floats:
        argument = np.ascontiguousarray(argument, dtype=np.float64)
        out = np.zeros(self._function.size)
        self._compiled.ctypes(data_address(argument), data_address(out), self.constants)
        return out
