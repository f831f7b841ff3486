"""Compute many alike expressions as one, so that compiling need not grow with their number.

Five hundred scalar priors, or two hundred observed arrays of different lengths, become a few
operations on long vectors. Expressions are alike if they apply the same operations to leaves of
the same kinds. They are merged where many come together: in a sum, a stack, or the outputs.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch, local_remove_check_parameter
from pytensor.compile.ops import ViewOp
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import MergeOptimizer, WalkingGraphRewriter
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import All, Dot, Sum
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_circular.compiler.internals import READING_OPS, joined_parts
from pymc_circular.native import Ints

Expression = Any

FEWEST_ALIKE = 12  # fewer compile quickly enough as they are, and run faster
_ENTRIES_PER_MEMBER = 16  # larger arrays lose more by being gathered than compiling saves
_DEEPEST = 50  # operations, which bounds the recursion
_RESHAPING = (Reshape, SpecifyShape, ViewOp)
_INFERRING: tuple[Any, ...] = (
    Elemwise,
    DimShuffle,
    Alloc,
    CheckAndRaise,
    Sum,
    All,
    Dot,
    *_RESHAPING,
    *READING_OPS,
)


class Vectorised(NamedTuple):
    whole: Expression  # the one input: the former ones, end to end
    outputs: list[Expression]
    members: list[list[int]]  # for each, the former outputs whose entries it holds, end to end


def vectorise(
    inputs: Sequence[Expression],
    outputs: Sequence[Expression],
    check_bounds: bool,
    constant: Collection[Expression] = (),
) -> Vectorised | None:
    """None if there is nothing to merge. No gradient flows to the `constant` inputs."""
    if len(outputs) < FEWEST_ALIKE and not _has_wide_node(outputs):
        return None
    graph = FunctionGraph(
        outputs=[*inputs, *_with_static_shapes(outputs)], clone=True, copy_inputs=False
    )
    # A check raises for a whole array or not at all, so each member needs its own as a value.
    checks = local_check_parameter_to_ninf_switch if check_bounds else local_remove_check_parameter
    WalkingGraphRewriter(checks).rewrite(graph)
    MergeOptimizer().rewrite(graph)
    outputs = graph.outputs[len(inputs) :]
    merger = _Merger(inputs, constant, list(outputs))

    groups, rest = merger.worthwhile_groups(outputs)
    if not groups and not merger.merged:
        return None
    joined = [merger.flatten([outputs[i] for i in group]).entries() for group in groups]
    alone = [merger.new(outputs[i]) for i in rest]
    return Vectorised(merger.whole, joined + alone, groups + [[i] for i in rest])


def _with_static_shapes(outputs: Sequence[Expression]) -> list[Expression]:
    """Types that were inferred while data could still change shape know less than they could."""
    new: dict[Expression, Expression] = {}
    for node in toposort(outputs):
        inputs = [new.get(x, x) for x in node.inputs]
        if isinstance(node.op, _INFERRING) and not _has_fixed_shape(node.outputs[0]):
            new.update(zip(node.outputs, node.op.make_node(*inputs).outputs, strict=True))
        elif inputs != node.inputs:
            new.update(zip(node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True))
    return [new.get(x, x) for x in outputs]


def _has_wide_node(outputs: Sequence[Expression]) -> bool:
    nodes = list(toposort(outputs))
    additions = sum(len(node.inputs) - 1 for node in nodes if _is_addition(node))
    return additions + 1 >= FEWEST_ALIKE or any(len(node.inputs) >= FEWEST_ALIKE for node in nodes)


def _applies(node: Any, scalar_op: type) -> bool:
    op = getattr(node, "op", None)
    return isinstance(op, Elemwise) and isinstance(op.scalar_op, scalar_op)


def _is_addition(node: Any) -> bool:
    return _applies(node, ps.Add) and not _may_overflow(node)


def _may_overflow(node: Any) -> bool:
    """Whether it is a sum of exponentials, or something else that is best kept as a logarithm."""
    if type(getattr(node.op, "core_op", node.op)).__name__ in ("Softmax", "Det", "Prod"):
        return True
    if not (isinstance(node.op, Sum) or _applies(node, ps.Add)):
        return False
    sources = [x.owner for x in node.inputs]
    sources = [s.inputs[0].owner if s and isinstance(s.op, DimShuffle) else s for s in sources]
    return all(_applies(source, ps.Exp) for source in sources)


def _has_fixed_shape(x: Expression) -> bool:
    return type(x.type) is pt.TensorType and None not in x.type.shape and 0 not in x.type.shape


def _size(x: Expression) -> int:
    return math.prod(x.type.shape)


def _rearranges(node: Any) -> bool:
    """Whether the output holds entries of the first input, in a way that is fixed."""
    if isinstance(node.op, READING_OPS):
        fixed = all(isinstance(index, Constant) for index in node.inputs[1:])
    else:
        fixed = isinstance(node.op, (DimShuffle, Alloc, *_RESHAPING))
    return fixed and _has_fixed_shape(node.inputs[0])


def _rearranged(node: Any, places: Ints) -> Ints:
    shape = node.outputs[0].type.shape
    if isinstance(node.op, Alloc):
        return np.broadcast_to(places, shape)
    if isinstance(node.op, _RESHAPING):
        return places.reshape(shape)
    out: list[list[Any]] = [[None]]
    node.op.perform(node, [places, *(index.data for index in node.inputs[1:])], out)
    return np.asarray(out[0][0])


def _end_to_end(arrays: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.ravel(array) for array in arrays])


class _Flat(NamedTuple):
    """Many arrays as entries of one vector."""

    vector: Expression
    size: int
    places: list[Ints]  # for each array, in its shape, where its entries are

    @classmethod
    def in_order(cls, vector: Expression, members: Sequence[Expression]) -> "_Flat":
        """A vector of one entry stands for all."""
        if vector.type.shape == (1,):
            return cls(vector, 1, [np.zeros(x.type.shape, dtype=np.int64) for x in members])
        stops = np.cumsum([_size(x) for x in members])
        parts = np.split(np.arange(stops[-1]), stops[:-1])
        places = [part.reshape(x.type.shape) for part, x in zip(parts, members, strict=True)]
        return cls(vector, int(stops[-1]), places)

    def broadcast(self, shapes: Iterable[tuple[int, ...]]) -> "_Flat":
        pairs = zip(self.places, shapes, strict=True)
        return self._replace(places=[np.broadcast_to(places, shape) for places, shape in pairs])

    def operand(self) -> Expression:
        """The arrays' entries end to end, or a single one if they are all that."""
        index = _end_to_end(self.places)
        # An index between two operations would hide them from PyTensor's stabilising rewrites.
        if self.size == 1 or np.array_equal(index, np.arange(self.size)):
            return self.vector
        if isinstance(self.vector, Constant):
            return pt.constant(self.vector.data[index])
        if np.ptp(index) == 0:
            return self.vector[index[0]][None]
        return pt.specify_shape(self.vector[index], index.shape)

    def entries(self) -> Expression:
        operand, count = self.operand(), sum(places.size for places in self.places)
        return pt.broadcast_to(operand, (count,)) if operand.type.shape == (1,) else operand


class _Merger:
    """Rebuilds a graph on one input, from the leaves up, with its wide sums and stacks merged."""

    def __init__(
        self, inputs: Sequence[Expression], constant: Collection[Expression], outputs: list[Any]
    ) -> None:
        self.whole = pt.tensor("state", shape=(sum(map(_size, inputs)),), dtype="float64")
        self.merged = False
        self._sources = {"state": self.whole, "fixed state": disconnected_grad(self.whole)}
        self._new: dict[Expression, Expression] = {}
        self._offsets: dict[Expression, int] = {}
        self._kinds: dict[Expression, str] = {}
        self._forms: dict[Expression, int] = {}  # equal for alike expressions
        self._form_numbers: dict[Hashable, int] = {}
        self._depths: Counter[Expression] = Counter()
        # Left as they are, up to their logarithm, which PyTensor then makes stable.
        self._fragile: set[Expression] = set()
        self._flattened: dict[tuple[Expression, ...], _Flat] = {}
        offset = 0
        for x in inputs:
            self._kinds[x], self._offsets[x] = "fixed state" if x in constant else "state", offset
            source = self._sources[self._kinds[x]]
            part = source[offset : offset + _size(x)].reshape(x.type.shape)
            self._new[x], offset = part if x.ndim else source[offset], offset + _size(x)

        nodes = list(toposort(outputs))
        uses = Counter([x for node in nodes for x in node.inputs] + outputs)
        self._partial_sums = {
            x
            for node in filter(_is_addition, nodes)
            for x in node.inputs
            if uses[x] == 1 and _is_addition(x.owner) and x.dtype == node.outputs[0].dtype
        }
        for node in nodes:
            self._rebuild(node)

    def new(self, x: Expression) -> Expression:
        return self._new.get(x, x)

    def _rebuild(self, node: Any) -> None:
        out, merged = node.outputs[0], None
        if _has_fixed_shape(out) and _is_addition(node) and out not in self._partial_sums:
            merged = self._merged_sum(out)
        elif _has_fixed_shape(out) and isinstance(node.op, MakeVector | Join):
            merged = self._merged_stack(out)
        if merged is not None:
            self.merged, self._new[out] = True, out.type.filter_variable(merged.astype(out.dtype))
        elif any(x in self._new for x in node.inputs):
            inputs = [x.type.filter_variable(self.new(x)) for x in node.inputs]
            self._new.update(
                zip(node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True)
            )
        if _may_overflow(node) or not self._fragile.isdisjoint(node.inputs):
            if not _applies(node, ps.Log):
                self._fragile.update(node.outputs)
        elif merged is None and _has_fixed_shape(out):
            self._classify(node)

    def _classify(self, node: Any) -> None:
        """What is not classified is a leaf, which is computed on its own."""
        (out, *others), op, parts = node.outputs, node.op, node.inputs
        if _rearranges(node):
            self._kinds[out], self._forms[out] = "rearranged", self._form(parts[0])
            self._depths[out] = self._depths[parts[0]]
            return
        if isinstance(op, MakeVector | Join):
            kind, op, parts = "joined", None, joined_parts(node)[0]
        elif isinstance(op, Sum | All):
            kind, op = "reduced", type(op)
        elif isinstance(op, Elemwise) and not others:
            kind = "elementwise"
        else:
            return
        depth = 1 + max((self._depths[x] for x in parts), default=_DEEPEST)
        if depth <= _DEEPEST and all(map(_has_fixed_shape, parts)):
            self._kinds[out], self._depths[out] = kind, depth
            self._forms[out] = self._number((kind, op, out.dtype, *map(self._form, parts)))

    def _kind(self, x: Expression) -> str:
        return self._kinds.get(x, "constant" if isinstance(x, Constant) else "leaf")

    def _number(self, form: Hashable) -> int:
        return self._form_numbers.setdefault(form, len(self._form_numbers))

    def _form(self, x: Expression) -> int:
        return self._forms[x] if x in self._forms else self._number((self._kind(x), x.dtype))

    def _by_form(self, members: Sequence[Expression]) -> list[list[int]]:
        groups = defaultdict(list)
        for i, x in enumerate(members):
            groups[self._form(x) if _has_fixed_shape(x) else -1 - i].append(i)
        return list(groups.values())

    def worthwhile_groups(self, members: Sequence[Any]) -> tuple[list[list[int]], list[int]]:
        """The positions of the members that are to be merged, by group, and of the others."""
        groups = []
        for group in self._by_form(members):
            if len(group) >= FEWEST_ALIKE:
                small = [i for i in group if _size(members[i]) <= _ENTRIES_PER_MEMBER * len(group)]
                groups += [small] * (len(small) >= FEWEST_ALIKE)
        taken = {i for group in groups for i in group}
        return groups, [i for i in range(len(members)) if i not in taken]

    def _merged_sum(self, out: Expression) -> Expression | None:
        addends, pending = [], list(out.owner.inputs)
        while pending:
            x = pending.pop()
            if x in self._partial_sums:
                pending += x.owner.inputs
            else:
                is_total = not out.ndim and self._kind(x) == "reduced" and x.dtype != "bool"
                addends.append(x.owner.inputs[0] if is_total else x)
        addends.reverse()
        groups, rest = self.worthwhile_groups(addends)
        if not groups:
            return None
        parts = [self.new(addends[i]) for i in rest]
        for group in groups:
            flat, shape = self.flatten([addends[i] for i in group]), out.type.shape
            if out.ndim:
                rows = flat.broadcast([shape] * len(group)).entries().reshape((len(group), *shape))
                parts.append(rows.sum(axis=0, dtype=out.dtype))
            else:
                parts.append(flat.entries())
        return pt.add(*(parts if out.ndim else [part.sum(dtype=out.dtype) for part in parts]))

    def _merged_stack(self, out: Expression) -> Expression | None:
        parts = joined_parts(out.owner)[0]
        if not all(map(_has_fixed_shape, parts)) or not self.worthwhile_groups(parts)[0]:
            return None
        return self._joined([out]).entries().reshape(out.type.shape)

    def flatten(self, members: Sequence[Expression]) -> _Flat:
        chains = [self._rearrangements(x) for x in members]
        bases = tuple(dict.fromkeys(base for base, _ in chains))
        if bases not in self._flattened:
            self._flattened[bases] = self._flatten_distinct(bases)
        flat = self._flattened[bases]
        of_base, found = dict(zip(bases, flat.places, strict=True)), []
        for base, nodes in chains:
            places = of_base[base]
            for node in reversed(nodes):
                places = _rearranged(node, places)
            found.append(places)
        return flat._replace(places=found)

    def _rearrangements(self, x: Expression) -> tuple[Expression, list[Any]]:
        nodes = []
        while self._kind(x) == "rearranged":
            nodes.append(x.owner)
            x = x.owner.inputs[0]
        return x, nodes

    def _flatten_distinct(self, members: Sequence[Expression]) -> _Flat:
        groups = self._by_form(members)
        flats = [self._flatten_alike([members[i] for i in group]) for group in groups]
        if len(flats) == 1:
            return flats[0]
        places: dict[int, Ints] = {}
        size = 0
        for group, flat in zip(groups, flats, strict=True):
            places |= {i: own + size for i, own in zip(group, flat.places, strict=True)}
            size += flat.size
        vector = pt.concatenate([flat.vector for flat in flats])
        return _Flat(vector, size, [places[i] for i in range(len(members))])

    def _flatten_alike(self, members: Sequence[Expression]) -> _Flat:
        kind, first = self._kind(members[0]), members[0].owner
        if kind == "constant":
            data = _end_to_end(x.data for x in members)
            # Kept single, an exponent of 2 is still seen to be a square.
            return _Flat.in_order(
                pt.constant(data[:1] if (data == data[0]).all() else data), members
            )
        if kind == "leaf" or len(members) == 1:
            own = [self.new(x) for x in members]
            are_scalars = not any(x.ndim for x in own)
            vector = pt.stack(own) if are_scalars else pt.concatenate([x.ravel() for x in own])
            return _Flat.in_order(pt.specify_shape(vector, sum(map(_size, members))), members)
        if kind in self._sources:
            places = [self._offsets[x] + np.arange(_size(x)).reshape(x.type.shape) for x in members]
            return _Flat(self._sources[kind], _size(self.whole), places)
        if kind == "joined":
            return self._joined(members)
        if kind == "reduced":
            return self._reduced(members)
        shapes = [x.type.shape for x in members]
        columns = zip(*(x.owner.inputs for x in members), strict=True)
        operands = [self.flatten(column).broadcast(shapes).operand() for column in columns]
        return _Flat.in_order(first.op(*operands), members)

    def _joined(self, members: Sequence[Expression]) -> _Flat:
        joins = [joined_parts(x.owner) for x in members]
        flat = self.flatten([part for parts, _ in joins for part in parts])
        of_parts = map(np.atleast_1d, flat.places)
        places = [np.concatenate([next(of_parts) for _ in parts], axis) for parts, axis in joins]
        return _Flat(flat.vector.astype(members[0].dtype), flat.size, places)

    def _reduced(self, members: Sequence[Expression]) -> _Flat:
        flat, dtype = self.flatten([x.owner.inputs[0] for x in members]), members[0].dtype
        totals = _Flat.in_order(pt.zeros(sum(map(_size, members))), members)
        if totals.size == sum(places.size for places in flat.places):
            return _Flat.in_order(flat.operand().astype(dtype), members)
        owners = []
        for x, own, places in zip(members, totals.places, flat.places, strict=True):
            axes = range(places.ndim) if x.owner.op.axis is None else x.owner.op.axis
            owners.append(np.broadcast_to(np.expand_dims(own, tuple(axes)), places.shape))
        values, index = flat.entries(), _end_to_end(owners)
        if isinstance(members[0].owner.op, All):
            failures = pt.zeros(totals.size, dtype="int64")[index].inc(pt.eq(values, 0))
            return totals._replace(vector=pt.eq(failures, 0))
        return totals._replace(vector=pt.zeros(totals.size, dtype=dtype)[index].inc(values))
