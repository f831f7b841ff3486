"""A PyTensor graph as a C function that the compiled kernels can call without Python."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import graph_inputs

from pymc_circular.compiler.hoisting import Hoisted, Unhoisted
from pymc_circular.compiler.linked import LinkedFunction, Signature
from pymc_circular.compiler.loop_code import LoopCode
from pymc_circular.compiler.numba_code import NumbaCode
from pymc_circular.compiler.rewrites import (
    NAN_FOR_FAILURE,
    REWRITES,
    with_stable_data,
    with_symbolic_data,
)
from pymc_circular.compiler.vectorise import vectorise
from pymc_circular.loops.nodes import UnsupportedError
from pymc_circular.native import Ints
from pymc_circular.warning import warn

_log = logging.getLogger("pymc.circular")
LOOPS, NUMBA = "loops", "numba"


class ModelFunction:
    """Reads `inputs` one after another from a vector, and writes `outputs` to `spans` of another.

    The graph is rewritten here, once, so every process that links it does the same arithmetic.
    All outputs are float64, and all NaN after a numerical failure, unless it `is_draw`: then
    integers and booleans are written as int64, and such a failure is an error.
    With the `backend` Numba, the graph goes to PyTensor as it is.
    """

    def __init__(
        self,
        inputs: Sequence[Any],
        outputs: Sequence[Any],
        spans: Sequence[slice],
        check_bounds: bool,
        is_draw: bool = False,
        merge_alike: bool = True,
        backend: str = LOOPS,
    ) -> None:
        self.size = max((span.stop for span in spans), default=0)
        places: list[slice | Ints] = list(spans)
        is_plain = backend == NUMBA
        outputs = with_symbolic_data(outputs) if is_plain else with_stable_data(outputs)
        if merge_alike and not is_plain and (merged := vectorise(inputs, outputs, check_bounds)):
            inputs, outputs = [merged.whole], merged.outputs
            places = [np.r_[tuple(spans[i] for i in members)] for members in merged.members]

        live = [x for x in graph_inputs(outputs) if isinstance(x, SharedVariable)]
        self._hoisted: Hoisted | Unhoisted | None = None
        if live:
            self._hoisted = Unhoisted(outputs, live) if is_plain else Hoisted(inputs, outputs, live)
        data, outputs = (
            (self._hoisted.stand_ins, self._hoisted.outputs) if self._hoisted else ([], outputs)
        )
        signature = Signature(inputs, data, outputs, places, self.size, is_draw)
        self.code = _code_for(signature, check_bounds, backend)
        self.backend = LOOPS if isinstance(self.code, LoopCode) else NUMBA
        self.read_data()

    def read_data(self) -> bool:
        """Take in the live data as they are now; False if they need another graph."""
        if (values := self._hoisted.values() if self._hoisted else []) is None:
            return False
        for held, value in zip(self.code.live, values, strict=False):
            held[...] = value
        return True

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_hoisted": None}  # another process gets the data as they stand

    def link(self, on_error: Callable[[BaseException], None]) -> LinkedFunction:
        return self.code.link(on_error)


def _code_for(signature: Signature, check_bounds: bool, backend: str) -> LoopCode | NumbaCode:
    if backend == NUMBA:
        return NumbaCode(signature, check_bounds, NAN_FOR_FAILURE)
    try:
        return LoopCode(signature, check_bounds)
    except UnsupportedError as reason:
        _log.debug(f"Compiling with Numba: {reason}")
        return NumbaCode(signature, check_bounds, REWRITES)
    except Exception as error:
        code = NumbaCode(signature, check_bounds, REWRITES)
        warn(
            f"pymc_circular's compiler stopped with {error!r}, so PyTensor's Numba backend is used "
            "instead. If the model itself is not at fault, please report this."
        )
        return code
