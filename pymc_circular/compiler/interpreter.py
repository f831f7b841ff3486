"""Evaluate graphs in plain Python, for work that is done too seldom to repay a compiler."""

import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pymc.pytensorf import constant_fold
from pytensor.graph.rewriting.basic import WalkingGraphRewriter, node_rewriter

_MOST_OPERANDS = 30


@contextmanager
def quiet_rewrites() -> Iterator[None]:
    """A rewrite that fails, as in a branch never taken, is skipped and needs no traceback."""
    with pytensor.config.change_flags(on_opt_error="ignore"):
        yield


@contextmanager
def interpreting() -> Iterator[None]:
    """An Op with an inner graph, such as a scan, compiles that in the default mode when run."""
    flags = pytensor.config.change_flags(mode="FAST_COMPILE", cxx="")
    with flags, quiet_rewrites(), np.errstate(all="ignore"):
        yield


@node_rewriter([pt.add, pt.mul])
def _split_wide(graph: Any, node: Any) -> list[Any] | None:
    """NumPy takes only so many operands, and a sum over named variables may have hundreds."""
    if len(node.inputs) <= _MOST_OPERANDS:
        return None
    return [functools.reduce(node.op, node.inputs).astype(node.outputs[0].dtype)]


@interpreting()
def interpret(inputs: Sequence[Any], outputs: Sequence[Any]) -> Callable[..., Any]:
    """A function that is quick to build and slow to call."""
    mode = pytensor.compile.Mode(linker="py", optimizer="minimum_compile")
    mode = mode.including("inline_ofg_expansion").register((WalkingGraphRewriter(_split_wide), 40))
    # Asking for a rewrite before it is registered would make importing `pymc.dims` fail later.
    if "pytensor.xtensor" in sys.modules:
        mode = mode.including("lower_xtensor")
    function = pytensor.function(list(inputs), list(outputs), mode=mode, on_unused_input="ignore")
    return interpreting()(lambda *arguments: function(*arguments))


@interpreting()
def perform(node: Any, inputs: Sequence[Any]) -> list[Any]:
    cells: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, list(inputs), cells)
    return [value for (value,) in cells]


@interpreting()
def point_function(model: Any, **options: Any) -> Callable[[int], dict[str, np.ndarray]]:
    """PyMC's function from a seed to an initial point."""
    return interpreting()(make_initial_point_fn(model=model, **options))


@interpreting()
def fixed_values(expressions: Sequence[Any]) -> list[Any]:
    """The value of each expression that does not depend on the state, and None for the others."""
    if not expressions:
        return []
    folded = constant_fold(list(expressions), raise_not_constant=False)
    return [None if hasattr(value, "owner") else value for value in folded]
