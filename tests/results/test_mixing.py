import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy import signal

from pymc_circular.results.mixing import measure_mixing

FAULTS = {
    "shifted": lambda x: x + 0.6 * (np.arange(4) == 0)[:, None],
    "wider": lambda x: x * (1 + (np.arange(4) == 0))[:, None],
    "slow": lambda x: signal.lfilter([1], [1, -0.97], x),
    "slow with heavy tails": lambda x: np.sinh(signal.lfilter([1], [1, -0.97], x)),
    "stuck labels": lambda x: 0 * x + (np.arange(4) == 0)[:, None],
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("fault", FAULTS.values(), ids=FAULTS)
def test_one_bad_element_among_thousands_is_found(fault):
    values = np.random.default_rng(0).normal(size=(4, 1000, 2000))
    values[..., :500] = values[..., :500] > 1
    values[..., 1234] = bad = fault(values[..., 1234])
    found = measure_mixing(xr.Dataset({"x": (("chain", "draw", "element"), values)}))
    assert found.concerns
    assert found.r_hat >= np.fmin(np.asarray(az.rhat(bad)).item(), 1e6) - 1e-12
    assert found.ess <= np.nan_to_num(np.asarray(az.ess(bad)).item(), nan=np.inf) + 1e-9
