"""A mode that any search found is a witness against a run whose chains cannot reach it."""

from collections.abc import Sequence

import numpy as np

from pymc_circular.execution.scheduler import Job
from pymc_circular.native import Floats
from pymc_circular.pilot.coupling.contraction import meeting_times
from pymc_circular.pilot.trials import Trials
from pymc_circular.pilot.tuning import Tuning

_SHORTEST_TRIAL, _MEETING_TIMES = 20, 4  # by when nearly all starts that will meet have done so


def unmet(trials: Trials, tuning: Tuning, positions: Sequence[Floats]) -> Job[list[int]]:
    """The numbers of those from which a chain does not soon meet one in the main region."""
    if not len(positions):
        return []
    transition = tuning.transition
    partners = trials.rng.choice(tuning.main_states, len(positions))
    pairs = list(zip(transition.state_at(np.array(positions)), partners, strict=True))
    limit = trials.budget.allow(_SHORTEST_TRIAL + int(_MEETING_TIMES * tuning.meeting_time))
    times = yield from meeting_times(trials, transition, pairs, limit)
    return [number for number, time in enumerate(times) if time is None]
