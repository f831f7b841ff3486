"""What the pilot decides, as plain data that can be written out and read back to the bit."""

import json
from typing import IO, Any, NamedTuple

import numpy as np

from pymc_circular.engine import schedule
from pymc_circular.engine.atlas import Atlas, Chart
from pymc_circular.engine.blanket import Blanket
from pymc_circular.engine.engine import Transition
from pymc_circular.engine.metric import Metric
from pymc_circular.engine.schedule import Schedule
from pymc_circular.engine.symmetry import Symmetry
from pymc_circular.engine.transport import Transport
from pymc_circular.native import Floats
from pymc_circular.pilot.regions import Region, StartDistribution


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
    found_all_regions: bool = True  # False if its last search still found new ones

    @property
    def transition(self) -> Transition:
        return Transition(self.schedule, self.difference_steps, self.transport)


def write_tuning(tuning: Tuning, file: IO[bytes]) -> None:
    """As NumPy's npz: the arrays, and an outline in JSON that holds the other numbers."""
    arrays: dict[str, Any] = {}

    def outline(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays[name := str(len(arrays))] = value
            return name
        if isinstance(value, tuple):
            return {type(value).__name__: [outline(field) for field in value]}
        return value.item() if isinstance(value, np.generic) else value

    np.savez(file, outline=json.dumps(outline(tuning)), **arrays)


def read_tuning(file: IO[bytes]) -> Tuning:
    """Runs no code from the file: it can only fill in the package's own named tuples."""
    kinds = (
        Tuning,
        StartDistribution,
        Region,
        Metric,
        Transport,
        Blanket,
        Atlas,
        Chart,
        Symmetry,
        *schedule.kinds(),
    )
    by_name: dict[str, Any] = {kind.__name__: kind for kind in kinds}

    with np.load(file, allow_pickle=False) as stored:

        def rebuild(value: Any) -> Any:
            if not isinstance(value, dict):
                return stored[value] if isinstance(value, str) else value
            ((name, fields),) = value.items()
            rebuilt = map(rebuild, fields)
            return tuple(rebuilt) if name == "tuple" else by_name[name](*rebuilt)

        return rebuild(json.loads(stored["outline"].item()))
