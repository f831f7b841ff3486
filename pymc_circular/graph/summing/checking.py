"""Compare a summed density with the whole one, which is in turn compared with PyMC's.

For any values z, the summed log density is the whole one less the log probability of z. That ties
the sum to the whole density at the values that are drawn, and the table is read at others.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_circular.chains.engine.chain import DENSITY
from pymc_circular.graph.density.agreement import Form, disagreement, evenly
from pymc_circular.graph.density.checking import DRAWS_CHECKED, Check
from pymc_circular.graph.density.layout import names_of
from pymc_circular.graph.density.mismatch import Mismatch, Source
from pymc_circular.graph.density.suspects import nearest_draws
from pymc_circular.graph.summing.probes import with_far_mass
from pymc_circular.graph.summing.summation import Summation
from pymc_circular.graph.summing.tables import CompiledTable, Table
from pymc_circular.native import Floats, Matrix

_CHANGES = 24  # of single elements, for each table
_DRAWS_COMPLETED = 16  # with summed values, for the comparison at states that were ruled out
_NATS = 1e-4  # which no run could notice
_REMOTE = 15.0  # nats down, a value has no weight, and a probability such as 1 - p has few digits
_ROUNDINGS = 6  # times a total's own, below which a change in it shows nothing
_STEPS, _SLOPE_TOLERANCE = (1e-5, 1e-7, 1e-3), 1e-2  # the gradient must predict one of these steps


def _differ(summation: Summation, ours: Sequence[float], theirs: Sequence[float]) -> bool:
    found, expected = np.array(ours), np.array(theirs)
    return bool(disagreement(found, expected, abs(expected), summation.whole.tolerance, _NATS))


def _table_differs(
    summation: Summation, table: Table, compiled: CompiledTable, position: Floats
) -> bool:
    """Along a walk that changes one element at a time, and keeps to possible values."""
    whole, summed, rng = summation.whole, summation.summed, np.random.default_rng(0)
    parents = position[summation.parents]
    entries = compiled.table.link(lambda error: None)(parents)
    lower, upper = whole.graph.lower[summed], whole.graph.upper[summed]
    sizes = np.repeat(
        table.counts[: len(summation.variables)], [v.size for v in summation.variables]
    )
    sizes = np.minimum(sizes, upper - lower + 1)
    if (position[summed] - lower >= sizes).any():
        return False  # it was drawn from a wider window

    total = summation.total.link(lambda error: None)(parents)[-1]
    rest = summation.engine.density(position[summation.kept]) - total

    def both(x: Floats) -> Floats:
        values = np.append(x[summed] - lower, table.source.totals(x)).astype(np.int64)
        return np.array([rest + table.joint_density(entries, values), whole.density(x)])

    walk = [both(position)]
    for k in rng.integers(len(summed), size=_CHANGES):
        moved = position.copy()
        moved[summed[k]] = lower[k] + rng.integers(sizes[k])
        if ((there := both(moved)) - walk[-1] > -_REMOTE).any():
            position = moved
            walk.append(there)
    return _differ(summation, *np.transpose(walk))


def _gradient_differs(summation: Summation, position: Floats) -> bool:
    engine, layout, rounding = (
        summation.engine,
        summation.layout,
        summation.whole.tolerance.rounding,
    )
    if not summation.windows[0].gradient:
        return False
    here = engine.call(DENSITY, position)
    direction = np.random.default_rng(0).standard_normal(layout.size)
    direction[layout.discrete] = 0
    is_wrong = False
    for step in _STEPS:
        there = engine.call(DENSITY, position + step * direction)
        parts = np.delete((here + there)[:-1] * step * direction / 2, layout.discrete)
        slack, change = _SLOPE_TOLERANCE * np.linalg.norm(parts), there[-1] - here[-1]
        if not np.isfinite(change) or slack <= _ROUNDINGS * rounding * abs(here[-1]):
            continue  # this step can show nothing
        if abs(change - parts.sum()) <= slack:
            return False
        is_wrong = True
    return is_wrong


def _subject(summation: Summation) -> str:
    return f"the sum over {names_of(summation.variables)}"


def cut_sum(summation: Summation) -> Mismatch:
    return Mismatch(Source.CUT_SUM, f"{_subject(summation)} left out large values")


@np.errstate(all="ignore")
def mismatch_of_sum(summation: Summation, positions: Sequence[Floats]) -> Mismatch | None:
    subject = _subject(summation)
    for position in positions:
        drawn, log_chance = summation.drawn(position)
        lp = summation.engine.density(position) + log_chance
        if np.isnan(log_chance):
            continue  # a sum that was cut is reported as such
        pairs = zip(summation.tables, summation.windows, strict=True)
        if _differ(summation, [lp], [summation.whole.density(drawn)]) or any(
            _table_differs(summation, *pair, drawn) for pair in pairs
        ):
            return Mismatch(Source.SUM, f"{subject} differs from that of PyMC's density")
    if any(_gradient_differs(summation, x) for x in positions):
        return Mismatch(Source.SUM, f"the gradient of {subject} does not follow its value")
    return None


class SummedCheck(Check):
    """The whole model's, for draws that lack the summed variables."""

    def __init__(self, summation: Summation, *arguments: Any) -> None:
        super().__init__(summation.whole, *arguments)
        self._summation = summation

    def at_draws(self, positions: Matrix) -> Mismatch | None:
        summation, chosen = self._summation, list(evenly(positions, DRAWS_CHECKED))
        summation.engine.reset()  # the run may have been stopped
        drawn = np.array([summation.drawn(x)[0] for x in chosen])
        if mismatch := super().at_draws(drawn) or mismatch_of_sum(summation, chosen):
            return mismatch
        is_cut = with_far_mass(summation, np.array(chosen), summation.posterior_reaches)
        return cut_sum(summation) if is_cut else None

    def at_exclusions(
        self, exclusions: Matrix, draws: Matrix, seconds: float, forms: Sequence[Form]
    ) -> Mismatch | None:
        """Each borrows the summed values of the nearest draw. If one term is not 0, no sum is."""
        summation, draws = self._summation, evenly(draws, _DRAWS_COMPLETED)
        whole = np.array([summation.drawn(x)[0] for x in draws])
        completed = whole[nearest_draws(exclusions, draws)]
        completed[:, summation.kept] = exclusions

        def of_whole(form: Form) -> Form:
            return form._replace(densities=lambda rows: form.densities(rows[:, summation.kept]))

        summed = Form(_subject(summation), Source.SUM, summation.target.densities)
        return super().at_exclusions(completed, whole, seconds, [*map(of_whole, [summed, *forms])])
