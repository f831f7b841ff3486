import numpy as np

from pymc_circular.loops import functions, linalg
from pymc_circular.loops.array import constant
from pymc_circular.loops.assembling import concatenate, total
from tests.loops.programs import evaluate, program_of


def test_a_logistic_regression_takes_one_exponential_one_copy_of_its_data_and_no_memory():
    design = np.random.default_rng(0).normal(size=(5000, 3))

    def density_and_gradient(beta):
        odds = linalg.matmul(constant(design), beta[:, None])
        gradient = linalg.matmul(constant(design.T.copy()), functions.sigmoid(-odds))[:, 0]
        return concatenate([gradient, total("add", functions.softplus(odds[:, 0]), [0])], 0)

    program, _ = program_of(density_and_gradient, (3,))
    assert program.text.count('llvm.fabs.f64"(double %') == 2  # declared once, and called once
    assert sum(data.nbytes for data in program.data) == design.nbytes
    assert program.context_bytes < len(design)
    odds = design @ (beta := np.array([0.3, -1, 2]))
    expected = [*design.T @ (1 / (1 + np.exp(odds))), np.logaddexp(0, odds).sum()]
    np.testing.assert_allclose(evaluate(density_and_gradient, beta), expected, rtol=1e-12)


def test_a_long_chain_of_stages_uses_its_room_again():
    def shifted(x):
        for _ in range(30):
            x = x[::-1] * 0.5 + x
        return x

    x = np.random.default_rng(0).normal(size=1000)
    assert program_of(shifted, x.shape)[0].context_bytes <= 2 * x.nbytes
    np.testing.assert_allclose(evaluate(shifted, x), shifted(x), rtol=1e-12)
