"""A model's function as fused loops: quick to compile and to call, where they can express it."""

from collections.abc import Callable
from functools import partial

from pymc_circular.density import internals
from pymc_circular.density.linked import LinkedFunction, Signature
from pymc_circular.density.lowering import lower
from pymc_circular.density.rewrites import REWRITES
from pymc_circular.loops.array import FLOAT, argument, variable
from pymc_circular.loops.assembling import blank, write
from pymc_circular.loops.emission import emit
from pymc_circular.loops.indexing import write_at
from pymc_circular.loops.machine import machine_code, new_context
from pymc_circular.loops.nodes import Assembled, UnsupportedError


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
        found = lower(signature.graph(), inputs + [array for array, _ in data], rewrite)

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
        machine_code(self.program.text)  # now, while an error can still lead to another backend

    def link(self, on_error: Callable[[BaseException], None]) -> LinkedFunction:
        """Nothing in loops can raise an error."""
        compiled = machine_code(self.program.text)
        return LinkedFunction(compiled, self._size, partial(new_context, self.program))
