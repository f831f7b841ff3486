"""A short record of a model and its data, by which a later call can name what has changed."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.traversal import toposort
from pytensor.scalar.basic import ScalarOp
from pytensor.scan.op import Scan

from pymc_circular.compiler.digest import digest
from pymc_circular.compiler.internals import is_ifelse
from pymc_circular.graph.density.target import Target

_ROUNDING = 1e-6  # relative, between one installation's density and another's
_UNDECLARED = ("axis", "o_type", "info")  # settings that some Ops leave out of `__props__`
_COSMETIC = ("name", "msg")


def _unwrapped(op: Any) -> Any:
    return getattr(op, "scalar_op", None) or getattr(op, "core_op", op)


def _kind(op: Any) -> str:
    """All that the first release knew of an Op, so its results are compared by this."""
    return type(_unwrapped(op)).__name__


def _settings(value: Any) -> str:
    """Of an Op, such as an axis, a pattern of indices or a type; no text that holds an address."""
    if isinstance(value, Op | ScalarOp):
        names = (*getattr(value, "__props__", ()), *_UNDECLARED)
        found = (_settings(getattr(value, name, None)) for name in names if name not in _COSMETIC)
        return f"{type(value).__name__}({','.join(found)})"
    if isinstance(value, slice):
        return f"slice{_settings((value.start, value.stop, value.step))}"
    if isinstance(value, tuple | list):
        return f"({','.join(map(_settings, value))})"
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _settings([getattr(value, field.name) for field in dataclasses.fields(value)])
    return digest(value, str(getattr(value, "dtype", "")))


def _graph_digests(
    inputs: Sequence[Any], outputs: Sequence[Any], describe: Callable[[Any], str]
) -> list[str]:
    """From the Ops and the constants, which are the same in every process."""
    known = {x: str(number) for number, x in enumerate(inputs)}

    def of(x: Any) -> str:
        if x not in known:
            is_live = isinstance(x, SharedVariable)
            known[x] = digest(x.get_value(borrow=True) if is_live else getattr(x, "data", None))
        return known[x]

    for node in toposort(outputs):
        op = _unwrapped(node.op)
        inner = (
            _graph_digests(op.inner_inputs, op.inner_outputs, describe)
            if isinstance(op, HasInnerGraph)
            else ()
        )
        own = digest(describe(node.op), *inner, *map(of, node.inputs))
        known.update((output, f"{own}{number}") for number, output in enumerate(node.outputs))
    return [of(output) for output in outputs]


def _revision(target: Target) -> int:
    """Of the way in which its terms are rewritten, since digests hold within one revision only.

    Results with no revision stored had other terms for named dimensions, `ifelse` and scans.
    """
    model = target.model
    nodes = toposort([*(term for _, term in target.graph.written_terms), *model.deterministics])
    return int(
        any(
            is_ifelse(x.op) or isinstance(x.op, Scan) or hasattr(x.outputs[0].type, "dims")
            for x in nodes
        )
    )


def fingerprint(target: Target, stored: Mapping[str, Any]) -> dict[str, Any]:
    """`stored` are the expressions of the variables that the result holds."""
    model, layout = target.model, target.layout
    data = {x.name: x.get_value(borrow=True) for x in model.data_vars if hasattr(x, "get_value")}
    observed = ((rv.name, model.rvs_to_values[rv]) for rv in model.observed_RVs)
    data |= {name: value.data for name, value in observed if isinstance(value, Constant)}
    deterministics = {x.name: stored[x.name] for x in model.deterministics if x.name in stored}
    formulas = dict(target.graph.terms) | deterministics

    def digests(describe: Callable[[Any], str]) -> dict[str, str]:
        found = _graph_digests(target.graph.inputs, list(formulas.values()), describe)
        return dict(zip(formulas, found, strict=True))

    # Away from the default point, where much is zero and so would hide a change.
    position = layout.initial + np.sin(1.0 + np.arange(layout.size)) / 8
    position[layout.discrete] = layout.initial[layout.discrete]
    lp = target.density(position)
    return {
        "variables": [[v.name, v.value_name, list(v.shape), v.dtype] for v in layout.variables],
        "data": {name: digest(values) for name, values in data.items()},
        "formulas": digests(_kind),
        "definitions": digests(_settings),
        "versions": f"{pm.__version__} {pytensor.__version__}",
        "revision": _revision(target),
        "log_density": lp if math.isfinite(lp) else None,
    }


def differences(then: Mapping[str, Any], now: Mapping[str, Any], whole: bool = True) -> str:
    """What is not the same, in words; empty if nothing. Unless `whole`, `now` may lack formulas."""

    def changed(old: Mapping[str, Any], new: Mapping[str, Any]) -> str:
        return ", ".join(repr(name) for name in {**old, **new} if old.get(name) != new.get(name))

    old, new = (
        {name: (place, rest) for place, (name, *rest) in enumerate(x["variables"])}
        for x in (then, now)
    )
    if names := changed(old, new):
        return f"the free variables differ in name, order, shape or transform: {names}"
    if names := changed(then["data"], now["data"]):
        return f"the data differ: {names}"
    key = "definitions" if "definitions" in then else "formulas"
    formulas = {k: v for k, v in then[key].items() if whole or k in now[key]}
    is_comparable = then["versions"] == now["versions"]
    is_comparable &= then.get("revision", 0) == now["revision"]
    if is_comparable and (names := changed(formulas, now[key])):
        return f"the definition or the constants differ: {names}"
    before, after = then["log_density"], now["log_density"]
    if before != after and not (
        before and after and math.isclose(before, after, rel_tol=_ROUNDING)
    ):
        return f"the log density at a fixed point was {before}, and is now {after}"
    return ""
