import arviz as az
import numpy as np

from pymc_circular import sample_circular

# Hundreds of estimates are checked in all, and each must pass on nearly any seed.
MOST_STANDARD_ERRORS = 4.5


def sample(model, *args, **options):
    """Silent and seeded, and a circle that fails is an error."""
    defaults = {"random_seed": 1, "quiet": True, "on_failure": "raise"}
    return sample_circular(*args, model=model, **defaults | options)


def draws_of(result):
    return {name: array.values for name, array in result["posterior"].data_vars.items()}


def assert_mean(values, exact):
    values = np.asarray(values, dtype=float)
    assert float(az.ess(values, method="mean")) > 100
    assert abs(values.mean() - exact) < MOST_STANDARD_ERRORS * np.asarray(az.mcse(values)).item()


def assert_same_draws(first, second):
    first, second = draws_of(first), draws_of(second)
    assert list(first) == list(second)
    for name in first:
        np.testing.assert_array_equal(first[name], second[name], strict=True)
