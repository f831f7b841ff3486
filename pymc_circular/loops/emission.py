"""Write a fused program in LLVM's language, as a function for each loop and one that calls them.

Each loop's arrays are then arguments that are known not to overlap, and the time to optimise is
linear in the number of loops.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from pymc_circular.loops import instructions
from pymc_circular.loops.array import INTEGER
from pymc_circular.loops.fusion import ALIGNMENT, Fused, fuse
from pymc_circular.loops.instructions import BYTE, DOUBLE, WORD, literal, stored_type
from pymc_circular.loops.nodes import (
    INPUT,
    RESULT,
    STATUS,
    Assembled,
    External,
    Gather,
    Given,
    Map,
    Node,
    Routine,
    Running,
    Strided,
    Write,
    identity_of,
    row_major,
)
from pymc_circular.loops.symbols import SPECIAL

ENTRY = "program"
# In a body with exp or log each instruction waits for the last, unless other entries' lie between.
_LONG_BODY, _LONG_LOOP, _INTERLEAVED = 60, 200, 4


class Program(NamedTuple):
    """A C function of three addresses: its argument, its result, and a context.

    The context holds the address of each of `data`, and then room to work in.
    """

    text: str
    data: list[np.ndarray]
    context_bytes: int


def emit(result: Assembled) -> Program:
    fused, module = fuse(result), ir.Module()
    loops = [_Loop(module, nodes, fused) for nodes in fused.loops]
    read = (x for loop in loops for x in loop.arrays if isinstance(x, Given))
    data = {x: x.data for x in read if x.data is not None}
    numbers = {x: number for number, x in enumerate(data)}
    header = -(-8 * len(data) // ALIGNMENT) * ALIGNMENT

    main = ir.Function(module, ir.FunctionType(ir.VoidType(), [WORD] * 3), ENTRY)
    builder, (argument, out, context) = ir.IRBuilder(main.append_basic_block()), main.args

    def pointer(x: Node) -> Any:
        address = out if x is result else argument
        if x in numbers:
            entry = builder.add(context, WORD(8 * numbers[x]))
            address = builder.load(builder.inttoptr(entry, WORD.as_pointer()))
        elif x in fused.places:
            address = builder.add(context, WORD(header + fused.places[x]))
        return builder.inttoptr(address, stored_type(x.dtype).as_pointer())

    for loop in loops:
        builder.call(loop.function, [pointer(x) for x in loop.arrays])
    builder.ret_void()
    return Program(str(module), list(data.values()), header + fused.workspace)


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
    def __init__(self, module: Any, nodes: list[Node], fused: Fused) -> None:
        self._nodes, self._owners, self._shape = nodes, fused.owners, nodes[0].shape
        own = set(nodes)
        read = [x.node for node in nodes for x in node.inputs if x.node not in own]
        written = [fused.owners.get(x, x) for x in nodes if x in fused.owners or x in fused.places]
        in_memory = (x for x in read + written if x.literal is None)
        self.arrays = list(dict.fromkeys(in_memory))

        pointers = [stored_type(x.dtype).as_pointer() for x in self.arrays]
        kind = ir.FunctionType(ir.VoidType(), pointers)
        self.function = ir.Function(module, kind, module.get_unique_name("loop"))
        self.function.linkage = "internal"
        for attribute in ("noinline", "nounwind"):
            self.function.attributes.add(attribute)
        for pointer in self.function.args:
            pointer.add_attribute("noalias")
        self._pointers = dict(zip(self.arrays, self.function.args, strict=True))
        self._builder = ir.IRBuilder(self.function.append_basic_block())
        self._totals = {
            x: self._builder.alloca(instructions.type_of(x.dtype))
            for x in nodes
            if isinstance(x, Write | Running) and x.combine
        }
        self._index: list[Any] = []
        self._values: dict[Node, Any] = {}
        self._nest()
        self._builder.ret_void()

    @contextmanager
    def _counting(self, length: int, is_interleaved: bool = False) -> Iterator[Any]:
        builder = self._builder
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
            branch.set_metadata("llvm.loop", _interleaving(self.function))
        builder.position_at_end(after)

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
            with self._counting(length, is_innermost and is_long) as count:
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

    def _pointer(self, x: Strided) -> Any:
        builder, position = self._builder, WORD(x.offset)
        for count, stride in zip(self._index, x.strides, strict=False):
            if stride:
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
        return self._load(self._pointer(x), x.node.dtype)

    def _load(self, pointer: Any, dtype: np.dtype) -> Any:
        value = self._builder.load(pointer)
        return self._builder.icmp_unsigned("!=", value, BYTE(0)) if dtype.kind == "b" else value

    def _store(self, value: Any, pointer: Any) -> None:
        is_bool = value.type == ir.IntType(1)
        self._builder.store(self._builder.zext(value, BYTE) if is_bool else value, pointer)

    def _call(self, symbol: str, returned: Any, arguments: list[Any]) -> Any:
        module = self.function.module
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

    def _call_routine(self, node: Routine) -> None:
        builder, inputs = self._builder, map(self._pointer, node.inputs)
        result = self._pointer(Strided(self._owners[node], node.strides, node.offset))

        def by_address(value: Any) -> Any:
            with builder.goto_block(self.function.entry_basic_block):
                builder.position_at_start(builder.block)
                slot = builder.alloca(value.type)
            builder.store(value, slot)
            return slot

        def argument(x: Any) -> Any:
            if x in (INPUT, RESULT, STATUS):
                return next(inputs) if x == INPUT else result if x == RESULT else status
            # A library with 32-bit integers reads the low half of a word, which comes first.
            kind = BYTE if isinstance(x, str) else DOUBLE if isinstance(x, float) else WORD
            return by_address(kind(ord(x) if isinstance(x, str) else x))

        status = by_address(WORD(0))
        self._call(node.symbol, ir.VoidType(), list(map(argument, node.arguments)))
        has_failed = builder.icmp_signed("!=", builder.load(status), WORD(0))
        with builder.if_then(has_failed, likely=False), self._counting(node.block) as count:
            builder.store(DOUBLE(np.nan), builder.gep(result, [count]))
