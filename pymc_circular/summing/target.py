"""The marginal density of the variables that are left, as the pilot and the steps see a model."""

from collections.abc import Sequence
from typing import Any

from pymc_circular.compiler.function import ModelFunction
from pymc_circular.density.blankets import Neighbourhood
from pymc_circular.density.layout import Variable
from pymc_circular.density.target import Target
from pymc_circular.kernels.summed_model import EMBED, RECORD
from pymc_circular.native import Floats
from pymc_circular.summing.summation import Summation


class _Support:
    """It stands for a `ModelGraph`, but has no terms, since no expression gives this density."""

    def __init__(self, summation: Summation) -> None:
        self._summation, graph = summation, summation.whole.graph
        self.lower, self.upper = graph.lower[summation.kept], graph.upper[summation.kept]

    def impossible_terms(self, position: Floats) -> list[str]:
        return self._summation.whole.graph.impossible_terms(self._summation.drawn(position)[0])


class SummedTarget(Target):
    def __init__(self, summation: Summation) -> None:
        self.summation, self.layout, self.engine = summation, summation.layout, summation.engine
        self.model, self.with_gradient = summation.whole.model, summation.whole.with_gradient
        self.kept = summation.kept
        self.graph = _Support(summation)  # type: ignore[assignment]
        self.variables = [variable for variable in self.layout.variables if variable.size]
        self.continuous = [variable for variable in self.variables if not variable.discrete]
        self.is_cheap, self.gradient_free, self.neighbourhoods = False, [], {}

    def read_data(self) -> bool:
        return self.summation.whole.read_data()

    def add_recorder(self, recorder: ModelFunction) -> int:
        """From a function of the whole position, one that first draws the summed values."""
        return self.add_function(self.summation.function(RECORD, recorder.size, recorder))

    def neighbourhood(self, variables: Sequence[Variable]) -> Neighbourhood:
        """The whole model's. It is a conditional only if they share no term with a summed one."""
        if (key := tuple(variables)) not in self.neighbourhoods:
            summation, whole = self.summation, self.summation.whole
            own = {variable.name: variable for variable in self.variables}
            names = {variable.name for variable in variables}
            blanket, others = whole.neighbourhood([v for v in whole.variables if v.name in names])
            inner: Any = whole.engine.functions[blanket.function]
            blanket = blanket._replace(
                function=self.add_function(summation.function(EMBED, inner.size, inner)),
                coordinates=summation.kept.searchsorted(blanket.coordinates),
            )
            others = [own[v.name] for v in others if v.name in own]
            self.neighbourhoods[key] = Neighbourhood(blanket, others)
        return self.neighbourhoods[key]
