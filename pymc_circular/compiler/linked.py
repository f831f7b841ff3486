"""What the two ways of compiling a model's function take, and what they give."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.fg import FunctionGraph

from pymc_circular.native import Floats, Ints, data_address


class Signature(NamedTuple):
    inputs: Sequence[Any]  # one after another in the argument
    data: Sequence[Any]  # further inputs, whose values may change between runs
    outputs: Sequence[Any]
    places: Sequence[slice | Ints]  # of each output in the result
    size: int  # of the result
    is_draw: bool

    @property
    def spans(self) -> list[slice]:
        """Of the inputs."""
        sizes = [math.prod(x.type.shape) for x in self.inputs]
        return [
            slice(end - n, end) for n, end in zip(sizes, np.cumsum(sizes).tolist(), strict=True)
        ]

    @property
    def argument_size(self) -> int:
        return sum(math.prod(x.type.shape) for x in self.inputs)

    def graph(self) -> FunctionGraph:
        return FunctionGraph([*self.inputs, *self.data], list(self.outputs), clone=True)

    def stored_dtype(self, output: Any) -> str:
        return "int64" if self.is_draw and np.dtype(output.dtype).kind in "biu" else "float64"


class _Context(np.ndarray):
    kept: tuple[Any, ...]


def keeping(context: np.ndarray, *kept: Any) -> np.ndarray:
    """The same words, as an array that keeps alive whatever they point to."""
    view = context.view(_Context)
    view.kept = kept
    return view


class LinkedFunction:
    """A C function in this process, of the addresses of an argument, a result and a context."""

    def __init__(
        self,
        compiled: Any,
        size: int,
        new_context: Callable[[], np.ndarray],
        calls_python: bool = False,
    ) -> None:
        self.compiled, self.address, self._size = compiled, compiled.address, size
        self.new_context, self.calls_python = new_context, calls_python
        self.idle: list[np.ndarray] = []

    def borrow_context(self) -> np.ndarray:
        """For the caller alone, until it is put back among the `idle`."""
        try:
            return self.idle.pop()
        except IndexError:
            return self.new_context()

    def __call__(self, argument: Floats) -> Floats:
        argument, out = np.ascontiguousarray(argument, dtype=np.float64), np.zeros(self._size)
        context = self.borrow_context()
        self.compiled.ctypes(data_address(argument), data_address(out), data_address(context))
        self.idle.append(context)
        return out
