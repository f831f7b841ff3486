import numba
import numpy as np
import pytest

from pymc_circular.native import elementary

EDGES = [0.0, -0.0, 1, -1, -1 + 2**-53, np.inf, -np.inf, np.nan, 709.78, 709.79, -745.1, -745.2]


@pytest.mark.parametrize("name", ["exp", "log", "log1p"])
def test_it_agrees_with_numpy_everywhere_even_under_fast_maths(name):
    function, rng = getattr(elementary, name), np.random.default_rng(0)

    @numba.njit(fastmath={"arcp", "contract", "afn", "reassoc", "nsz"})
    def apply(x):
        out = np.empty_like(x)
        for i in range(len(x)):
            out[i] = function(x[i])
        return out

    sizes = 2.0 ** rng.uniform(-1074, 1024, 100_000)
    usual = rng.normal([[0], [1], [0]], [[1], [1e-3], [400]], (3, 100_000)).ravel()
    x = np.concatenate([EDGES, sizes, -sizes, usual])
    with np.errstate(all="ignore"):
        found, expected = apply(x), getattr(np, name)(x)
    finite = np.isfinite(expected)
    np.testing.assert_array_equal(found[~finite], expected[~finite])
    np.testing.assert_array_max_ulp(found[finite], expected[finite], 2)


def test_the_short_form_of_log1p_holds_between_zero_and_one():
    x = np.append([0, 1], np.random.default_rng(0).random(10**5) ** [[1], [40]])
    apply = elementary.over_array("log1p_of_fraction")
    np.testing.assert_array_max_ulp(numba.njit(lambda x: apply(x))(x), np.log1p(x), 2)
