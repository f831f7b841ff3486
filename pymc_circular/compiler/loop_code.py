"""A model's function as fused loops: quick to compile and to call, where they can express it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pymc_circular.compiler import internals
from pymc_circular.compiler.linked import LinkedFunction, Signature, keeping
from pymc_circular.compiler.lowering import Lowering
from pymc_circular.compiler.rewrites import REWRITES
from pymc_circular.loops.array import FLOAT, argument, variable
from pymc_circular.loops.assembling import blank, write
from pymc_circular.loops.emission import emit
from pymc_circular.loops.indexing import write_at
from pymc_circular.loops.machine import machine_code, new_context
from pymc_circular.loops.nodes import Assembled, UnsupportedError
from pymc_circular.native import data_address


class LoopCode:
    def __init__(self, signature: Signature, check_bounds: bool) -> None:
        whole, self._size = argument(signature.argument_size), signature.size
        inputs = [
            whole[span].reshape(x.type.shape)
            for x, span in zip(signature.inputs, signature.spans, strict=True)
        ]
        data = [variable(x.type.shape, x.dtype) for x in signature.data]
        self.live = [held for _, held in data]
        rewrite = partial(
            internals.rewrite, check_bounds=check_bounds, extra=REWRITES, for_numba=False
        )
        lowering = Lowering(rewrite, check_bounds)
        found = lowering.arrays(signature.graph(), inputs + [array for array, _ in data])

        result = blank((self._size,), FLOAT)
        for output, x, place in zip(signature.outputs, found, signature.places, strict=True):
            x = x.astype(signature.stored_dtype(output))
            x = x if x.dtype == FLOAT else x.view(FLOAT)
            if isinstance(place, slice):
                write(result[place].reshape(x.shape), x, is_apart=True)
            elif len(place) == x.size:
                write_at(result, (place.reshape(x.shape),), x)
            else:
                raise UnsupportedError("An output does not fit its place.")
        assert isinstance(result.node, Assembled)
        self.program = emit(result.node)
        numbers = {id(data): number for number, data in enumerate(self.program.data)}
        self.calls = {numbers[id(x)]: code for x, code in lowering.calls.codes if id(x) in numbers}
        machine_code(self.program.text)  # now, while an error can still lead to another backend

    def link(self, on_error: Callable[[BaseException], None]) -> LinkedFunction:
        """Nothing in loops can raise an error, but the Ops that they call can."""
        callees = {number: code.link(on_error) for number, code in self.calls.items()}

        def own_context() -> np.ndarray:
            """With one for each callee, since those hold workspace too."""
            data, contexts = list(self.program.data), []
            for number, callee in callees.items():
                contexts.append(callee.new_context())
                data[number] = np.array([callee.address, data_address(contexts[-1])])
            return keeping(new_context(self.program._replace(data=data)), data, contexts)

        calls_python = any(callee.calls_python for callee in callees.values())
        return LinkedFunction(
            machine_code(self.program.text), self._size, own_context, calls_python
        )
