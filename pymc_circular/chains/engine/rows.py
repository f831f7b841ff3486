"""One of the model's functions at many arguments, with no Python between the calls."""

from typing import Annotated, Any, NamedTuple

import numpy as np

from pymc_circular.chains.engine.chain import SIGNALS
from pymc_circular.native import Entry, Matrix, address_of, call, record_type, unpack


class Callee(NamedTuple):
    address: int
    context: int


class Rows(NamedTuple):
    arguments: Matrix
    out: Matrix
    signals: Annotated[Any, record_type(SIGNALS)]


@Entry
def call_on_rows(function: int, job: int) -> None:
    callee, rows = unpack(function, Callee), unpack(job, Rows)
    for n in range(len(rows.out)):
        if not rows.signals.stop:
            argument, out = address_of(rows.arguments[n]), address_of(rows.out[n])
            call(callee.address, (argument, out, callee.context, np.int64(0)))
