"""Small fields as people write them. Those in `NORMAL` are Gaussian given their scales."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

SIZE = 36
TIMES = np.linspace(0, 4, SIZE)
DATA = np.sin(2 * TIMES) + np.random.default_rng(0).normal(0, 0.2, SIZE)
GROUPS = np.random.default_rng(1).integers(12, size=SIZE)
NEIGHBOURS = (abs(np.subtract.outer(range(SIZE), range(SIZE))) % 5 == 1).astype(int)


def _kernel(name="length"):
    return pm.gp.cov.Matern32(1, pm.LogNormal(name, 0, 0.5))


def _slopes(centred):
    root, *_ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
    if centred:
        effects = pm.MvNormal("b", pm.Normal("m", shape=2), chol=root, shape=(12, 2))
    else:
        effects = (root @ pm.Normal("z", shape=(2, 12))).T
    return effects[GROUPS, 0] + effects[GROUPS, 1] * TIMES


def _summed_to_zero():
    size = 100  # wide enough for its sum to be a correction of low rank
    field = pm.Flat("phi", shape=size)
    pm.Potential("neighbours", -0.5 * pt.sum(pt.diff(field) ** 2))
    pm.Potential("centred", pm.logp(pm.Normal.dist(0, 0.1), field.sum()))
    return pm.HalfNormal("s") * field[:SIZE] + pm.Normal("level")


def _hilbert_space():
    # PyMC evaluates the boundary here, and in a long process Numba has returned nonsense for it.
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        return pm.gp.HSGP(m=[20], c=1.5, cov_func=_kernel()).prior("f", X=TIMES[:, None])


def _kronecker():
    kernels, axis = [_kernel("across"), _kernel("down")], TIMES[::6, None]
    return pm.gp.LatentKron(cov_funcs=kernels).prior("f", Xs=[axis, axis])


NORMAL = {
    "GP": lambda: pm.gp.Latent(cov_func=_kernel()).prior("f", X=TIMES[:, None]),
    "centred GP": lambda: pm.gp.Latent(cov_func=_kernel()).prior(
        "f", X=TIMES[:, None], reparameterize=False
    ),
    "HSGP": _hilbert_space,
    "Kronecker GP": _kronecker,
    "walk": lambda: pm.GaussianRandomWalk(
        "f", sigma=pm.HalfNormal("s"), init_dist=pm.Normal.dist(), shape=SIZE
    ),
    "summed twice": lambda: pt.cumsum(pt.cumsum(pm.HalfNormal("s") * pm.Normal("z", shape=SIZE))),
    "AR": lambda: pm.AR(
        "f", pm.Normal("rho", 0, 0.3, shape=2), init_dist=pm.Normal.dist(shape=2), shape=SIZE
    ),
    "CAR": lambda: pm.CAR("f", np.zeros(SIZE), NEIGHBOURS, pm.Beta("a", 2, 2), pm.HalfNormal("t")),
    "ICAR": _summed_to_zero,
    "zero sum": lambda: pm.ZeroSumNormal("f", pm.HalfNormal("s"), shape=SIZE) + pm.Normal("m"),
    "correlated slopes": lambda: _slopes(centred=False),
    "centred slopes": lambda: _slopes(centred=True),
}


def observed(name):
    with pm.Model() as model:
        pm.Normal("y", NORMAL[name](), pm.HalfNormal("noise"), observed=DATA)
    return model


def walk_in_counts(size=600, outliers=False):
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(3 + np.sin(np.arange(size) / 30)))
    with pm.Model() as model:
        step = pm.HalfNormal("step", 0.01)
        level = pm.Normal("first", 3, 1) + pt.cumsum(pt.cumsum(step * pm.Normal("z", shape=size)))
        if outliers:
            level += 0.3 * pm.Bernoulli("is_high", 0.1, shape=size)
        pm.Poisson("y", pt.exp(level), observed=pm.Data("counts", counts))
    return model
