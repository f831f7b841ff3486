"""Some discrete variables of a model, summed out: the compiled functions, and what they show."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pymc_circular.compiler.function import ModelFunction
from pymc_circular.density.layout import Layout, Variable, coordinates_of
from pymc_circular.density.target import Target
from pymc_circular.engine.engine import Engine
from pymc_circular.kernels.summed_model import DENSITY, EMBED, MARGINALS, POSITION
from pymc_circular.native import Floats, Ints, Matrix
from pymc_circular.summing.function import SummedFunction
from pymc_circular.summing.tables import Table

# Each summed variable's name, and how many of its values each window takes, the narrowest first.
Sums = tuple[tuple[str, tuple[int, ...]], ...]
_NEGLIGIBLE = 1e-15  # a probability that no window needs to reach
_VALUES_PER_BATCH = 2**22


def _without(layout: Layout, summed: Sequence[Variable], kept: Ints) -> Layout:
    """The summed variables stay as empty ones, so that the list still follows the model's."""
    left = copy.copy(layout)
    left.variables = [
        replace(v, offset=int(kept.searchsorted(v.offset)), shape=(0,) if v in summed else v.shape)
        for v in layout.variables
    ]
    left.size, left.initial = len(kept), layout.initial[kept]
    left.discrete = np.flatnonzero(np.isin(kept, layout.discrete))
    left.angles = kept.searchsorted(layout.angles)
    return left


class Summation:
    """Positions are those of `layout`. The engine's functions are numbered by their tasks."""

    def __init__(self, whole: Target, tables: Sequence[Table]) -> None:
        self.whole, self.tables, self.variables = whole, tables, tables[0].source.variables
        self.summed = coordinates_of(self.variables)
        self.kept = np.delete(np.arange(whole.layout.size), self.summed)
        self.layout = _without(whole.layout, self.variables, self.kept)
        pairs = zip(self.layout.variables, whole.graph.inputs, strict=True)
        inputs = {variable: x for variable, x in pairs if variable.size}
        self.windows = tuple(table.compile(inputs, whole.with_gradient) for table in tables)
        self.counts = [dict(zip(self.variables, x.counts, strict=False)) for x in tables]
        self.windowed = [v for v, n in self.counts[-1].items() if n < whole.value_count(v)]
        self.width = max(tables[-1].counts)
        functions = [
            self.function(DENSITY, len(self.kept) + 1),
            self.function(POSITION, whole.layout.size + 1),
            self.function(MARGINALS, len(self.summed) * self.width),
        ]
        self.engine = Engine(list(functions), len(self.kept), np.empty(0, dtype=np.int64))

    @property
    def sums(self) -> Sums:
        return tuple((v.name, tuple(window[v] for window in self.counts)) for v in self.variables)

    def function(self, task: int, size: int, inner: ModelFunction | None = None) -> SummedFunction:
        windows = (
            self.windows if task == DENSITY else [x._replace(gradient=None) for x in self.windows]
        )
        graph, whole = self.whole.graph, self.whole.layout.initial
        return SummedFunction(
            task=task,
            size=size,
            windows=() if task == EMBED else tuple(windows),
            kept=self.kept,
            summed=self.summed,
            lower=graph.lower[self.summed],
            width=self.width,
            whole=whole.clip(graph.lower, graph.upper),
            inner=inner,
        )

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

    def reaches(self, positions: Matrix) -> dict[Variable, int]:
        """How many of each variable's values matter at any of these positions."""
        largest = np.max([batch.max(axis=0) for batch in self.marginals(positions)], axis=0)
        reach = ((largest > _NEGLIGIBLE) * np.arange(1, self.width + 1)).max(axis=1)
        parts = np.split(reach, np.cumsum([v.size for v in self.variables])[:-1])
        return {v: int(part.max()) for v, part in zip(self.variables, parts, strict=True)}
