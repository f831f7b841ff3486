"""Short calls, made together: going to a thread or into compiled code costs as much as they do."""

import itertools
from collections.abc import Sequence
from typing import Any, TypeVar

from pymc_circular.engine.engine import Engine
from pymc_circular.engine.runs import Leg
from pymc_circular.execution.scheduler import Call

T = TypeVar("T")


def _kind(call: Call) -> tuple[int, int, float] | None:
    """Runs of one kind differ only in their legs."""
    if call.function is not Engine.run or len(call.arguments) < 8:
        return None
    transition, _, _, _, keep, _, adaptation_rate, _ = call.arguments
    return id(transition), id(keep), adaptation_rate


def perform(engine: Engine, calls: Sequence[Call]) -> list[Any]:
    """The result of each, as if it had been made alone."""
    results: list[Any] = []
    for kind, alike in itertools.groupby(calls, _kind):
        if kind is None:
            results += [call.function(engine, *call.arguments) for call in alike]
            continue
        every = [call.arguments for call in alike]
        legs = [
            Leg(key, x, times, partner, elapsed)
            for _, key, x, times, _, partner, _, elapsed in every
        ]
        results += engine.run_legs(every[0][0], legs, every[0][4], kind[2])
    return results


def bundled(queued: Sequence[tuple[Call, T]], count: int) -> list[list[tuple[Call, T]]]:
    """In order, in at most so many lists, which should take about equally long."""
    bundles: list[list[tuple[Call, T]]] = [[] for _ in range(count)]
    share, before = sum(call.seconds for call, _ in queued) / count or 1.0, 0.0
    for call, ticket in queued:
        bundles[min(int((before + call.seconds / 2) / share), count - 1)].append((call, ticket))
        before += call.seconds
    return [bundle for bundle in bundles if bundle]
