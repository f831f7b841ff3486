import numpy as np
import pytest

from pymc_circular.engine.metric import Metric
from pymc_circular.engine.schedule import Schedule
from pymc_circular.pilot.coupling.choice import Meetings
from pymc_circular.pilot.coupling.thinning import Length, choose_thin
from pymc_circular.pilot.sampler import Sampler
from pymc_circular.steps.automatic import tuned_hmc


@pytest.mark.parametrize(
    ("gradients_per_transition", "draws", "expected"),
    [(2, 1000, Length(40)), (100, 1000, Length(1, 40)), (100, 4000, Length(10))],
)
def test_meetings_are_judged_by_what_they_cost_in_the_trial(
    gradients_per_transition, draws, expected
):
    sampler = Sampler(Schedule(()), tuned_hmc(Metric.identity(np.arange(3)), None))
    meetings = Meetings(1000, 2000, 3000, 1000, False, 1000 * gradients_per_transition)
    assert choose_thin(meetings, sampler, 1.0, draws) == expected
