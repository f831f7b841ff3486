"""Some discrete variables of a model, summed out: the compiled functions, and what they show."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pymc_circular.chains.kernels.summed_model import MARGINALS, POSITION, RECORD, TOTAL
from pymc_circular.compiler.function import ModelFunction
from pymc_circular.graph.density.layout import Variable, coordinates_of
from pymc_circular.graph.density.target import Target
from pymc_circular.graph.summing.factors import FactorGraph
from pymc_circular.graph.summing.function import SummedFunction
from pymc_circular.graph.summing.ranges import range_function
from pymc_circular.graph.summing.rewrite import LogTotal, summed_out
from pymc_circular.graph.summing.tables import CoarseTable, Table
from pymc_circular.native import Floats, Matrix

# Each summed variable's name, and how many of its values each window takes, the narrowest first.
Sums = tuple[tuple[str, tuple[int, ...]], ...]
_NEGLIGIBLE = 1e-15  # a probability that no window needs to reach
_VALUES_PER_BATCH = 2**22
_WORK_PER_ENTRY = 1.0  # of a table, with its gradient
_FARTHEST = 1e9  # a range that no table could hold


class Beyond(NamedTuple):
    """What tells when some counts pass a window, and what then stands in for the widest."""

    counts: tuple[Variable, ...]
    ranges: ModelFunction | None
    coarse: CoarseTable | None

    @classmethod
    def of(cls, source: FactorGraph, counts: tuple[Variable, ...]) -> "Beyond":
        if not counts:
            return cls((), None, None)
        ranges = range_function(source, counts)
        return cls(counts, ranges, CoarseTable(source, counts))


class Summation:
    """Positions are those of `target`, whose functions `POSITION` and `MARGINALS` are its own."""

    def __init__(self, whole: Target, tables: Sequence[Table], beyond: Beyond) -> None:
        source = tables[0].source
        self.whole, self.tables, self.variables = whole, tables, source.variables
        self.summed, self.parents = coordinates_of(self.variables), coordinates_of(source.parents)
        self.kept = np.delete(np.arange(whole.layout.size), self.summed)
        self.windows = tuple(table.compile(whole.with_gradient) for table in tables)
        self.counts = [dict(zip(self.variables, x.counts, strict=False)) for x in tables]
        self.windowed = tables[-1].windowed
        self.width, self._beyond = max(tables[-1].counts), beyond
        coarse = beyond.coarse if self.windowed else None
        self._coarse = [coarse.compile(whole.with_gradient)] if coarse else []
        self.total = self.function(TOTAL, len(self.parents) + 1)
        marginal = summed_out(source, LogTotal(self.total, _WORK_PER_ENTRY * tables[0].work))
        self.target = whole.rewritten(marginal, self.kept)
        self.layout, self.engine = self.target.layout, self.target.engine
        self.target.add_function(self.function(POSITION, whole.layout.size + 1))
        self.target.add_function(self.function(MARGINALS, len(self.summed) * self.width))

    @property
    def sums(self) -> Sums:
        return tuple((v.name, tuple(window[v] for window in self.counts)) for v in self.variables)

    def function(self, task: int, size: int, inner: ModelFunction | None = None) -> SummedFunction:
        windows = [*self.windows, *(self._coarse if task != MARGINALS else ())]
        graph, whole = self.whole.graph, self.whole.layout.initial
        function = SummedFunction(
            task=task,
            size=size,
            windows=tuple(windows),
            counts=np.array([[x[v] for v in self._beyond.counts] for x in self.counts], float),
            ranges=self._beyond.ranges,
            spans=(graph.upper - graph.lower)[self.summed],
            kept=self.kept,
            summed=self.summed,
            parents=self.parents,
            lower=graph.lower[self.summed],
            width=self.width,
            whole=whole.clip(graph.lower, graph.upper),
            inner=inner,
        )
        return function if task == TOTAL else function.without_gradient()

    def add_recorder(self, recorder: ModelFunction) -> int:
        """From a function of the whole position, one that first draws the summed values."""
        return self.target.add_function(self.function(RECORD, recorder.size, recorder))

    def drawn(self, position: Floats) -> tuple[Floats, float]:
        """A whole position, and the log probability of its drawn part: NaN if a sum was cut."""
        found = self.engine.call(POSITION, position)
        return found[:-1], float(found[-1])

    def marginals(self, positions: Matrix) -> Iterator[np.ndarray]:
        """In batches of (position, element, value), with values counted from the least."""
        step = max(1, _VALUES_PER_BATCH // (len(self.summed) * self.width))
        for first in range(0, len(positions), step):
            found = self.engine.call_rows(MARGINALS, positions[first : first + step])
            yield found.reshape(-1, len(self.summed), self.width)

    def moments(self, positions: Matrix) -> dict[str, np.ndarray]:
        """By variable, the conditional means and variances, each as (element, position)."""
        values, found = np.arange(self.width), []
        for batch in self.marginals(positions):
            means = batch @ values
            found.append([means, (batch * np.square(values - means[..., None])).sum(axis=-1)])
        both = np.concatenate(found, axis=1).swapaxes(1, 2)
        both[0] += self.whole.graph.lower[self.summed, None]
        parts = np.split(both, np.cumsum([v.size for v in self.variables])[:-1], axis=1)
        return {v.name: part for v, part in zip(self.variables, parts, strict=True)}

    def posterior_reaches(self, positions: Matrix) -> dict[Variable, int]:
        """How many of each variable's values in the windows matter at any of these positions."""
        largest = np.fmax.reduce([np.fmax.reduce(batch) for batch in self.marginals(positions)])
        return self._by_variable(((largest > _NEGLIGIBLE) * np.arange(1, self.width + 1)).max(1))

    def reaches(self, positions: Matrix) -> dict[Variable, int]:
        """How many values a window needs there: those, the range, and any that lie beyond both."""
        found = self.posterior_reaches(positions)
        if not self._beyond.ranges:
            return found
        drawn = self.engine.call_rows(POSITION, positions)
        largest = drawn[:, self.summed].max(axis=0)
        farthest = self._by_variable(largest - self.whole.graph.lower[self.summed] + 1)
        ranges = np.array(
            list(map(self._beyond.ranges.link(lambda error: None), drawn[:, self.parents]))
        )
        for v, own in zip(self._beyond.counts, np.nan_to_num(ranges).T, strict=True):
            found[v] = max(found[v], farthest[v], math.ceil(min(own.max(), _FARTHEST)))
        return found

    def _by_variable(self, counts: Floats) -> dict[Variable, int]:
        parts = np.split(counts, np.cumsum([v.size for v in self.variables])[:-1])
        return {v: int(part.max()) for v, part in zip(self.variables, parts, strict=True)}
