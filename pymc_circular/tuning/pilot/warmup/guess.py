"""What the rounds of a warm-up need from a kind of map."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from pymc_circular.chains.engine.mixture import Component
from pymc_circular.chains.execution.scheduler import Job
from pymc_circular.native import Floats, Matrix
from pymc_circular.tuning.pilot.sampler import Sampler
from pymc_circular.tuning.pilot.search.modes import Mode
from pymc_circular.tuning.pilot.search.screening import Search
from pymc_circular.tuning.pilot.trials import Trials
from pymc_circular.tuning.pilot.window import Window
from pymc_circular.tuning.steps.design import Design

CHAINS = 4  # enough to show a chain that is stuck, and to keep cores busy


class Refit(NamedTuple):
    window: Window  # what stands, if no more rounds are run
    sampler: Sampler  # for the next round
    wanted: int = 0  # the length of a round that the map needs before it can be trusted


class Guess(NamedTuple):
    sampler: Sampler
    starts: Matrix  # a position for each chain
    # From a round and the length that was asked of it. None gives the map up.
    refit: Callable[[Window, int], Job[Refit | None]]
    earlier: Component | None = None  # of the run from which it was taken


class Kind:
    """One is made for each pilot. Work is in about nanoseconds, as read from the graph."""

    # The stored name of each of its named tuples, with the class and its fields; see `archive.py`.
    stored: ClassVar[dict[str, tuple[Any, str]]] = {}
    # A pilot that takes more than this share of some work foretells a run that takes more.
    pilot_share: ClassVar[float]
    least_pilot: ClassVar[int] = 0  # evaluations that any posterior takes, which foretell nothing
    # It may cost so many times what the others foretell, if it removes a hazard that trials miss.
    preference: ClassVar[float] = 1.0
    # Iterations for which a chain from a mode is followed, before a guess there would cost less.
    longest_trial: ClassVar[int]

    def __init__(self, trials: Trials, design: Design, search: Search) -> None:
        self.trials, self.design, self.search = trials, design, search
        self.least_work = 0.0  # of a run with it; `guess` revises this as it sets things up

    def suits_model(self) -> bool:
        """As far as a glance shows."""
        return True

    def guess(self, mode: Mode) -> Job[Guess | None]:
        """For the main region at the first call. It may yield no calls, to be set aside."""
        raise NotImplementedError

    def resume(self, earlier: Component) -> Guess | None:
        """With that component's map, if it is of this kind and can still serve."""
        raise NotImplementedError

    def sightings(self, main: Window) -> list[Floats]:
        """Positions in any further modes that show only under its map, for the search."""
        return []
