"""What the pilot decides, as plain data that can be written out and read back to the bit."""

from typing import NamedTuple

from pymc_circular.engine.engine import Sites, Transition
from pymc_circular.engine.schedule import Schedule
from pymc_circular.engine.transport import Transport
from pymc_circular.native import Floats, Matrix
from pymc_circular.pilot.start_distribution import StartDistribution
from pymc_circular.summing.summation import Sums


class Tuning(NamedTuple):
    """It refers to the model's compiled functions by number, so it fits that model and steps."""

    schedule: Schedule
    difference_steps: Floats | None
    transport: Transport | None
    thin: int
    starts: StartDistribution | None  # None if no pilot ran
    iterations: int = 0  # what the pilot cost
    evaluations: int = 0
    thin_needed: int = 0  # unless 0, the pilot expects the run to fail, and has kept it short
    dropped_mass: float = 0.0  # of the heaviest region that was left out, over the main one's
    found_all_regions: bool = True  # False if its search ended unfinished
    meeting_time: float = 0.0  # the mean, if it was measured
    budget: int = 0  # the `tune` that replays it, if it had any
    was_hurried: bool = False  # by a time limit
    is_warm: bool = False  # whether it is an earlier run's, adjusted
    sites: Sites | None = None  # of the model's latent field, if the schedule standardises it
    field_names: tuple[str, ...] = ()  # of the variables that form it
    sums: Sums = ()  # its positions lack the variables that these sum out
    finding: str = ""  # sentences on why the run may fail, if the pilot can tell
    mixing_time: float = 0.0  # the correlation time, with an allowance for tails

    @classmethod
    def of(cls, transition: Transition, starts: StartDistribution | None, thin: int) -> "Tuning":
        parts = transition.schedule, transition.difference_steps, transition.transport
        return cls(*parts, thin, starts, sites=transition.sites)

    @property
    def main_states(self) -> Matrix:
        """The pilot's draws in the main region, in the transition's coordinates."""
        assert self.starts is not None
        draws, transport = self.starts.regions[0].draws, self.starts.transport
        return transport.to_model(draws) if transport and not self.transport else draws

    @property
    def transition(self) -> Transition:
        return Transition(self.schedule, self.difference_steps, self.transport, self.sites)
