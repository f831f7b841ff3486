import numpy as np
import pytest
from scipy import special

from pymc_circular.loops import elementary, functions
from tests.loops.programs import evaluate

EDGES = [0.0, -0.0, 1, -1, -1 + 2**-53, np.inf, -np.inf, np.nan, 709.78, 709.79, -745.1, -745.2]


def everywhere():
    rng = np.random.default_rng(0)
    sizes = 2.0 ** rng.uniform(-1074, 1024, 100_000)
    usual = rng.normal([[0], [1], [0], [0]], [[1], [1e-3], [10], [400]], (4, 100_000)).ravel()
    return np.concatenate([EDGES, sizes, -sizes, usual])


@pytest.mark.parametrize(
    ("name", "units"), {"exp": 2, "log": 2, "log1p": 2, "expm1": 6, "tanh": 8}.items()
)
def test_it_agrees_with_numpy_everywhere(name, units):
    x = everywhere()
    with np.errstate(all="ignore"):
        found, expected = evaluate(getattr(elementary, name), x), getattr(np, name)(x)
    finite = np.isfinite(expected)
    np.testing.assert_array_equal(found[~finite], expected[~finite])
    np.testing.assert_array_max_ulp(found[finite], expected[finite], units)


def test_the_short_form_of_log1p_holds_between_zero_and_one():
    x = np.append([0, 1], np.random.default_rng(0).random(10**5) ** [[1], [40]])
    np.testing.assert_array_max_ulp(evaluate(elementary.log1p_of_fraction, x), np.log1p(x), 2)


@pytest.mark.parametrize(
    ("ours", "theirs"), [(functions.log_gamma, special.gammaln), (functions.digamma, special.psi)]
)
def test_the_gamma_functions_agree_with_scipy(ours, theirs):
    x = everywhere()
    x = x[
        ~((x > 0) & (x < 1e-300)) & ~((x > 1e300) & np.isfinite(x))
    ]  # where SciPy overflows early
    np.testing.assert_allclose(evaluate(ours, x), theirs(x), rtol=1e-14, atol=2e-14)


def test_logistic_functions_keep_their_relative_accuracy_in_both_tails():
    half = np.concatenate([[0, np.inf, np.nan], np.geomspace(1e-9, 700, 997)])
    x = np.concatenate([half, -half])
    np.testing.assert_allclose(evaluate(functions.sigmoid, x), special.expit(x), rtol=1e-14)
    np.testing.assert_allclose(evaluate(functions.softplus, x), -special.log_expit(-x), rtol=1e-14)
