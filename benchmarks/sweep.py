"""Every distribution that PyMC exports, as a free variable with no data, against `pm.draw`.

python -m benchmarks.sweep
"""

import argparse
from collections import Counter

import arviz as az
import numpy as np
import pymc as pm
import pytensor
from pymc.distributions.shape_utils import change_dist_size

from benchmarks import capped, samplers

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
WRONG = 4.5  # standard errors: the sweep makes some 2,000 comparisons
REFERENCE_DRAWS, ELEMENTS = 20_000, 4

SNUG = np.array([[1.0, 0.3], [0.3, 2.0]])
STRETCHED = np.array([[1e-6, 0.999], [0.999, 1e6]])
RING = np.roll(np.eye(4), 1, 0) + np.roll(np.eye(4), -1, 0)
KNOTS = np.linspace(0, 4, 9)
normal = pm.Normal.dist


def _start(size=()):
    return (
        normal(0, 1, shape=size) if size == () else pm.MvNormal.dist(np.zeros(size), np.eye(size))
    )


# Ordinary and then awkward keywords; a function where they hold unnamed distributions.
CASES = {
    "AR": (
        lambda: dict(rho=[0.5], sigma=1, init_dist=_start(), steps=5),
        lambda: dict(rho=[0.99], sigma=1e-3, init_dist=normal(0, 100), steps=30),
    ),
    "AsymmetricLaplace": (dict(kappa=2, mu=0, b=1), dict(kappa=0.1, mu=1e3, b=1e3)),
    "Bernoulli": (dict(p=0.3), dict(p=[0.02, 0.98, 1.0])),
    "Beta": (dict(alpha=2, beta=5), dict(alpha=0.2, beta=0.3), dict(alpha=0.05, beta=1e4)),
    "BetaBinomial": (dict(n=10, alpha=2, beta=3), dict(n=500, alpha=0.3, beta=0.3)),
    "Binomial": (dict(n=10, p=0.3), dict(n=10**6, p=0.999)),
    "CAR": (
        dict(mu=np.zeros(4), W=RING, alpha=0.5, tau=1.0),
        dict(mu=np.full(4, 100.0), W=RING, alpha=0.999, tau=1e4),
    ),
    "Categorical": (dict(p=[0.2, 0.5, 0.3]), dict(p=np.tile([0.01, 0.0], 100))),
    "Cauchy": (dict(alpha=0, beta=1), dict(alpha=1e4, beta=1e-3)),
    "Censored": (
        lambda: dict(dist=pm.Poisson.dist(3), lower=1, upper=5),
        lambda: dict(dist=normal(), lower=-1, upper=1),
    ),
    "ChiSquared": (dict(nu=4), dict(nu=0.1)),
    "CustomDist": (
        dict(dist=lambda size: pm.math.exp(normal(size=size))),
        dict(dist=lambda size: pm.Poisson.dist(2, size=size) - 5, dtype="int64"),
    ),
    "DiracDelta": (dict(c=3), dict(c=2.5)),
    "Dirichlet": (dict(a=[2.0, 3, 4]), dict(a=[0.3, 0.5, 50])),
    "DirichletMultinomial": (dict(n=5, a=[1.0, 2, 3]),),
    "DiscreteUniform": (dict(lower=-2, upper=7), dict(lower=-(10**6), upper=10**9)),
    "DiscreteWeibull": (dict(q=0.8, beta=1.2), dict(q=0.99, beta=0.7)),
    "EulerMaruyama": tuple(
        lambda dt=dt: dict(
            dt=dt, sde_fn=lambda x, k: (-k * x, 1.0), sde_pars=(0.5,), init_dist=_start(), steps=5
        )
        for dt in (0.1, 1e-5)
    ),
    "ExGaussian": (dict(mu=0, sigma=1, nu=2), dict(mu=100, sigma=0.1, nu=10)),
    "Exponential": (dict(lam=1), dict(lam=1e-6)),
    "GARCH11": (
        dict(omega=1.0, alpha_1=0.2, beta_1=0.3, initial_vol=1.0, steps=4),
        dict(omega=1e-6, alpha_1=0.3, beta_1=0.69, initial_vol=1e-2, steps=4),
    ),
    "Gamma": (dict(alpha=3, beta=2), dict(alpha=0.05, beta=0.05), dict(alpha=1e6, beta=1e-3)),
    "GaussianRandomWalk": (
        lambda: dict(sigma=1, init_dist=_start(), steps=5),
        lambda: dict(mu=10, sigma=1e-3, init_dist=normal(0, 100), steps=50),
    ),
    "Geometric": (dict(p=0.3), dict(p=1e-4)),
    "Gumbel": (dict(mu=0, beta=1), dict(mu=-1e4, beta=1e-2)),
    "HalfCauchy": (dict(beta=1), dict(beta=1e6)),
    "HalfNormal": (dict(sigma=1), dict(sigma=1e-6)),
    "HalfStudentT": (dict(nu=4, sigma=1), dict(nu=0.5, sigma=1e3)),
    "HurdleGamma": (dict(psi=0.6, alpha=3, beta=1),),
    "HurdleLogNormal": (dict(psi=0.6, mu=0, sigma=1),),
    "HurdleNegativeBinomial": (dict(psi=0.6, mu=4, alpha=2), dict(psi=0.9, mu=200, alpha=0.5)),
    "HurdlePoisson": (dict(psi=0.6, mu=3), dict(psi=0.5, mu=60)),
    "HyperGeometric": (dict(N=20, k=8, n=6), dict(N=10**5, k=9 * 10**4, n=2 * 10**4)),
    "Interpolated": (
        dict(x_points=KNOTS, pdf_points=np.exp(-KNOTS)),
        dict(x_points=1e3 + KNOTS / 1e3, pdf_points=np.array([0, 5, 1, 1, 1, 1, 3, 1, 0.0])),
    ),
    "InverseGamma": (dict(alpha=3, beta=2), dict(alpha=0.1, beta=0.1)),
    "KroneckerNormal": (
        dict(mu=np.zeros(4), covs=[SNUG, SNUG]),
        dict(mu=np.zeros(4), covs=[SNUG, np.array([[1e-2, 0.99], [0.99, 1e2]])]),
    ),
    "Kumaraswamy": (dict(a=2, b=3), dict(a=0.2, b=0.5)),
    "LKJCholeskyCov": tuple(
        lambda n=n, eta=eta, rate=rate: dict(
            n=n, eta=eta, sd_dist=pm.Exponential.dist(rate), compute_corr=False
        )
        for n, eta, rate in ((2, 2.0, 1.0), (3, 1.0, 1e3))
    ),
    "LKJCorr": (dict(n=3, eta=2.0), dict(n=4, eta=50.0)),
    "Laplace": (dict(mu=0, b=1), dict(mu=1e3, b=1e-4), dict(mu=0, b=1e5, shape=5)),
    "LogNormal": (dict(mu=0, sigma=1), dict(mu=-50, sigma=20)),
    "Logistic": (dict(mu=0, s=1), dict(mu=1e5, s=1e-2)),
    "LogitNormal": (dict(mu=0, sigma=1), dict(mu=-5, sigma=5)),
    "MatrixNormal": (
        dict(mu=np.zeros((2, 2)), rowcov=SNUG, colcov=SNUG),
        dict(mu=np.zeros((2, 2)), rowcov=SNUG, colcov=STRETCHED),
    ),
    "Mixture": (
        lambda: dict(w=[0.4, 0.6], comp_dists=[normal(-1), pm.Laplace.dist(1, 1)]),
        lambda: dict(w=[0.5, 0.5], comp_dists=[pm.Poisson.dist(2), pm.Poisson.dist(60)]),
    ),
    "Moyal": (dict(mu=0, sigma=1), dict(mu=1e3, sigma=1e-3)),
    "Multinomial": (dict(n=5, p=[0.2, 0.3, 0.5]),),
    "MvGaussianRandomWalk": tuple(
        lambda cov=cov: dict(mu=np.zeros(2), cov=cov, init_dist=_start(2), steps=4)
        for cov in (SNUG, STRETCHED)
    ),
    "MvNormal": (dict(mu=np.zeros(2), cov=SNUG), dict(mu=[1e3, -1e3], cov=STRETCHED)),
    "MvStudentT": (dict(nu=6, mu=np.zeros(2), scale=SNUG), dict(nu=2, mu=[5, 5], scale=STRETCHED)),
    "MvStudentTRandomWalk": tuple(
        lambda nu=nu, scale=scale: dict(
            nu=nu, mu=np.zeros(2), scale=scale, init_dist=_start(2), steps=3
        )
        for nu, scale in ((8, SNUG), (4, 1e-4 * SNUG))
    ),
    "NegativeBinomial": (dict(mu=4, alpha=2), dict(mu=1e4, alpha=0.5)),
    "Normal": (dict(mu=0, sigma=1), dict(mu=[1e6, 0], sigma=[1e-6, 1e6])),
    "NormalMixture": (
        dict(w=[0.3, 0.7], mu=[-1, 1], sigma=1),
        dict(w=[0.5, 0.5], mu=[0, 0], sigma=[0.1, 3]),
    ),
    "OrderedLogistic": (dict(eta=0, cutpoints=[-1, 1]), dict(eta=3, cutpoints=[-20, 2, 2.1])),
    "OrderedMultinomial": (dict(eta=0, cutpoints=[-1, 1], n=5),),
    "OrderedProbit": (dict(eta=0, cutpoints=[-1, 1]), dict(eta=3, cutpoints=[-20, 2, 2.1])),
    "Pareto": (dict(alpha=3, m=1), dict(alpha=0.3, m=1e4)),
    "Poisson": (dict(mu=4), dict(mu=1e7), dict(mu=0.05)),
    "RandomWalk": (
        lambda: dict(innovation_dist=normal(), init_dist=_start(), steps=4),
        lambda: dict(innovation_dist=pm.Laplace.dist(0, 1e-2), init_dist=_start(), steps=8),
    ),
    "Rice": (dict(nu=2, sigma=1), dict(nu=0.01, sigma=100)),
    "SkewNormal": (dict(mu=0, sigma=1, alpha=2), dict(mu=100, sigma=1e-2, alpha=30)),
    "SkewStudentT": (dict(a=3, b=4, mu=0, sigma=1), dict(a=1, b=10, mu=0, sigma=1e3)),
    "StickBreakingWeights": (dict(alpha=2.0, K=3), dict(alpha=0.5, K=4)),
    "StudentT": (dict(nu=5, mu=0, sigma=1), dict(nu=1.5, mu=-1e3, sigma=1e3)),
    "Triangular": (dict(lower=0, c=0.3, upper=1), dict(lower=1e3, c=1e3, upper=1e3 + 1e-3)),
    "Truncated": (
        lambda: dict(dist=pm.Gamma.dist(2, 1), lower=1, upper=4),
        lambda: dict(dist=pm.Poisson.dist(3), lower=6),
    ),
    "TruncatedNormal": (dict(mu=0, sigma=1, lower=-1, upper=2), dict(mu=0, sigma=1, lower=5)),
    "Uniform": (dict(lower=0, upper=1), dict(lower=-1e6, upper=1e-6)),
    "VonMises": (dict(mu=0, kappa=2), dict(mu=3.1, kappa=50), dict(mu=1, kappa=0.01)),
    "Wald": (dict(mu=1, lam=2), dict(mu=100, lam=0.1)),
    "Weibull": (dict(alpha=2, beta=1), dict(alpha=0.1, beta=1e3), dict(alpha=200, beta=1)),
    "Wishart": (dict(nu=5, V=SNUG), dict(nu=2.5, V=1e4 * SNUG)),
    "ZeroInflatedBinomial": (dict(psi=0.6, n=10, p=0.4), dict(psi=0.5, n=200, p=0.9)),
    "ZeroInflatedNegativeBinomial": (dict(psi=0.6, mu=4, alpha=2), dict(psi=0.5, mu=100, alpha=20)),
    "ZeroInflatedPoisson": (dict(psi=0.6, mu=3), dict(psi=0.5, mu=60)),
    "ZeroSumNormal": (dict(sigma=1, shape=3), dict(sigma=1e-5, shape=(3, 4), n_zerosum_axes=2)),
}
LEFT_OUT = {
    **dict.fromkeys(("Continuous", "Discrete", "Distribution", "SymbolicRandomVariable"), "a base"),
    **dict.fromkeys(("Flat", "HalfFlat", "ICAR"), "PyMC cannot draw from it"),
    "DensityDist": "another name for CustomDist",
    "Lognormal": "another name for LogNormal",
    "PolyaGamma": "it needs the polyagamma package",
    "Simulator": "it is only for observed data, and is refused there",
    "WishartBartlett": "it is built from ChiSquared and Normal, or from Wishart",
}
NAMES = [f"{name} {number}" for name, cases in CASES.items() for number in range(len(cases))]


def build(name):
    distribution, number = name.split()
    keywords = CASES[distribution][int(number)]
    with pm.Model() as model:
        getattr(pm, distribution)("x", **(keywords() if callable(keywords) else keywords))
    return model


def worst_error(draws, reference):
    """Of the share of draws up to each quantile of the reference, in standard errors."""
    draws = draws.reshape(*draws.shape[:2], -1)
    reference, worst = reference.reshape(len(reference), -1), 0.0
    for i in np.unique(np.linspace(0, draws.shape[2] - 1, ELEMENTS).astype(int)):
        if np.ptp(reference[:, i]) < 1e-12 * abs(reference[0, i]):  # constant, but for rounding
            worst = max(worst, 0.0 if np.allclose(draws[..., i], reference[0, i]) else np.inf)
            continue
        for cut in np.quantile(reference[:, i], LEVELS, method="lower"):
            below, share = (draws[..., i] <= cut).astype(float), np.mean(reference[:, i] <= cut)
            ess = np.asarray(az.ess(below, method="mean")).item() if np.ptp(below) else below.size
            variance = max(share * (1 - share), 1 / len(reference)) * (1 / ess + 1 / len(reference))
            worst = max(worst, abs(below.mean() - share) / np.sqrt(variance))
    return float(worst)


def reference_draws(name, model, seed):
    if name.startswith("CAR "):  # PyMC's generator gives it the square of its covariance
        case = CASES["CAR"][int(name.split()[1])]
        precision = case["tau"] * (np.diag(RING.sum(axis=0)) - case["alpha"] * RING)
        rng = np.random.default_rng(seed)
        return rng.multivariate_normal(case["mu"], np.linalg.inv(precision), REFERENCE_DRAWS)
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        many = change_dist_size(model["x"], REFERENCE_DRAWS, expand=True)
        return pm.draw(many, random_seed=seed)


def trial(name, seed=1):
    model = build(name)
    idata, record = capped.attempt(model, seed)
    if idata is None:
        return record
    reference = reference_draws(name, model, seed)
    return record | {"error": round(worst_error(idata["posterior"]["x"].values, reference), 1)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="*", default=[""], help="cases that begin with these")
    parser.add_argument("--seed", type=int, default=1)
    capped.add_options(parser, cap=60)
    options = parser.parse_args()
    names = [name for name in NAMES if name.startswith(tuple(options.only))]
    records = capped.run_all(lambda name: trial(name, options.seed), names, options)
    for record in records:
        if record.get("error", 0) > WRONG:
            record["outcome"] += ", wrong"
    columns = ("name", "outcome", "error", "gradients", "cpu")
    rows = [[r.get(column, "") for column in columns] for r in records if r["outcome"] != "passed"]
    print(samplers.table(["Case", "Outcome", "Worst error", "Gradients", "CPU seconds"], rows))
    print(f"\n{len(records)} cases: {dict(Counter(record['outcome'] for record in records))}")


if __name__ == "__main__":
    main()
