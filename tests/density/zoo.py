"""Models that pack many of PyMC's features each, because compiling dominates a test's time."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
from scipy import sparse


def transforms():
    """Transforms that change shape or depend on other variables."""
    with pm.Model() as model:
        pm.Dirichlet("shares", [2.0, 3.0, 5.0])
        pm.ZeroSumNormal("contrasts", shape=(2, 3), n_zerosum_axes=2)
        pm.LKJCholeskyCov("factor", n=2, eta=3.0, sd_dist=pm.Gamma.dist(4.0, 2.0))
        pm.Normal("ranked", shape=2, transform=pm.distributions.transforms.ordered, initval=[0, 1])
        bound = pm.Gamma("bound", 6.0, 2.0)
        pm.Uniform("below", 0, bound)
    return model


def data_layouts():
    """Data in every memory order, large enough to be passed by address."""
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(24, 6))
    with pm.Model() as model:
        beta = pm.Normal("beta", shape=3)
        fortran = pm.Data("fortran", np.asfortranarray(matrix[:, :3]))
        strided = pytensor.shared(matrix[::-1, ::2], borrow=True)
        cube = pytensor.shared(rng.normal(size=(3, 2, 24)).transpose(2, 0, 1), borrow=True)
        groups = pm.Data("groups", rng.integers(3, size=24).astype("int32"))
        mask = pytensor.shared(rng.random(24) < 0.5)
        csr = pytensor.sparse.as_sparse_variable(sparse.csr_matrix(matrix[:, 3:].clip(0)))
        mean = fortran @ beta + strided @ beta**2 + cube[..., 1] @ beta + beta[groups] * mask
        mean += pytensor.sparse.structured_dot(csr, beta[:, None])[:, 0]
        pm.Normal("y", mean, pytensor.shared(2.0), observed=pm.Data("seen", matrix[:, 0]))
    return model


def scan():
    """Linear in `drift`, whose coefficient at time t is 2 - 0.5**t."""
    with pm.Model() as model:
        drift = pm.Normal("drift")
        path = pytensor.scan(
            lambda last, drift: 0.5 * last + drift,
            outputs_info=pt.zeros(()),
            non_sequences=drift,
            n_steps=12,
            return_updates=False,
        )
        pm.Normal("y", pm.Deterministic("path", path), observed=np.arange(12.0))
    return model


def one_scalar():
    """The smallest model, in which every output is 0-d."""
    with pm.Model() as model:
        pm.Normal("x", 1.0, 2.0)
    return model
