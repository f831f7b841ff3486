"""A function that is made of the tables and the compiled sum."""

import ctypes
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pymc_circular.chains.engine.rows import Callee
from pymc_circular.chains.kernels import summed_model
from pymc_circular.chains.kernels.elimination import Beliefs
from pymc_circular.chains.kernels.summed_model import SummedModel, Window
from pymc_circular.compiler.function import LOOPS, NUMBA, ModelFunction
from pymc_circular.compiler.linked import LinkedFunction, keeping
from pymc_circular.graph.summing.tables import CompiledTable
from pymc_circular.native import LANES, Floats, Ints, Matrix, Packed, data_address, isolated


class _Entry(NamedTuple):
    """For calls from Python, which have no chain."""

    address: int

    def ctypes(self, argument: int, out: int, context: int) -> None:
        summed_model.evaluate.load().ctypes(argument, out, context, 0)


@dataclass(eq=False)
class SummedFunction:
    """`task` is one of `kernels/summed_model.py`, which also describes the other fields."""

    task: int
    size: int
    windows: tuple[CompiledTable, ...]
    counts: Matrix  # for each exact window, of the values of each variable that has a range
    ranges: ModelFunction | None
    spans: Floats
    kept: Ints
    summed: Ints
    parents: Ints
    lower: Floats
    width: int
    whole: Floats
    inner: ModelFunction | None = None

    def without_gradient(self) -> "SummedFunction":
        return replace(self, windows=tuple(x._replace(gradient=None) for x in self.windows))

    @property
    def _parts(self) -> list[ModelFunction]:
        own = (f for window in self.windows for f in (window.table, window.gradient))
        return [function for function in (*own, self.ranges, self.inner) if function]

    @property
    def backend(self) -> str:
        return NUMBA if any(part.backend == NUMBA for part in self._parts) else LOOPS

    def read_data(self) -> bool:
        return True  # a model with discrete variables has no live data

    def link(self, on_error: Callable[[BaseException], None]) -> LinkedFunction:
        linked = {part: part.link(on_error) for part in self._parts}

        def new_context() -> np.ndarray:
            contexts = {part: function.new_context() for part, function in linked.items()}
            callees = {f: Callee(linked[f].address, data_address(x)) for f, x in contexts.items()}
            packed = Packed(self._laid_out(callees))
            word = (ctypes.c_int64 * 1).from_address(packed.address)
            return keeping(np.frombuffer(word, np.int64), packed, contexts)

        calls_python = any(function.calls_python for function in linked.values())
        entry = _Entry(summed_model.evaluate.load().address)
        return LinkedFunction(entry, self.size, new_context, calls_python)

    def _laid_out(self, callees: dict[Any, Callee]) -> SummedModel:
        nobody, windows = Callee(0, 0), []
        for number, (table, gradient, plan) in enumerate(self.windows):
            factors, is_coarse = plan.factor_count + LANES, number == len(self.counts)
            first_weight = len(self.parents) + (2 * len(self.summed) if is_coarse else 0)
            argument = isolated(first_weight + factors)
            beliefs = Beliefs(
                logs=isolated(factors),
                weights=argument[first_weight:],
                inverses=isolated(factors),
                cliques=isolated(plan.entry_count + LANES),
            )
            grid = argument[len(self.parents) : first_weight].reshape(2, -1)
            counts = self.counts[-1 if is_coarse else number]
            own = callees[table], callees.get(gradient, nobody)
            windows.append(Window(*own, argument, grid, counts, plan, beliefs))
        elements = len(self.windows[0].plan.elements)
        return SummedModel(
            task=self.task,
            windows=tuple(windows),
            exact_windows=len(self.counts),
            range_function=callees.get(self.ranges, nobody),
            ranges=isolated(self.ranges.size if self.ranges else 0),
            spans=self.spans,
            inner=callees.get(self.inner, nobody),
            kept=self.kept,
            summed=self.summed,
            parents=self.parents,
            lower=self.lower,
            width=self.width,
            uniforms=isolated(elements),
            values=isolated(elements),
            whole=self.whole.copy(),
            given=isolated(len(self.parents)),
            outcome=np.full(3, -1.0),
        )
