import numpy as np
import pytest

from pymc_circular import plot_regions
from tests.results.synthetic import edited, result

pytestmark = pytest.mark.usefixtures("no_windows")

SHAPE = 4, 1000


def histogram_of(values, region):
    idata = result({"x": values}, regions=int(region.max()) + 1)
    idata = edited(idata, sample_stats=lambda d: d.assign(region=(("chain", "draw"), region)))
    return plot_regions(idata)[1]


def draws_shown(histogram):
    return round(sum(bar.get_height() for bar in histogram.patches))


@pytest.mark.parametrize("minor_share", [0.3, 0.02])
def test_far_draws_do_not_stretch_the_histogram_and_are_counted(minor_share):
    rng = np.random.default_rng(0)
    region = (rng.random(SHAPE) < minor_share).astype(int)
    values = 20 * region + rng.uniform(-1, 1, SHAPE)
    far = np.flatnonzero(region)[::25]
    values.flat[far] = 120
    histogram = histogram_of(values, region)
    low, high = histogram.get_xlim()
    assert -3 < low < -1 and 21 < high < 23
    assert draws_shown(histogram) == values.size - far.size
    assert histogram.get_ylabel() == f"draws ({far.size} beyond the axis)"


def test_a_rare_region_and_constant_values_stay_in_view():
    region = np.zeros(SHAPE, dtype=int)
    region[0, :2] = 1
    histogram = histogram_of(50 * region, region)
    assert draws_shown(histogram) == region.size and histogram.get_ylabel() == "draws"
