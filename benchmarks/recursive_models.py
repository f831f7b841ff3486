"""Models that are written with `scan`, by hand or by a library.

A name with a hyphen is a posteriordb posterior, on its data. The others simulate theirs.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy.signal import lfilter

from benchmarks import posteriors

RECURSIVE, LIBRARY = {}, {}


def build(name, root):
    given = posteriors.data(name.split("-")[0], root) if "-" in name else np.random.default_rng(0)
    with pm.Model() as model:
        (RECURSIVE | LIBRARY)[name](given)
    return model


def _member(name, family):
    return lambda define: family.setdefault(name, define)


def scan(*arguments, **options):
    return pytensor.scan(*arguments, **options, return_updates=False)


@_member("arma-arma11", RECURSIVE)
def _arma(d):
    y, mu = d["y"], pm.Normal("mu", 0, 10)
    phi, theta = pm.Normal("phi", 0, 2), pm.Normal("theta", 0, 2)
    first = y[0] - mu - phi * mu
    rest = scan(lambda gap, last, b: gap - b * last, y[1:] - mu - phi * y[:-1], [first], [theta])
    errors = pt.concatenate([first[None], rest])
    pm.Potential("y", pm.logp(pm.Normal.dist(0, pm.HalfCauchy("sigma", 2.5)), errors).sum())


def forward(emissions, transitions):
    """The log likelihood of a hidden Markov model, from each time's log density in each state."""

    def step(now, last, log_p):
        return now + pt.logsumexp(last[:, None] + log_p, axis=0)

    return pt.logsumexp(scan(step, emissions[1:], [emissions[0]], [pt.log(transitions)])[-1])


@_member("hmm_example-hmm_example", RECURSIVE)
def _hidden_markov(d):
    rows = pt.stack([pm.Dirichlet(name, np.ones(2)) for name in ("theta1", "theta2")])
    ordered = pm.distributions.transforms.ordered
    mu = pm.Normal("mu", [3, 10], 1, transform=ordered, initval=[3.0, 10.0])
    pm.Potential("y", forward(pm.logp(pm.Normal.dist(mu, 1), d["y"][:, None]), rows))


def runge_kutta(rate, start, parameters, steps, h):
    def step(z, p):
        a = rate(z, p)
        b = rate(z + h / 2 * a, p)
        c = rate(z + h / 2 * b, p)
        return z + h / 6 * (a + 2 * b + 2 * c + rate(z + h * c, p))

    return scan(step, outputs_info=[start], non_sequences=[parameters], n_steps=steps)


@_member("hudson_lynx_hare-lotka_volterra", RECURSIVE)
def _lotka_volterra(d):
    theta = pm.TruncatedNormal(
        "theta", [1, 0.05, 1, 0.05], [0.5, 0.05, 0.5, 0.05], lower=0, shape=4
    )
    start, sigma = (
        pm.LogNormal("z_init", np.log(10), 1, shape=2),
        pm.LogNormal("sigma", -1, 1, shape=2),
    )

    def rate(z, p):
        return pt.stack([(p[0] - p[1] * z[1]) * z[0], (p[3] * z[0] - p[2]) * z[1]])

    path = pt.concatenate([start[None], runge_kutta(rate, start, theta, 100, 0.2)[4::5]])
    pm.LogNormal("y", pt.log(path), sigma, observed=np.vstack([d["y_init"], d["y"]]))


@_member("kalman_filter", RECURSIVE)
def kalman_filter(rng, steps=300):
    y = np.cumsum(np.cumsum(rng.normal(0, 0.05, steps)) + rng.normal(0, 0.3, steps)) + rng.normal(
        0, 1, steps
    )
    move = pt.as_tensor([[1.0, 1.0], [0.0, 1.0]])

    def step(seen, mean, cov, variances):
        gap, spread = seen - mean[0], cov[0, 0] + variances[2]
        gain = cov[:, 0] / spread
        cov = move @ (cov - pt.outer(gain, gain) * spread) @ move.T + pt.diag(variances[:2])
        return move @ (mean + gain * gap), cov, -0.5 * (pt.log(spread) + gap**2 / spread)

    variances = pm.HalfNormal("scale", [1, 0.2, 2]) ** 2
    first = [pt.zeros(2), 100 * pt.eye(2), None]
    pm.Potential("y", scan(step, pt.as_tensor(y), first, [variances])[2].sum())


@_member("epidemic_renewal", RECURSIVE)
def _epidemic_renewal(rng):
    weights, cases = np.array([0.05, 0.1, 0.2, 0.3, 0.25, 0.1]), [20.0] * 6
    for t in range(98):
        cases.append((1.05 + 0.35 * np.cos(t / 15)) * weights @ cases[-6:])
    weekly = pm.GaussianRandomWalk(
        "log_r", sigma=pm.HalfNormal("step", 0.2), init_dist=pm.Normal.dist(0, 0.5), shape=14
    )

    def step(r, recent):
        return pt.concatenate([recent[1:], (r * recent @ weights)[None]])

    infections = scan(
        step, pt.exp(weekly)[np.arange(98) // 7], [pm.LogNormal("seed", 3, 1) * pt.ones(6)]
    )[:, -1]
    counts = rng.negative_binomial(30, 30 / (30 + np.array(cases[6:])))
    pm.NegativeBinomial("y", mu=infections, alpha=pm.Gamma("dispersion", 2, 0.05), observed=counts)


@_member("garch", LIBRARY)
def _garch(rng):
    returns, variance = [0.0], 1.0
    for _ in range(500):
        variance = 0.1 + 0.2 * returns[-1] ** 2 + 0.7 * variance
        returns.append(np.sqrt(variance) * rng.normal())
    shares = pm.Dirichlet("shares", np.full(3, 2.0))
    pm.GARCH11("y", pm.HalfNormal("omega"), shares[0], shares[1], 1.0, observed=returns[1:])


@_member("euler_maruyama", LIBRARY)
def _euler_maruyama(rng):
    path = lfilter([1], [1, -0.92], rng.normal(0, 0.16, 500))
    parameters = pm.Normal("pull", 0, 2), pm.HalfNormal("noise")
    rates, first = (lambda x, pull, noise: (-pull * x, noise)), pm.Normal.dist()
    pm.EulerMaruyama("y", 0.1, rates, parameters, init_dist=first, observed=path)


def _observe(space, y):
    index = pd.date_range("2000", periods=len(y), freq="MS")
    space.build_statespace_graph(pd.DataFrame({space.observed_states[0]: y}, index))


def _structural(parts, y):
    """Each scale has a half-normal prior, and each initial state a normal one."""
    space = parts.build(verbose=False)
    for name, info in space.param_info.items():
        if name == "P0":
            pm.Deterministic(name, 10 * pt.eye(space.k_states))
        else:
            prior = pm.HalfNormal if name.startswith("sigma") else pm.Normal
            prior(name, sigma=1, shape=info["shape"])
    _observe(space, y)


@_member("extras_local_level", LIBRARY)
def _local_level(rng):
    from pymc_extras.statespace import structural as st

    y = np.cumsum(rng.normal(0, 0.5, 100)) + rng.normal(size=100)
    _structural(st.LevelTrend(order=1, innovations_order=1) + st.MeasurementError("noise"), y)


@_member("extras_trend_and_season", LIBRARY)
def _trend_and_season(rng):
    from pymc_extras.statespace import structural as st

    y = np.cumsum(rng.normal(0.1, 0.4, 100)) + np.tile([1, 0, -2, 1], 25) + rng.normal(size=100)
    season = st.TimeSeasonality(season_length=4, name="season", innovations=False)
    _structural(st.LevelTrend(2, innovations_order=1) + season + st.MeasurementError("noise"), y)


@_member("extras_sarimax", LIBRARY)
def _sarimax(rng):
    from pymc_extras.statespace import BayesianSARIMAX

    pm.Uniform("ar_params", -1, 1, shape=1)
    pm.Uniform("ma_params", -1, 1, shape=1)
    pm.HalfNormal("sigma_state", 2)
    y = lfilter([1, 0.4], [1, -0.6], rng.normal(size=100))
    _observe(BayesianSARIMAX(order=(1, 0, 1), verbose=False), y)
