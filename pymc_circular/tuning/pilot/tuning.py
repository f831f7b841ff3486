"""What the pilot decides, as plain data that can be written out and read back to the bit."""

from typing import Any, NamedTuple

from pymc_circular.chains.engine.mixture import Mixture
from pymc_circular.chains.engine.schedule import Schedule
from pymc_circular.chains.engine.transition import Transition
from pymc_circular.graph.summing.summation import Sums
from pymc_circular.native import Floats


class Tuning(NamedTuple):
    """It refers to the model's compiled functions by number, so it fits that model and steps."""

    schedule: Schedule
    difference_steps: Floats | None
    mixture: Mixture | None  # None if no pilot ran
    thin: int
    iterations: int = 0  # what the pilot cost
    evaluations: int = 0
    thin_needed: int = 0  # unless 0, the pilot expects the run to fail, and has kept it short
    dropped_mass: float = 0.0  # of the heaviest region that was left out, over the main one's
    found_all_regions: bool = True  # False if its search ended unfinished
    meeting_time: float = 0.0  # the mean, if it was measured
    budget: int = 0  # the `tune` that replays it, if it had any
    was_hurried: bool = False  # by a time limit
    is_warm: bool = False  # whether it began from an earlier run's
    sums: Sums = ()  # its positions lack the variables that these sum out
    finding: str = ""  # sentences on why the run may fail, if the pilot can tell

    @property
    def transition(self) -> Transition:
        if self.mixture is None:
            return Transition(self.schedule, self.difference_steps)
        if self.mixture.has_jumps:
            return Transition(self.schedule, self.difference_steps, mixture=self.mixture)
        return Transition(self.schedule, self.difference_steps, self.mixture.main.map)

    def for_model(self, graph: Any) -> "Tuning":
        """Ready to run, after being stored."""
        return self._replace(mixture=self.mixture and self.mixture.for_model(graph))
