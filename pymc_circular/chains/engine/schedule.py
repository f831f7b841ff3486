"""Updates composed into one transition.

An update is a named tuple of settings with a registered entry point, and a method
``scratch_size()``. A tunable one has an array `scale` and a `target_accept`, which is 0 when the
scale is fixed. One that moves the coordinates of a `metric`, and can make two chains equal in
them, says so with a true `joins_chains`. One that applies others has them as its `updates`.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Annotated, Any, NamedTuple

import numpy as np

from pymc_circular.chains.engine.chain import Chain
from pymc_circular.chains.engine.stream import CHOICES, uniforms
from pymc_circular.native import Entry, Floats, Packed, call, record_type, unpack

Update = Any
INNER_NUMBERS = (
    2**32
)  # set aside for updates that may be skipped, so that later ones are numbered alike

_ENTRIES: dict[type, Entry] = {}
_LINK = np.dtype([("function", "i8"), ("settings", "i8")])


def implements(settings: type) -> Callable[[Callable[[int, int], None]], Entry]:
    """Register a function of (address of the settings, address of the chain) as an update."""

    def register(function: Callable[[int, int], None]) -> Entry:
        _ENTRIES[settings] = Entry(function)
        return _ENTRIES[settings]

    return register


def kinds() -> list[type]:
    """Of every update that has been registered."""
    return list(_ENTRIES)


def entry_of(kind: type) -> Entry:
    return _ENTRIES[kind]


def load(kind: type) -> int:
    """Compile the kernel for a kind of update, or fetch it from the cache; return its address."""
    return entry_of(kind).load().address


def _link(updates: tuple[Update, ...], parent: Packed) -> np.ndarray:
    packed = [Packed(update) for update in updates]
    parent.owned.append(packed)
    return np.array(
        [(load(type(u)), p.address) for u, p in zip(updates, packed, strict=True)], dtype=_LINK
    )


Updates = Annotated[tuple[Update, ...], record_type(_LINK)[::1], _link]


class Schedule(NamedTuple):
    """With the given probability, apply `updates` in order, `repeats` times.

    The choice does not look at the state, so the target stays invariant, and coupled chains
    number their updates alike.
    """

    updates: Updates
    repeats: int = 1
    probability: float = 1.0

    def scratch_size(self) -> int:
        return max((update.scratch_size() for update in self.updates), default=0)

    def leaves(self) -> Iterator[Update]:
        for update in self.updates:
            yield from Schedule.leaves(update) if hasattr(update, "updates") else [update]

    def map(self, change: Callable[[Update], Update]) -> "Schedule":
        """The same schedule with `change` applied to each leaf."""
        changed = (
            Schedule.map(u, change) if hasattr(u, "updates") else change(u) for u in self.updates
        )
        return self._replace(updates=tuple(changed))

    def with_scales(self, scales: Iterable[Floats]) -> "Schedule":
        """The same schedule with these scales for its tunable updates, in order."""
        remaining = iter(scales)
        return self.map(lambda u: u._replace(scale=next(remaining)) if is_tunable(u) else u)


def is_tunable(update: Update) -> bool:
    return getattr(update, "target_accept", 0) > 0


@implements(Schedule)
def _apply(settings: int, chain_address: int) -> None:
    schedule, chain = unpack(settings, Schedule), unpack(chain_address, Chain)
    if schedule.probability < 1:
        choice = uniforms(chain.status, np.int64(CHOICES), np.int64(0))[0]
        if choice >= schedule.probability:
            return
    for _ in range(schedule.repeats):
        for i in range(len(schedule.updates)):
            if chain.signals.stop:
                return
            chain.status.update += 1
            call(schedule.updates[i].function, (schedule.updates[i].settings, chain_address))
