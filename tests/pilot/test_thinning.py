import pymc as pm
import pytest

from pymc_circular import sample_circular
from pymc_circular.tuning.pilot.coupling.thinning import Length, Performance, choose_thin


@pytest.mark.parametrize(
    ("gradients_per_transition", "draws", "expected"),
    [(2, 1000, Length(40)), (100, 1000, Length(1, 40)), (100, 4000, Length(10))],
)
def test_meetings_are_judged_by_what_they_cost_in_the_trial(
    gradients_per_transition, draws, expected
):
    found = Performance(1000, 2000, 3000, 1.0, 2.0, steps_to_meet=1000 * gradients_per_transition)
    assert choose_thin(found, draws, is_hmc_alone=True) == expected


def test_the_cost_of_a_draw_is_set_by_the_slower_of_meeting_and_mixing():
    found = Performance(100, 200, 3000, mixing_time=13.0, steps=3.0)
    assert found.cost == pytest.approx(30)
    assert found._replace(meeting_time=500).cost == pytest.approx(60)
    assert found._replace(price=0.5).cost == pytest.approx(15)


@pytest.mark.filterwarnings("ignore::pymc_circular.CoalescenceWarning")
def test_no_long_circle_is_paid_for_where_chains_mix_slowly_and_never_meet():
    with pm.Model() as model:
        for k in range(20):
            pm.AsymmetricLaplace(f"x{k}", b=3, kappa=1 + k / 5, mu=k)
    for seed in range(1, 4):
        result = sample_circular(model=model, random_seed=seed, quiet=True)
        assert result["sample_stats"].attrs["gradient_evaluations"] < 2_000_000
