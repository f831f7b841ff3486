import ctypes

import numpy as np
import pytest
from scipy.linalg import lapack

from pymc_circular.loops import linalg, machine
from tests.loops.programs import evaluate


def factorisation(integer):
    """A `dgetrf` whose integers are of that type."""

    @ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 6)
    def dgetrf(rows, columns, matrix, step, pivots, status):
        size = integer.from_address(rows).value
        entries = np.frombuffer((ctypes.c_double * size**2).from_address(matrix))
        factors, exchanges, outcome = lapack.dgetrf(entries.reshape(size, size).T)
        entries[:] = factors.T.ravel()
        (integer * size).from_address(pivots)[:] = (exchanges + 1).tolist()
        integer.from_address(status).value = outcome

    return dgetrf


@pytest.mark.parametrize("integer", [ctypes.c_int32, ctypes.c_int64])
@pytest.mark.parametrize("size", [5, 6])
def test_a_determinant_keeps_its_sign_with_integers_of_either_width(integer, size, monkeypatch):
    routine = factorisation(integer)
    monkeypatch.setattr(
        machine, "address_of", lambda _: ctypes.cast(routine, ctypes.c_void_p).value
    )
    monkeypatch.setattr("tests.loops.programs.machine_code", machine.MachineCode)  # not kept
    matrices = np.random.default_rng(0).standard_normal((20, size, size))
    matrices[0] = 0
    factors = evaluate(linalg.determinant_factors, matrices)
    np.testing.assert_allclose(factors.prod(axis=-1), np.linalg.det(matrices))
