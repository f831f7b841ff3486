"""Write a fused program in LLVM's language, as a function for each loop and one that calls them.

Each loop's arrays are then arguments that are known not to overlap, and the time to optimise is
linear in the number of loops. In the body of a recurrence, short loops are written out in line
instead, on the stack, so that a small state stays in registers.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from pymc_circular.loops import instructions
from pymc_circular.loops.array import INTEGER
from pymc_circular.loops.fusion import ALIGNMENT, Fused, fuse, storage_of
from pymc_circular.loops.instructions import BYTE, DOUBLE, WORD, literal, stored_type
from pymc_circular.loops.nodes import (
    INPUT,
    RESULT,
    STATUS,
    Assembled,
    Call,
    Cursor,
    External,
    Gather,
    Given,
    Map,
    Node,
    Recurrence,
    Routine,
    Running,
    Strided,
    Within,
    Write,
    identity_of,
    row_major,
)
from pymc_circular.loops.symbols import SPECIAL

ENTRY = "program"
# In a body with exp or log each instruction waits for the last, unless other entries' lie between.
_LONG_BODY, _LONG_LOOP, _INTERLEAVED = 60, 200, 4
_MOST_UNROLLED = 128  # operations of a loop; beyond that, vectors gain more than a call costs
_MOST_ON_STACK = 64  # entries of an array


class Program(NamedTuple):
    """A C function of three addresses: its argument, its result, and a context.

    The context holds the address of each of `data`, and then room to work in.
    """

    text: str
    data: list[np.ndarray]
    context_bytes: int


def emit(result: Assembled) -> Program:
    fused, module = fuse([result]), ir.Module()
    read = (x.node for loop in fused.loops for node in loop for x in node.inputs)
    data = {x: x.data for x in read if isinstance(x, Given) and x.data is not None}
    data = {x: values for x, values in data.items() if x.literal is None}
    numbers = {x: number for number, x in enumerate(data)}
    header = -(-8 * len(data) // ALIGNMENT) * ALIGNMENT

    main = ir.Function(module, ir.FunctionType(ir.VoidType(), [WORD] * 3), ENTRY)
    builder, (argument, out, context) = ir.IRBuilder(main.append_basic_block()), main.args
    workspace = builder.inttoptr(builder.add(context, WORD(header)), BYTE.as_pointer())

    def pointer(x: Node) -> Any:
        address = out if x is result else argument
        if x in numbers:
            entry = builder.add(context, WORD(8 * numbers[x]))
            address = builder.load(builder.inttoptr(entry, WORD.as_pointer()))
        elif storage_of(x) in fused.places:
            return _in_workspace(builder, workspace, fused, storage_of(x))
        return builder.inttoptr(address, stored_type(x.dtype).as_pointer())

    _emit_loops(builder, fused, pointer, workspace, is_body=False)
    builder.ret_void()
    return Program(str(module), list(data.values()), header + fused.room)


def _in_workspace(builder: Any, workspace: Any, fused: Fused, x: Node) -> Any:
    place = builder.gep(workspace, [WORD(fused.places[x])], inbounds=True)
    return builder.bitcast(place, stored_type(x.dtype).as_pointer())


def _on_stack(builder: Any, kind: Any, count: int | None = None) -> Any:
    with builder.goto_block(builder.function.entry_basic_block):
        builder.position_at_start(builder.block)
        slot = builder.alloca(ir.ArrayType(kind, count) if count else kind)
        return builder.bitcast(slot, kind.as_pointer())


def _call_new_function(builder: Any, pointers: list[Any]) -> tuple[Any, list[Any]]:
    """Returns a builder within it, and its arguments."""
    module, kind = builder.module, ir.FunctionType(ir.VoidType(), [x.type for x in pointers])
    function = ir.Function(module, kind, module.get_unique_name("loop"))
    function.linkage = "internal"
    for attribute in ("noinline", "nounwind"):
        function.attributes.add(attribute)
    for pointer in function.args:
        pointer.add_attribute("noalias")
    builder.call(function, pointers)
    return ir.IRBuilder(function.append_basic_block()), list(function.args)


def _emit_loops(
    builder: Any, fused: Fused, pointer: Callable[[Node], Any], workspace: Any, is_body: bool
) -> None:
    for nodes in fused.loops:
        own, first = set(nodes), nodes[0]
        read = [x.node for node in nodes for x in node.inputs if x.node not in own]
        written = [fused.owners.get(x, x) for x in nodes if x in fused.owners or x in fused.places]
        arrays = [x for x in dict.fromkeys(read + written) if x.literal is None]
        pointers = list(map(pointer, arrays))
        if is_body and first not in fused.bodies and _is_short(nodes):
            _Loop(builder, nodes, fused, dict(zip(arrays, pointers, strict=True)), is_unrolled=True)
            continue
        if first in fused.bodies:
            pointers.append(builder.gep(workspace, [WORD(fused.workspace)]))
        inner, arguments = _call_new_function(builder, pointers)
        given = dict(zip(arrays, arguments, strict=False))
        if isinstance(first, Recurrence):
            _emit_recurrence(inner, first, fused.bodies[first], given, arguments[-1])
        else:
            _Loop(inner, nodes, fused, given, is_unrolled=False)
        inner.ret_void()


def _is_short(nodes: list[Node]) -> bool:
    return nodes[0].size == 1 or nodes[0].size * len(nodes) <= _MOST_UNROLLED


def _emit_recurrence(
    builder: Any, node: Recurrence, body: Fused, given: dict[Node, Any], workspace: Any
) -> None:
    slots, end = [given[x.node] for x in node.inputs], builder.append_basic_block()
    with _counting(builder, node.steps) as step:
        if node.proceed is not None:
            with builder.if_then(
                builder.icmp_unsigned("==", builder.load(slots[node.proceed]), BYTE(0))
            ):
                builder.branch(end)

        @functools.cache
        def stored_at(x: Node) -> Any:
            if isinstance(x, Cursor):
                return builder.gep(slots[x.slot], [builder.mul(step, WORD(x.step))])
            if x.size <= _MOST_ON_STACK:
                return _on_stack(builder, stored_type(x.dtype), x.size)
            return _in_workspace(builder, workspace, body, x)

        _emit_loops(builder, body, lambda x: stored_at(storage_of(x)), workspace, is_body=True)
        for values, cursor, offset in node.stores:
            source, target = stored_at(values), builder.gep(stored_at(cursor), [WORD(offset)])
            for k in _each(builder, values.size, values.size <= _MOST_ON_STACK):
                k = WORD(k) if isinstance(k, int) else k
                builder.store(builder.load(builder.gep(source, [k])), builder.gep(target, [k]))
    builder.branch(end)
    builder.position_at_end(end)


@contextmanager
def _counting(builder: Any, length: int, is_interleaved: bool = False) -> Iterator[Any]:
    before, body = builder.block, builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    count = builder.phi(WORD)
    count.add_incoming(WORD(0), before)
    yield count
    following, after = builder.add(count, WORD(1)), builder.append_basic_block()
    count.add_incoming(following, builder.block)
    branch = builder.cbranch(builder.icmp_signed("<", following, WORD(length)), body, after)
    if is_interleaved:
        branch.set_metadata("llvm.loop", _interleaving(builder.function))
    builder.position_at_end(after)


def _each(
    builder: Any, length: int, is_unrolled: bool, is_interleaved: bool = False
) -> Iterator[Any]:
    """Python's integers, or else just once the counter of a loop round what is built meanwhile."""
    if is_unrolled:
        yield from range(length)
    else:
        with _counting(builder, length, is_interleaved) as count:
            yield count


def _kept_axes(node: Write | Running) -> int:
    """Within the loops over all later axes, its total can stay in a register."""
    if isinstance(node, Running):
        return len(node.shape) - 1
    if len(node.inputs) > 1:
        return len(node.shape)
    return max((k + 1 for k, stride in enumerate(node.strides) if stride), default=0)


def _interleaving(function: Any) -> Any:
    """LLVM knows the hints for a loop by their first entry, which is themselves."""
    module = function.module
    hint = module.add_metadata(["llvm.loop.interleave.count", ir.IntType(32)(_INTERLEAVED)])
    hints = module.add_metadata([function.name, hint])
    hints.operands = hints, hint
    return hints


class _Loop:
    def __init__(
        self,
        builder: Any,
        nodes: list[Node],
        fused: Fused,
        pointers: dict[Node, Any],
        is_unrolled: bool,
    ) -> None:
        self._nodes, self._owners, self._shape = nodes, fused.owners, nodes[0].shape
        self._builder, self._pointers, self._is_unrolled = builder, pointers, is_unrolled
        self._totals = {
            x: _on_stack(builder, instructions.type_of(x.dtype))
            for x in nodes
            if isinstance(x, Write | Running) and x.combine
        }
        self._index: list[Any] = []
        self._values: dict[Node, Any] = {}
        self._nest()

    def _nest(self) -> None:
        depth = len(self._index)
        beginning = [x for x in self._totals if _kept_axes(x) == depth]
        for node in beginning:
            self._builder.store(literal(identity_of(node.combine, node.dtype)), self._totals[node])
        if depth == len(self._shape):
            for each in self._nodes:
                self._visit(each)
        else:
            length, is_innermost = self._shape[depth], depth + 1 == len(self._shape)
            is_long = len(self._nodes) >= _LONG_BODY and length >= _LONG_LOOP
            for count in _each(self._builder, length, self._is_unrolled, is_innermost and is_long):
                self._index.append(count)
                self._nest()
                self._index.pop()
        for node in beginning:
            if isinstance(node, Write):
                self._write(node, self._builder.load(self._totals[node]))

    def _visit(self, node: Node) -> None:
        builder = self._builder
        if isinstance(node, Routine):
            self._call_routine(node)
            return
        if isinstance(node, Call):
            self._call_foreign(node)
            return
        if isinstance(node, Gather):
            value = self._load(self._at(node.inputs[1].node, node.inputs[0]), node.dtype)
        elif isinstance(node, Map):
            value = instructions.perform(builder, node, list(map(self._read, node.inputs)))
        elif isinstance(node, External):
            value = self._call_external(node)
        else:
            assert isinstance(node, Write | Running)
            value = self._read(node.inputs[0])
            if node.combine:
                so_far, is_free = builder.load(self._totals[node]), isinstance(node, Write)
                value = instructions.combined(
                    builder, node.combine, so_far, value, node.dtype, is_free
                )
                builder.store(value, self._totals[node])
            elif isinstance(node, Write):
                self._write(node, value)
        self._values[node] = value
        if node in self._pointers:
            self._store(value, self._pointer(Strided(node, row_major(node.shape))))

    def _write(self, node: Write, value: Any) -> None:
        owner = self._owners[node]
        if len(node.inputs) > 1:
            pointer = self._at(owner, node.inputs[1])
        else:
            pointer = self._pointer(Strided(owner, node.strides, node.offset))
        if node.combine and not node.is_first:
            there = self._load(pointer, node.dtype)
            value = instructions.combined(self._builder, node.combine, there, value, node.dtype)
        self._store(value, pointer)

    def _fixed_position(self, x: Strided) -> int:
        pairs = zip(self._index, x.strides, strict=False) if self._is_unrolled else ()
        return x.offset + sum(count * stride for count, stride in pairs)

    def _pointer(self, x: Strided) -> Any:
        builder, position = self._builder, WORD(self._fixed_position(x))
        for count, stride in zip(self._index, x.strides, strict=False):
            if stride and not self._is_unrolled:
                position = builder.add(position, builder.mul(count, WORD(stride)))
        return builder.gep(self._pointers[x.node], [position], inbounds=True)

    def _at(self, node: Node, positions: Strided) -> Any:
        builder = self._builder
        position = instructions.cast(builder, self._read(positions), positions.node.dtype, INTEGER)
        return builder.gep(self._pointers[node], [position], inbounds=True)

    def _read(self, x: Strided) -> Any:
        if x.node in self._values:
            return self._values[x.node]
        if x.node.literal is not None:
            return literal(x.node.literal)
        if self._is_unrolled and isinstance(x.node, Given) and x.node.is_fixed:
            return literal(np.ravel(x.node.data)[self._fixed_position(x)])  # type: ignore[arg-type]
        return self._load(self._pointer(x), x.node.dtype)

    def _load(self, pointer: Any, dtype: np.dtype) -> Any:
        value = self._builder.load(pointer)
        return self._builder.icmp_unsigned("!=", value, BYTE(0)) if dtype.kind == "b" else value

    def _store(self, value: Any, pointer: Any) -> None:
        is_bool = value.type == ir.IntType(1)
        self._builder.store(self._builder.zext(value, BYTE) if is_bool else value, pointer)

    def _call(self, symbol: str, returned: Any, arguments: list[Any]) -> Any:
        module = self._builder.module
        if symbol not in module.globals:
            ir.Function(module, ir.FunctionType(returned, [x.type for x in arguments]), symbol)
        return self._builder.call(module.globals[symbol], arguments)

    def _call_external(self, node: External) -> Any:
        builder, operands = self._builder, list(map(self._read, node.inputs))
        extra = [ir.IntType(32)(0)] * node.symbol.startswith(SPECIAL)
        if not node.has_shortcut:
            return self._call(node.symbol, DOUBLE, operands + extra)
        *operands, is_known, known = operands
        before = builder.block
        with builder.if_then(builder.not_(is_known), likely=False):
            found, inside = self._call(node.symbol, DOUBLE, operands + extra), builder.block
        value = builder.phi(DOUBLE)
        value.add_incoming(known, before)
        value.add_incoming(found, inside)
        return value

    def _call_foreign(self, node: Call) -> None:
        builder, (table, argument, is_wanted) = self._builder, node.inputs
        with builder.if_then(self._read(is_wanted)):
            address, context = (
                builder.load(self._pointer(table._replace(offset=k))) for k in (0, 1)
            )
            places = argument, Strided(self._owners[node], (), node.offset)
            words = [builder.ptrtoint(self._pointer(x), WORD) for x in places]
            kind = ir.FunctionType(ir.VoidType(), [WORD] * 3)
            builder.call(builder.inttoptr(address, kind.as_pointer()), [*words, context])

    def _call_routine(self, node: Routine) -> None:
        builder, inputs = self._builder, map(self._pointer, node.inputs)
        result = self._pointer(Strided(self._owners[node], node.strides, node.offset))

        def by_address(value: Any) -> Any:
            builder.store(value, slot := _on_stack(builder, value.type))
            return slot

        def argument(x: Any) -> Any:
            if isinstance(x, Within):
                return builder.gep(result, [WORD(x.offset)])
            if x in (INPUT, RESULT, STATUS):
                return next(inputs) if x == INPUT else result if x == RESULT else status
            # A library with 32-bit integers reads the low half of a word, which comes first.
            kind = BYTE if isinstance(x, str) else DOUBLE if isinstance(x, float) else WORD
            return by_address(kind(ord(x) if isinstance(x, str) else x))

        status = by_address(WORD(0))
        self._call(node.symbol, ir.VoidType(), list(map(argument, node.arguments)))
        has_failed = builder.icmp_signed("!=", builder.load(status), WORD(0))
        with builder.if_then(has_failed, likely=False), _counting(builder, node.block) as count:
            builder.store(DOUBLE(np.nan), builder.gep(result, [count]))
