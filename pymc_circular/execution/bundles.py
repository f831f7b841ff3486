"""Short calls, made together: going to a thread or into compiled code costs as much as they do."""

import itertools
from collections.abc import Iterator, Sequence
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


def bundled(queued: Sequence[tuple[Call, T]], seconds: float) -> Iterator[list[tuple[Call, T]]]:
    """In order, in lists that each end as soon as they should take so long."""
    bundle, total = [], 0.0
    for each in queued:
        bundle.append(each)
        total += each[0].seconds
        if total >= seconds:
            yield bundle
            bundle, total = [], 0.0
    if bundle:
        yield bundle
