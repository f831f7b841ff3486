from fractions import Fraction

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_circular import sample_circular
from pymc_circular.chains.engine.chain import DENSITY
from pymc_circular.graph.density.sufficient import triangular_factor
from pymc_circular.graph.density.target import Target

ROWS = 20_000  # too many for a density to be cheap, unless they are added up in advance
rng = np.random.default_rng(0)
X, Y = rng.normal(size=(ROWS, 3)), rng.normal(1, 2, ROWS)
ERRORS, COUNTS = rng.uniform(1, 2, ROWS), rng.poisson(3, (ROWS, 3))

QUADRATIC = {
    "matmul": lambda a, b, s: pm.Normal("y", a + X @ b, s, observed=Y),
    "dot": lambda a, b, s: pm.Normal("y", pt.dot(X, b) - a, s, observed=Y),
    "dot from the left": lambda a, b, s: pm.Normal("y", pt.dot(b, X.T), s, observed=Y),
    "sum of products": lambda a, b, s: pm.Normal("y", (b * X).sum(axis=1), s, observed=Y),
    "column by column": lambda a, b, s: pm.Normal(
        "y", a + b[0] * X[:, 0] - X[:, 1] * pt.exp(b[1]) * X[:, 2], s, observed=Y
    ),
    "integer data": lambda a, b, s: pm.Normal("y", COUNTS @ b / 3, s, observed=COUNTS[:, 0]),
    "a mean alone": lambda a, b, s: pm.Normal("y", a, tau=s, observed=Y),
    "known errors": lambda a, b, s: pm.Normal("y", a + X @ b, ERRORS, observed=Y),
    "collinear": lambda a, b, s: pm.Normal(
        "y", a + np.column_stack([X[:, 0], 2 * X[:, 0], 0 * Y + 1]) @ b, s, observed=Y
    ),
    "data and a deterministic": lambda a, b, s: pm.Normal(
        "y", pm.Deterministic("mean", pm.Data("X", X) @ b), s, observed=pm.Data("Y", Y)
    ),
    "potential": lambda a, b, s: pm.Potential("y", -((r := Y - a) * r) - s * pt.sqr(X @ b) + a * Y),
    "repeated rows": lambda a, b, s: pm.Potential("y", pt.alloc(-((a - Y) ** 2), 2, ROWS)),
}
OTHER = {
    "varying scale": lambda a, b, s: pm.Normal("y", a, s * ERRORS, observed=Y),
    "curved mean": lambda a, b, s: pm.Normal("y", pt.tanh(X @ b), s, observed=Y),
    "square in the mean": lambda a, b, s: pm.Normal("y", (X @ b) ** 2, s, observed=Y),
    "product of lines": lambda a, b, s: pm.Normal("y", (X @ b) * (a + X[:, 0]), s, observed=Y),
    "Student": lambda a, b, s: pm.StudentT("y", 4, mu=X @ b, sigma=s, observed=Y),
    "moving columns": lambda a, b, s: pm.Normal("y", pt.exp(a * X) @ b, s, observed=Y),
    "powers by row": lambda a, b, s: pm.Potential("y", -((a - Y) ** (2 + 2 * (Y > 0)))),
}


@pytest.mark.parametrize("name", [*QUADRATIC, *OTHER])
def test_density_and_gradient_are_pymcs(name):
    with pm.Model() as model:
        a, b, s = pm.Normal("a"), pm.Normal("b", shape=3), pm.HalfNormal("s")
        (QUADRATIC | OTHER)[name](a, b, s)
    target, position = Target(model), np.array([0.3, -0.5, 0.2, 0.7, 0.4])
    point = {"a": position[0], "b": position[1:4], "s_log__": position[4]}
    expected = model.compile_fn([model.dlogp(), model.logp()], mode="FAST_COMPILE")(point)
    np.testing.assert_allclose(target.engine.call(DENSITY, position), np.hstack(expected), 1e-10)
    assert target.is_cheap == (name in QUADRATIC)


def test_a_scale_out_of_bounds_is_still_impossible():
    with pm.Model() as model:
        pm.Normal("y", 0, pm.Normal("s", initval=1), observed=Y)
    target = Target(model)
    assert target.is_cheap
    assert target.density(np.array([1.0])) > target.density(np.array([-1.0])) == -np.inf


def test_no_digits_are_lost_far_from_zero():
    time = 1e9 + np.arange(2000.0)
    columns = np.column_stack([np.ones(len(time)), time, 3 * time + Y[: len(time)]])
    weights = np.array([1.0, 3.0, -1.0])
    exact = sum(sum(map(Fraction, row * weights)) ** 2 for row in columns)
    found = np.square(triangular_factor(columns) @ weights).sum()
    assert found == pytest.approx(float(exact), rel=1e-6)


def test_a_refit_sees_the_new_rows():
    with pm.Model():
        pm.Normal("y", pm.Data("X", X) @ pm.Flat("b", shape=3), 1, observed=pm.Data("Y", Y))
        for seed, slopes in enumerate(np.eye(3)):
            x, y = X + seed, (X + seed) @ slopes + Y
            pm.set_data({"X": x, "Y": y})
            draws = sample_circular(random_seed=seed, quiet=True)["posterior"]["b"].values
            error = draws.mean(axis=(0, 1)) - np.linalg.lstsq(x, y, rcond=None)[0]
            assert (abs(error) < 5 * draws.std(axis=(0, 1)) / np.sqrt(2000)).all()
