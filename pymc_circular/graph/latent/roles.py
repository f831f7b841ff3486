"""The roles of the expressions that are affine in a field.

A *site* is one that is used in some other way. Where it is a factor of a product that the density
merely adds up, as in a normal term, it is *exact*.
"""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from pymc_circular.graph.structure.ops import (
    ALL_INPUTS,
    LINEAR,
    PRODUCTS,
    SOLVING,
    Expression,
    is_real,
    kind_of,
)
from pymc_circular.graph.structure.structure import Degree, Structure


class Scaling(NamedTuple):
    scaled: frozenset[Expression]  # the variables in a factor of degree 1 or 2
    scales: frozenset[Expression]  # the others by which that factor is multiplied
    is_affine: bool  # whether those are in an affine factor too, as a loading is beside its scores


class Roles(Structure):
    def __init__(
        self, lp: Expression, inputs: Collection[Expression], field: Collection[Expression]
    ) -> None:
        super().__init__([lp], field, inputs)
        self.exact: list[Any] = []  # nodes that multiply two affine expressions
        self.fitted: dict[Expression, None] = {}  # the other sites, in a fixed order
        self._inexact: list[Any] = []
        is_added = {lp: True}  # whether the density is linear in it, by every path
        for node in reversed(self.nodes):
            uses = [is_added[x] for x in node.outputs if x in is_added]
            if not uses or self.degree(node.outputs[0]) <= Degree.AFFINE:
                continue
            factors = [x for x in self.varying(node) if is_real(x)]
            is_bilinear = list(map(self.degree, factors)) == [Degree.AFFINE] * 2
            if all(uses) and is_bilinear and kind_of(node) in PRODUCTS:
                self.exact.append(node)
                continue
            self._inexact.append(node)
            for x in factors:
                is_added[x] = is_added.get(x, True) and all(uses) and self.is_linear(node)
                if self.degree(x) == Degree.AFFINE:
                    self.fitted[x] = None

    def scalings(self) -> Iterator[Scaling]:
        """Wherever one part of the field multiplies or divides another."""
        for node in self._inexact:
            if (kind := kind_of(node)) not in (*PRODUCTS, "TrueDiv", *SOLVING):
                continue
            factors = self.varying(node)
            linear = node.inputs[LINEAR.get(kind, ALL_INPUTS)]
            for scaled in (x for x in factors if self.degree(x) < Degree.NONLINEAR and x in linear):
                for scale in factors:
                    if others := self.parents[scale] - self.parents[scaled]:
                        is_affine = self.degree(scale) == Degree.AFFINE
                        yield Scaling(self.parents[scaled], others, is_affine)
