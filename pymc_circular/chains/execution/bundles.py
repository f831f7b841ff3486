"""Short calls, made together: going to a thread or into compiled code costs as much as they do."""

import itertools
from collections.abc import Sequence
from typing import Any

from pymc_circular.chains.engine.engine import Engine
from pymc_circular.chains.engine.runs import Keep, Leg, Run
from pymc_circular.chains.engine.transition import Transition
from pymc_circular.chains.execution.scheduler import Call

Bundle = list[tuple[Call, Any]]  # each call with its ticket


def run_leg(
    engine: Engine, transition: Transition, leg: Leg, keep: Keep, adaptation_rate: float
) -> Run:
    """Calls of this that differ only in their legs become one call of compiled code."""
    return engine.run_legs(transition, [leg], keep, adaptation_rate)[0]


def _kind(call: Call) -> tuple[Any, ...] | None:
    """Legs that run together share an array of draws, so each circle's run apart to free it."""
    if call.function is not run_leg:
        return None
    transition, leg, keep, adaptation_rate = call.arguments
    return id(transition), id(keep), adaptation_rate, leg.key if keep.draws else None


def perform(engine: Engine, calls: Sequence[Call]) -> list[Any]:
    """The result of each, as if it had been made alone."""
    results: list[Any] = []
    for kind, alike in itertools.groupby(calls, _kind):
        if kind is None:
            results += [call.function(engine, *call.arguments) for call in alike]
            continue
        transitions, legs, keeps, rates = zip(*(call.arguments for call in alike), strict=True)
        results += engine.run_legs(transitions[0], legs, keeps[0], rates[0])
    return results


def bundled(queued: Bundle, count: int) -> list[Bundle]:
    """In order, in at most so many lists, which should take about equally long."""
    bundles: list[Bundle] = [[] for _ in range(count)]
    share, before = sum(call.seconds for call, _ in queued) / count or 1.0, 0.0
    for call, ticket in queued:
        bundles[min(int((before + call.seconds / 2) / share), count - 1)].append((call, ticket))
        before += call.seconds
    return [bundle for bundle in bundles if bundle]
