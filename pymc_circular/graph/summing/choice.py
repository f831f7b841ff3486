"""Decide which discrete variables are summed out, and over how many of their values.

Costs are read from the graph, since a timing would make the draws depend on the machine.
"""

import logging
import math
from collections.abc import Collection, Sequence
from functools import cache

import numpy as np

from pymc_circular.compiler.function import NUMBA
from pymc_circular.graph.density.checking import evenly
from pymc_circular.graph.density.layout import Variable, names_of
from pymc_circular.graph.density.target import Target
from pymc_circular.graph.latent.selection import candidates
from pymc_circular.graph.structure.dependence import UnknownError
from pymc_circular.graph.summing import probes
from pymc_circular.graph.summing.checking import mismatch_of_sum
from pymc_circular.graph.summing.factors import FactorGraph, TooLargeError, linked_groups
from pymc_circular.graph.summing.ranges import count_range
from pymc_circular.graph.summing.summation import Beyond, Summation, Sums
from pymc_circular.graph.summing.tables import Table
from pymc_circular.native import Matrix
from pymc_circular.warning import warn

_log = logging.getLogger("pymc.circular")
Group = tuple[Variable, ...]
Counts = dict[Variable, int]  # of the values that are summed

_MOST_VARIABLES = 40  # each adds graphs to compile, which Gibbs updates would merge into vectors
_LONG_FIELD = 64  # elements; a shorter one is within reach of a dense metric and a fitted map
_MOST_LISTED = 1024  # values that are summed in full; a count with more gets windows
_FIRST_WINDOW, _STARTING_REACH, _GROWTH = 32, 8, 4  # the second is times the initial value
# Times the values that matter at the mode. The first window serves most draws, and the last must
# hold those of the pilot with a margin for the longer run.
_WINDOWS, _MARGIN = (1.15, 2.0, 5.0), 2
_DRAWS_PROBED = 4  # of the pilot's, for mass beyond the windows
_NEAR = 1.15  # a smaller ratio of sizes does not repay compiling another window
_CHEAP = 150_000  # entries in all intermediate arrays: a whole run then takes about a second
_CHEAP_FOR_COUNTS = 1_000_000  # which would otherwise take random walks, and mix slowly
# The factor by which the sum may slow an evaluation. Gibbs updates slow a chain more as the
# elements grow in number, but hardly at all where no data depend on them.
_FEW_TIMES, _TIMES_PER_ELEMENT, _MOST_TIMES = 8, 4, 400


def summation_of(whole: Target, sums: Sums) -> Summation | None:
    """That which was chosen before; None if it does not fit, as for another model."""
    counts = dict(sums)
    variables = [v for v in whole.variables if v.name in counts and v.discrete]
    if not sums or len(variables) < len(counts):
        return None
    try:
        source = FactorGraph(whole.graph, variables)
        tables = [Table(source, x) for x in zip(*(counts[v.name] for v in variables), strict=True)]
        return Summation(whole, tables, Beyond.of(source, tables[0].windowed))
    except (TooLargeError, UnknownError):
        return None


def choose_summation(
    whole: Target, stepped: Collection[str] = (), may_standardise: bool = False
) -> Summation | None:
    """`stepped` names the value variables that have the user's own steps.

    A latent field cannot be read through a sum. If the pilot `may_standardise` a long correlated
    one, that gains more than summing out the variables that share a term with it would.
    """
    discrete = [variable for variable in whole.variables if variable.discrete]
    if not 0 < len(discrete) <= _MOST_VARIABLES or whole.graph.backend == NUMBA:
        return None
    if whole.gradient_free or whole.engine.calls_python:
        return None
    try:
        fields = [v for v in candidates(whole.graph) if may_standardise and v.size > _LONG_FIELD]
        return _Choice(whole).best(stepped, fields)
    except Exception as error:  # Gibbs updates can take any model
        warn(
            f"Summing out {names_of(discrete)} stopped with {error!r}, so Gibbs updates are used "
            "instead; `marginalize=False` goes straight to them. Please report this."
        )
    return None


def sums_for(summation: Summation, draws: Matrix) -> Sums:
    """Its own, if they hold the pilot's draws with a margin; or else wider ones, or fewer."""
    if not summation.windowed:
        return summation.sums
    if probes.with_far_mass(summation, evenly(draws, _DRAWS_PROBED), summation.reaches):
        return ()
    reaches, widest = summation.reaches(draws), summation.counts[-1]
    short = {v: reaches[v] for v in summation.windowed if widest[v] < _MARGIN * reaches[v]}
    return wider_sums(summation, short) if short else summation.sums


def wider_sums(summation: Summation, reaches: Counts | None = None) -> Sums:
    """With another window, for all counts or those whose `reaches` are known.

    A group for which that is too large goes back to Gibbs updates.
    """
    choice, whole, widest = _Choice(summation.whole), summation.whole, summation.counts[-1]
    wider = widest | {
        v: choice.count(v, max(_GROWTH * widest[v], _NEAR * _MARGIN * reach))
        for v, reach in (reaches or dict.fromkeys(summation.windowed, 0)).items()
    }
    groups = [g for g in linked_groups(whole.graph) if g[0] in widest and choice.table(g, wider)]
    kept = tuple(v for v in summation.variables if any(v in group for group in groups))
    if not (kept and choice.table(kept, wider)):
        return ()
    windows = dict.fromkeys(tuple(x[v] for v in kept) for x in (*summation.counts, wider))
    return tuple(zip((v.name for v in kept), zip(*windows, strict=True), strict=True))


class _Choice:
    def __init__(self, whole: Target) -> None:
        self._whole = whole
        self._source = cache(lambda variables: FactorGraph(whole.graph, variables))
        self._table = cache(lambda group, counts: Table(self._source(group), counts))
        self._beyond = cache(Beyond.of)

    def count(self, variable: Variable, window: float) -> int:
        """The values to sum: all, unless it is a count with very many."""
        every = self._whole.value_count(variable)
        return int(every if every <= _MOST_LISTED else min(every, math.ceil(window)))

    def _first_count(self, variable: Variable) -> int:
        whole = self._whole
        if count_range(whole.model[variable.name]) is None:
            return int(whole.value_count(variable))
        start = (whole.layout.initial - whole.graph.lower)[variable.span].max()
        return self.count(variable, max(_FIRST_WINDOW, _STARTING_REACH * start))

    def _can_sum(self, group: Group, stepped: Collection[str]) -> bool:
        """A user's step keeps the conditional that it was written for."""
        whole, graph = self._whole, self._whole.graph
        terms = [x for _, x in graph.terms if not set(group).isdisjoint(graph.variables_in([x]))]
        return not any(v.value_name in stepped for v in graph.variables_in(terms)) and all(
            np.isfinite(graph.lower[v.span]).all()
            and (whole.value_count(v) < np.inf or count_range(whole.model[v.name]) is not None)
            for v in group
        )

    def table(self, group: Group, counts: Counts) -> Table | None:
        """None if it is too large to hold, or its dependence cannot be read."""
        try:
            table = self._table(group, tuple(counts[v] for v in group))
            return table if table.plan else None
        except (TooLargeError, UnknownError):
            return None

    def _pays(self, group: Group, counts: Counts) -> bool:
        if (table := self.table(group, counts)) is None:
            return False
        graph, elements = self._whole.graph, sum(v.size for v in group)
        terms = sum(not set(group).isdisjoint(graph.variables_in([x])) for _, x in graph.terms)
        has_data = terms > len(group)
        times = _FEW_TIMES + (_TIMES_PER_ELEMENT * elements if has_data else 0)
        cheap = _CHEAP_FOR_COUNTS if has_data and table.windowed else _CHEAP
        plain = table.source.plain_work
        _log.debug(f"The sum over {names_of(group)} has {table.work} entries, against {plain}.")
        return table.work <= max(cheap, plain * min(times, _MOST_TIMES))

    def _build(self, groups: Sequence[Group], *windows: Counts) -> Summation | None:
        variables = tuple(sorted((v for group in groups for v in group), key=lambda v: v.offset))
        tables = [table for window in windows if (table := self.table(variables, window))]
        if len(tables) < len(windows):
            return None
        try:
            beyond = self._beyond(tables[0].source, tables[0].windowed)
            summation = Summation(self._whole, tables, beyond)
        except TooLargeError:
            return None
        is_slow = summation.total.backend == NUMBA and NUMBA not in self._whole.route
        return None if is_slow or summation.engine.calls_python else summation

    def _windows(self, tried: Counts, reaches: Counts, windowed: Group) -> list[Counts]:
        """That which was `tried` is compiled already, so it stands in for one of about its size."""
        windows = []
        for times in _WINDOWS:
            window = tried | {v: self.count(v, times * reaches[v] + 2) for v in windowed}
            is_near = all(1 / _NEAR < tried[v] / window[v] < _NEAR for v in windowed)
            windows.append(tried if is_near else window)
        return [x for k, x in enumerate(windows) if x not in windows[:k]]

    def best(self, stepped: Collection[str], fields: Sequence[Variable]) -> Summation | None:
        groups = [g for g in linked_groups(self._whole.graph) if self._can_sum(g, stepped)]
        counts = {v: self._first_count(v) for group in groups for v in group}
        while groups := [group for group in groups if self._pays(group, counts)]:
            if (summation := self._build(groups, counts)) is None:
                return None
            windowed, mode = summation.windowed, probes.find_mode(summation)
            if mode is None or math.isnan(summation.drawn(mode)[1]):
                if not windowed:
                    return None
                reaches = summation.reaches(mode[None]) if mode is not None else counts
                short = [v for v in windowed if _NEAR * reaches[v] >= counts[v]] or [*windowed]
                wanted = {v: max(_NEAR * reaches[v], _GROWTH * counts[v]) for v in short}
                counts |= {v: self.count(v, wanted[v]) for v in short}
                continue
            position = summation.drawn(mode)[0]
            correlated = {v for v in fields if probes.is_correlated(self._whole, position, v)}
            unfit = set(probes.with_far_mass(summation, mode[None], summation.reaches))
            unfit |= {v for v in summation.variables if probes.is_tied(self._whole, position, v)}
            windows = self._windows(counts, summation.reaches(mode[None]), windowed)
            fit = [g for g in groups if unfit.isdisjoint(g)]
            fit = [g for g in fit if correlated.isdisjoint(self._source(g).parents)]
            fit = [g for g in fit if self._pays(g, windows[0]) and self.table(g, windows[-1])]
            if fit == groups:
                return _checked(self._build(groups, *windows), mode)
            groups = fit
        return None


def _checked(summation: Summation | None, mode: np.ndarray) -> Summation | None:
    if summation and (mismatch := mismatch_of_sum(summation, probes.around(summation, mode))):
        warn(
            f"As pymc_circular compiled the model, {mismatch}. Gibbs updates are used instead; "
            "`marginalize=False` goes straight to them. Please report this."
        )
        return None
    return summation
