"""The structure of some expressions: for each part, its parents among some sources, and its degree.

It holds for every state, and may overstate. An Op that cannot be read makes its own outputs depend
on all that goes into it, in any way, and leaves the rest of the graph as clear as it was.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from enum import IntEnum
from functools import cached_property
from typing import Any

from pytensor.graph.traversal import toposort

from pymc_circular.graph.structure.dependence import Dependence, ElementWise
from pymc_circular.graph.structure.ops import (
    LINEAR,
    MOVING,
    PRODUCTS,
    Expression,
    is_opaque,
    is_real,
    kind_of,
    operands,
)


class Degree(IntEnum):
    """As a polynomial in the sources."""

    FIXED = -1
    OTHERS = 0  # depends on the rest of the state alone
    AFFINE = 1
    QUADRATIC = 2
    NONLINEAR = 3


class Structure:
    def __init__(
        self,
        outputs: Sequence[Expression],
        sources: Collection[Expression],
        others: Collection[Expression] = (),
    ) -> None:
        """`others` are the rest of the state, and may include the sources."""
        self.nodes = list(toposort(outputs))
        self._sources = list(sources)
        self._degrees = dict.fromkeys(others, Degree.OTHERS) | dict.fromkeys(sources, Degree.AFFINE)
        self._reached = set(sources)
        # The sources on whose values each part depends.
        self.parents: dict[Expression, frozenset[Expression]] = defaultdict(frozenset)
        self.parents.update({x: frozenset([x]) for x in sources})
        self.obscured: set[Expression] = set()  # the sources that flow through an opaque Op
        for node in self.nodes:
            parents = frozenset().union(*(self.parents[x] for x in operands(node)))
            self.parents.update(dict.fromkeys(node.outputs, parents))
            self._degrees.update(dict.fromkeys(node.outputs, self._degree_through(node)))
            if not self._reached.isdisjoint(node.inputs):
                self._reached.update(node.outputs)
            if parents and is_opaque(node):
                self.obscured |= parents

    def is_reached(self, x: Expression) -> bool:
        """Whether a source is needed to compute it, if only for a shape or a check."""
        if x.owner and x not in self._degrees:  # it was built afterwards
            return any(map(self.is_reached, x.owner.inputs))
        return x in self._reached

    def degree(self, x: Expression) -> Degree:
        return self._degrees.get(x, Degree.FIXED)

    def elements(self, x: Expression) -> Dependence | None:
        """On which each entry depends, numbered through the sources in order."""
        return self._by_element.of(x)

    def shape(self, x: Expression) -> tuple[int, ...]:
        """Raises `UnknownError` unless it is fixed."""
        return self._by_element.shape(x)

    def varying(self, node: Any) -> list[Expression]:
        """The operands that depend on the sources."""
        return [x for x in operands(node) if self.degree(x) >= Degree.AFFINE]

    def is_linear(self, node: Any) -> bool:
        """In all of those together."""
        kind = kind_of(node)
        varying = self.varying(node)
        if not all(map(is_real, [*varying, *node.outputs])):
            return False
        if kind in PRODUCTS or kind == "Check":
            return len(varying) == 1
        if kind not in LINEAR:
            return False
        linear = range(len(node.inputs))[LINEAR[kind]]
        rest = [x for i, x in enumerate(node.inputs) if i not in linear and kind != "Second"]
        most = Degree.FIXED if kind in MOVING else Degree.OTHERS
        return all(self.degree(x) <= most for x in rest)

    def _degree_through(self, node: Any) -> Degree:
        highest = max(map(self.degree, operands(node)), default=Degree.FIXED)
        if highest <= Degree.OTHERS or self.is_linear(node):
            return highest
        if kind_of(node) in PRODUCTS:
            return Degree(min(sum(map(self.degree, self.varying(node))), Degree.NONLINEAR))
        return Degree.NONLINEAR

    @cached_property
    def _by_element(self) -> ElementWise:
        """It can be as large as the data, so it is worked out only if it is asked for."""
        return ElementWise(self.nodes, self._sources)
