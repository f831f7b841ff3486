"""The degree of each part of a log density as a polynomial in some variables, and its sites.

A *site* is an expression that is affine in the variables and is used in some other way. Where it
is a factor of a product that the density merely adds up, as in a normal term, it is *exact*.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from enum import IntEnum
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import Elemwise

from pymc_circular.compiler.internals import READING_OPS, WRITING_OPS
from pymc_circular.density.graph import Expression


class Degree(IntEnum):
    FIXED = -1
    OTHERS = 0  # depends on the rest of the state alone
    AFFINE = 1
    QUADRATIC = 2
    NONLINEAR = 3


_ALL = slice(None)
# Ops by name, since PyTensor's versions keep them in different places, and the inputs in which
# each is linear. The other inputs of those that move entries about must be fixed.
MOVING = (
    dict.fromkeys(("DimShuffle", "Reshape", "SpecifyShape", "Alloc", "ViewOp", "Split"), slice(1))
    | dict.fromkeys(("ExtractDiag", "Repeat", *(op.__name__ for op in READING_OPS)), slice(1))
    | dict.fromkeys((op.__name__ for op in WRITING_OPS), slice(2))
    | {"Join": _ALL, "MakeVector": _ALL}
)
ADDING = dict.fromkeys(("Add", "Sub", "Neg", "Identity", "Cast", "Sum", "CumSum", "Check"), _ALL)
SOLVING = dict.fromkeys(("SolveTriangular", "CholeskySolve", "Solve"), slice(1, 2))
_LINEAR = MOVING | ADDING | SOLVING | {"Second": slice(1, 2), "Switch": slice(1, 3)}
_LINEAR |= {"TrueDiv": slice(1)}
PRODUCTS = "Mul", "Sqr", "Dot"


def kind_of(node: Any) -> str:
    op = node.op.scalar_op if isinstance(node.op, Elemwise) else node.op
    op = getattr(op, "core_op", op)
    name = type(op).__name__
    if isinstance(op, CheckAndRaise):
        return "Check"
    if not type(op).__module__.startswith(
        ("pytensor.tensor", "pytensor.scalar", "pytensor.compile")
    ):
        return ""
    if hasattr(node.op, "core_op") and name not in (*SOLVING, "Dot"):
        return ""
    if name == "Pow" and isinstance(power := node.inputs[1], Constant) and np.all(power.data == 2):
        return "Sqr"
    return "CumSum" if name == "CumOp" and op.mode == "add" else name


def operands(node: Any) -> list[Expression]:
    """The inputs whose values matter: not the conditions of a check, nor what gives a shape."""
    kind = kind_of(node)
    if kind in ("Shape", "Shape_i"):
        return []
    if kind == "Sqr":
        return node.inputs[:1] * 2
    return node.inputs[{"Check": slice(1), "Second": slice(1, 2)}.get(kind, _ALL)]


def is_real(x: Expression) -> bool:
    return getattr(x.type, "dtype", "").startswith("float")


class Degrees:
    def __init__(
        self, lp: Expression, inputs: Collection[Expression], field: Collection[Expression]
    ) -> None:
        self._found = {x: Degree.AFFINE if x in field else Degree.OTHERS for x in inputs}
        self.owners: dict[Expression, frozenset[Expression]] = defaultdict(frozenset)
        self.owners.update({x: frozenset([x]) for x in field})
        self.nodes = list(toposort([lp]))
        for node in self.nodes:
            owners = frozenset().union(*(self.owners[x] for x in operands(node)))
            self._found.update(dict.fromkeys(node.outputs, self._through(node)))
            self.owners.update(dict.fromkeys(node.outputs, owners))

        self.exact: list[Any] = []  # nodes that multiply two affine expressions
        self.fitted: dict[Expression, None] = {}  # the other sites, in a fixed order
        self._inexact: list[Any] = []
        is_added = {lp: True}  # whether the density is linear in it, by every path
        for node in reversed(self.nodes):
            uses = [is_added[x] for x in node.outputs if x in is_added]
            if not uses or self[node.outputs[0]] <= Degree.AFFINE:
                continue
            factors = [x for x in self.varying(node) if is_real(x)]
            if (
                all(uses)
                and [self[x] for x in factors] == [Degree.AFFINE] * 2
                and self._multiplies(node)
            ):
                self.exact.append(node)
                continue
            self._inexact.append(node)
            for x in factors:
                is_added[x] = is_added.get(x, True) and all(uses) and self._is_linear(node)
                self.fitted.update({x: None} if self[x] == Degree.AFFINE else {})

    def __getitem__(self, x: Expression) -> Degree:
        return self._found.get(x, Degree.FIXED)

    def varying(self, node: Any) -> list[Expression]:
        """The operands that depend on the field."""
        return [x for x in operands(node) if self[x] >= Degree.AFFINE]

    def _multiplies(self, node: Any) -> bool:
        return kind_of(node) in PRODUCTS

    def _is_linear(self, node: Any) -> bool:
        """In all of its operands that depend on the field, together."""
        kind, varying = kind_of(node), self.varying(node)
        if not all(map(is_real, [*varying, *node.outputs])):
            return False
        if kind in PRODUCTS or kind == "Check":
            return len(varying) == 1
        if kind not in _LINEAR:
            return False
        linear = range(len(node.inputs))[_LINEAR[kind]]
        rest = [x for i, x in enumerate(node.inputs) if i not in linear and kind != "Second"]
        most = Degree.FIXED if kind in MOVING else Degree.OTHERS
        return all(self[x] <= most for x in rest)

    def _through(self, node: Any) -> Degree:
        highest = max((self[x] for x in operands(node)), default=Degree.FIXED)
        if highest <= Degree.OTHERS or self._is_linear(node):
            return highest
        if self._multiplies(node):
            return Degree(min(sum(self[x] for x in self.varying(node)), Degree.NONLINEAR))
        return Degree.NONLINEAR

    def rivals(self) -> Iterator[tuple[frozenset[Expression], frozenset[Expression], bool]]:
        """Variables in a factor of degree 1 or 2, and the others by which that factor is scaled.

        The flag says that those are in an affine factor too, as a loading is beside its scores.
        """
        for node in self._inexact:
            factors = (
                self.varying(node) if kind_of(node) in (*PRODUCTS, "TrueDiv", *SOLVING) else []
            )
            linear = node.inputs[_LINEAR.get(kind_of(node), _ALL)]
            for scaled in (x for x in factors if self[x] < Degree.NONLINEAR and x in linear):
                for scale in factors:
                    if others := self.owners[scale] - self.owners[scaled]:
                        yield self.owners[scaled], others, self[scale] == Degree.AFFINE
