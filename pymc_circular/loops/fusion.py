"""Put the nodes of a program into as few loops as their order allows, and find room for the rest.

A value that is used only within its own loop never reaches memory.
"""

import hashlib
from collections import defaultdict
from typing import Any, NamedTuple

from pymc_circular.loops.functions import FEWEST_FOR_VECTORS
from pymc_circular.loops.nodes import (
    Assembled,
    Call,
    External,
    Gather,
    Given,
    Map,
    Node,
    Part,
    Recurrence,
    Routine,
    Running,
    Strided,
    Updated,
    Write,
    row_major,
)

ALIGNMENT = 64  # bytes: a cache line, and the widest vector


class Fused(NamedTuple):
    loops: list[list[Node]]  # in order; the nodes of each have one shape
    owners: dict[Node, Node]  # the `Assembled` of each part
    places: dict[Node, int]  # in the workspace, in bytes, of whatever a later loop reads
    workspace: int
    bodies: dict[Node, "Fused"]  # of its recurrences, whose workspaces follow its own

    @property
    def room(self) -> int:
        return self.workspace + max((body.room for body in self.bodies.values()), default=0)


def storage_of(node: Node) -> Node:
    return node.inputs[0].node if isinstance(node, Updated) else node


def fuse(results: list[Node], are_kept: bool = False) -> Fused:
    """The results get room in the workspace only if they `are_kept`."""
    nodes = _merged(in_order(results))
    owners: dict[Node, Node] = {part: x for x in nodes for part in getattr(x, "parts", ())}
    stages, loops = _stages(nodes), defaultdict(list)
    for node in nodes:
        if not isinstance(node, Given | Assembled):
            loops[stages[node], _kind_of_loop(node)].append(node)
    ordered = [loops[key] for key in sorted(loops, key=lambda key: key[0])]
    recurrences = (x for x in nodes if isinstance(x, Recurrence))
    bodies: dict[Node, Fused] = {x: fuse([y.values for y in x.stores], True) for x in recurrences}
    return Fused(ordered, owners, *_allocate(ordered, owners, results * are_kept), bodies)


def needs(node: Node) -> list[Node]:
    return [*(x.node for x in node.inputs), *node.after]


def in_order(results: list[Node]) -> list[Node]:
    """Each after all that it needs. Graphs can be too deep for recursion."""
    done: dict[Node, None] = {}
    path = [(x, iter(needs(x))) for x in results]
    while path:
        if (needed := next((x for x in path[-1][1] if x not in done), None)) is None:
            done[path.pop()[0]] = None
        else:
            path.append((needed, iter(needs(needed))))
    return list(done)


def _merged(nodes: list[Node]) -> list[Node]:
    """With one of each set of equal values."""
    first: dict[Any, Node] = {}
    same: dict[Node, Node] = {}
    for node in nodes:
        node.inputs = tuple(Strided(same[x.node], *x[1:]) for x in node.inputs)
        key: Any = node
        if isinstance(node, Map | External | Gather | Running):
            key = type(node), *vars(node).values()
        elif isinstance(node, Given) and node.is_fixed and node.data is not None:
            key = node.shape, node.dtype, hashlib.sha256(node.data.data).digest()
        same[node] = first.setdefault(key, node)
    return list(first.values())


def _kind_of_loop(node: Node) -> Any:
    """One call or scattered write would keep all that shares its loop from using vectors."""
    if isinstance(node, Routine | Call | Recurrence):
        return node
    is_scattered = isinstance(node, Write) and len(node.inputs) > 1
    is_serial = is_scattered or isinstance(node, External | Running)
    return node.shape, is_serial and node.size >= FEWEST_FOR_VECTORS


def _can_share_loop(node: Node, number: int) -> bool:
    """With an input; whether each entry needs only the one at its own place there."""
    source, strides, offset = node.inputs[number]
    is_aligned = not offset and strides == row_major(source.shape)
    is_entrywise = not (isinstance(source, Assembled) or (isinstance(node, Gather) and number))
    return is_aligned and is_entrywise and _kind_of_loop(source) == _kind_of_loop(node)


def _stages(nodes: list[Node]) -> dict[Node, int]:
    """Parts come as early as they can, and then values as late, so that few need storing."""
    stages: dict[Node, int] = {}
    waits: dict[Node, list[tuple[Node, bool]]] = {}
    for node in nodes:
        waits[node] = [(x, isinstance(node, Part)) for x in node.after] + [
            (x.node, not _can_share_loop(node, number))
            for number, x in enumerate(node.inputs)
            if not isinstance(x.node, Given)
        ]
        # Scalars get a stage to themselves, so that loops which need none can join those that do.
        stages[node] = max([bool(node.shape), *(stages[x] + wait for x, wait in waits[node])])
    latest: dict[Node, int] = {}
    for node in reversed(nodes):
        if not isinstance(node, Part | Assembled):
            stages[node] = latest.get(node, 0)
        for x, wait in waits[node]:
            latest[x] = min(latest.get(x, stages[node]), stages[node] - wait)
    return stages


def _allocate(
    loops: list[list[Node]], owners: dict[Node, Node], kept: list[Node]
) -> tuple[dict[Node, int], int]:
    """Room is used again, for a value of the same size, after its last reader."""
    last_read: dict[Node, int] = {}
    for number, loop in enumerate(loops):
        own = set(loop)
        for x in (x.node for node in loop for x in node.inputs):
            if x not in own and not isinstance(x, Given):
                last_read[storage_of(x)] = number
    last_read |= dict.fromkeys(kept, len(loops))
    places: dict[Node, int] = {}
    free: dict[int, list[int]] = defaultdict(list)
    expiring, end = defaultdict(list), 0
    for number, loop in enumerate(loops):
        for node in (owners.get(node, node) for node in loop):
            if node in last_read and node not in places:
                size = -(-node.size * node.dtype.itemsize // ALIGNMENT) * ALIGNMENT
                if not free[size]:
                    free[size].append(end)
                    end += size
                places[node] = free[size].pop()
                expiring[last_read[node]].append((size, places[node]))
        for size, place in expiring.pop(number, ()):
            free[size].append(place)
    return places, end
