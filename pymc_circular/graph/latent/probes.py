"""What an expression of the hyperparameters is made of, judged by its values at a few points.

A wrong judgement only worsens the approximation, and any approximation leaves the sampler exact.
"""

import contextlib
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_circular.compiler.interpreter import perform
from pymc_circular.graph.density.graph import Expression, ModelGraph
from pymc_circular.graph.latent.roles import Roles
from pymc_circular.graph.structure.ops import kind_of
from pymc_circular.graph.structure.structure import Degree
from pymc_circular.native import Floats, Ints

_SPREADS = (0.0, 0.3, 1.0, 2.5)  # around the initial point; the widest shows what underflows there
_DIGITS = 9  # to which entries must be proportional
CONSTANT = -1


class Entries(NamedTuple):
    """Each is a multiple of one prepared value, or of 1 where that is `CONSTANT`."""

    multiples: Floats
    atoms: Ints

    def take(self, places: Ints) -> "Entries":
        return Entries(self.multiples.ravel()[places], self.atoms.ravel()[places])

    def broadcast_to(self, shape: tuple[int, ...]) -> "Entries":
        return Entries(np.broadcast_to(self.multiples, shape), np.broadcast_to(self.atoms, shape))


class Probes:
    def __init__(self, graph: ModelGraph, roles: Roles) -> None:
        layout, rng = graph.layout, np.random.default_rng(0)
        self._roles = roles
        self._discrete = {graph.input(v) for v in layout.variables if v.discrete}
        self._known = []
        for spread in _SPREADS:
            position = layout.initial + spread * rng.uniform(-1, 1, layout.size)
            position[layout.discrete] = layout.initial[layout.discrete]
            self._known.append(dict(zip(graph.inputs, layout.arrays(position), strict=True)))
        self.prepared: dict[Expression, slice] = {}  # where each is among the prepared values
        self.size = 0

    def value(self, x: Expression, probe: int = 0) -> Any:
        """Of one that depends on the field, only the shape is right."""
        known = self._known[probe]
        for node in toposort([x], blockers=known) if x not in known else ():
            given = [y.data if isinstance(y, Constant) else known[y] for y in node.inputs]
            known.update(zip(node.outputs, self._perform(node, given, probe), strict=True))
        return x.data if isinstance(x, Constant) else known[x]

    def _perform(self, node: Any, given: list[Any], probe: int) -> list[Any]:
        if kind_of(node) == "Check":
            return given[:1]
        if isinstance(node.op, Elemwise) and self._roles.degree(node.outputs[0]) >= Degree.AFFINE:
            shape = np.broadcast_shapes(*map(np.shape, given))
            return [np.zeros(shape, x.dtype) for x in node.outputs]
        with contextlib.suppress(*(ValueError, ArithmeticError) * (probe > 0)):
            return perform(node, given)
        return [np.zeros_like(self.value(x)) for x in node.outputs]

    def shape(self, x: Expression) -> tuple[int, ...]:
        return np.shape(self.value(x)) if None in x.type.shape else x.type.shape

    def prepare(self, x: Expression) -> slice:
        if x not in self.prepared:
            first, self.size = self.size, self.size + int(np.prod(self.shape(x)))
            self.prepared[x] = slice(first, self.size)
        return self.prepared[x]

    def entries(self, x: Expression) -> Entries:
        shape, leaves = self.shape(x), set(graph_inputs([x]))
        probes = range(1 if leaves.isdisjoint(self._known[0]) else len(_SPREADS))
        values = np.array([np.ravel(self.value(x, probe)) for probe in probes], np.float64)
        values[~np.isfinite(values)] = 0.0
        count = values.shape[1]
        multiples, leaders = np.ones(count), np.arange(count)
        is_constant = np.zeros(count, dtype=bool)
        if leaves.isdisjoint(self._discrete):  # which no probe varies
            multiples = values[np.abs(values).argmax(axis=0), leaders]
            is_constant = (values == values[0]).all(axis=0)
            if not is_constant.all():
                ratios = values / np.where(multiples, multiples, 1.0)
                mixed = np.round(np.sqrt(np.arange(2, 2 + len(values))) @ np.cbrt(ratios), _DIGITS)
                # Entries that vanish at some probe may have underflowed, and be alike by chance.
                mixed = np.where((ratios > 10.0**-_DIGITS).all(axis=0), mixed, -1.0 - leaders)
                _, first, group = np.unique(mixed, return_index=True, return_inverse=True)
                leaders = first[group]
                multiples = multiples / np.where(is_constant, 1.0, multiples[leaders])
        if is_constant.all():
            return Entries(multiples.reshape(shape), np.full(shape, CONSTANT))
        atoms = np.where(is_constant, CONSTANT, self.prepare(x).start + leaders)
        return Entries(multiples.reshape(shape), atoms.reshape(shape))
