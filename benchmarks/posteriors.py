"""Real posteriors as PyMC models, with the data and reference draws of posteriordb.

`root` is a folder in the layout of <https://github.com/stan-dev/posteriordb>, such as a clone.
"""

import json
import zipfile
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt

POSTERIORS = {}


def _read(path):
    with zipfile.ZipFile(path) as archive:
        name = next(n for n in archive.namelist() if not n.startswith("__MACOSX"))
        return json.loads(archive.read(name))


def _data_file(name, root):
    return Path(root) / "posterior_database/data/data" / f"{name}.json.zip"


def available(root):
    """The posteriors whose data the folder has."""
    return [name for name in POSTERIORS if _data_file(name.split("-")[0], root).exists()]


def data(name, root):
    raw = _read(_data_file(name, root))
    return {key: np.asarray(value) for key, value in raw.items()}


def reference(name, root):
    """Reference draws by Stan's 1-based scalar names, or None where there are none."""
    path = Path(root) / "posterior_database/reference_posteriors/draws/draws" / f"{name}.json.zip"
    if not path.exists():
        return None
    chains = _read(path)
    return {key: np.array([chain[key] for chain in chains]) for key in chains[0]}


def build(name, root):
    with pm.Model() as model:
        POSTERIORS[name](data(name.split("-")[0], root))
    return model


def posterior(name):
    def register(define):
        POSTERIORS[name] = define
        return define

    return register


def regression(y, columns, sigma):
    """Gaussian regression with an intercept and flat priors on the coefficients."""
    design = np.column_stack([np.ones(len(y)), *columns]).astype(float)
    beta = pm.Flat("beta", shape=design.shape[1])
    pm.Normal("y", design @ beta, sigma, observed=y)


def squared_exponential(x, amplitude, length):
    return amplitude**2 * pt.exp(-0.5 * np.subtract.outer(x, x) ** 2 / length**2)


@posterior("eight_schools-eight_schools_noncentered")
def _eight_schools(d):
    z = pm.Normal("theta_trans", shape=int(d["J"]))
    mu = pm.Normal("mu", 0, 5)
    tau = pm.HalfCauchy("tau", 5)
    pm.Normal("y", pm.Deterministic("theta", mu + tau * z), d["sigma"], observed=d["y"])


@posterior("kidiq-kidscore_interaction")
def _kidiq(d):
    school, iq = d["mom_hs"], d["mom_iq"]
    regression(d["kid_score"], [school, iq, school * iq], pm.HalfCauchy("sigma", 2.5))


@posterior("earnings-logearn_interaction")
def _earnings(d):
    height, male = d["height"], d["male"]
    regression(np.log(d["earn"]), [height, male, height * male], pm.HalfFlat("sigma"))


@posterior("mesquite-logmesquite")
def _mesquite(d):
    sizes = ["diam1", "diam2", "canopy_height", "total_height", "density"]
    columns = [np.log(d[size]) for size in sizes] + [d["group"]]
    regression(np.log(d["weight"]), columns, pm.HalfFlat("sigma"))


@posterior("nes1996-nes")
def _nes(d):
    ages = [d["age_discrete"] == band for band in (2, 3, 4)]
    columns = [d["real_ideo"], d["race_adj"], *ages, d["educ1"], d["gender"], d["income"]]
    regression(d["partyid7"], columns, pm.HalfFlat("sigma"))


@posterior("arK-arK")
def _autoregression(d):
    order, y = int(d["K"]), d["y"]
    lags = np.column_stack([y[order - k : len(y) - k] for k in range(1, order + 1)])
    alpha = pm.Normal("alpha", 0, 10)
    beta = pm.Normal("beta", 0, 10, shape=order)
    pm.Normal("y", alpha + lags @ beta, pm.HalfCauchy("sigma", 2.5), observed=y[order:])


@posterior("diamonds-diamonds")
def _diamonds(d):
    centred = d["X"][:, 1:] - d["X"][:, 1:].mean(axis=0)
    b = pm.Normal("b", shape=centred.shape[1])
    intercept = pm.StudentT("Intercept", nu=3, mu=8, sigma=10)
    sigma = pm.HalfStudentT("sigma", nu=3, sigma=10)
    pm.Normal("y", intercept + centred @ b, sigma, observed=d["Y"])


@posterior("sblrc-blr")
def _linear_regression(d):
    beta = pm.Normal("beta", 0, 10, shape=int(d["D"]))
    pm.Normal("y", d["X"] @ beta, pm.HalfNormal("sigma", 10), observed=d["y"])


@posterior("gp_pois_regr-gp_regr")
def _gp_regression(d):
    rho = pm.Gamma("rho", 25, 4)
    alpha = pm.HalfNormal("alpha", 2)
    sigma = pm.HalfNormal("sigma", 1)
    size = int(d["N"])
    cov = squared_exponential(d["x"], alpha, rho) + sigma * np.eye(size)
    pm.MvNormal("y", np.zeros(size), cov=cov, observed=d["y"])


@posterior("low_dim_gauss_mix-low_dim_gauss_mix")
def _mixture(d):
    ordered = pm.distributions.transforms.ordered
    mu = pm.Normal("mu", 0, 2, shape=2, transform=ordered, initval=[-1.0, 1.0])
    sigma = pm.HalfNormal("sigma", 2, shape=2)
    theta = pm.Beta("theta", 5, 5)
    pm.NormalMixture("y", w=pt.stack([theta, 1 - theta]), mu=mu, sigma=sigma, observed=d["y"])


@posterior("wells_data-wells_dist100ars_model")
def _wells(d):
    alpha, beta = pm.Flat("alpha"), pm.Flat("beta", shape=2)
    design = np.column_stack([d["dist"] / 100, d["arsenic"]])
    pm.Bernoulli("y", logit_p=alpha + design @ beta, observed=d["switched"])


@posterior("radon_mn-radon_variable_intercept_noncentered")
def _radon(d):
    z = pm.Normal("alpha_raw", shape=int(d["J"]))
    beta, mu = pm.Normal("beta", 0, 10), pm.Normal("mu_alpha", 0, 10)
    sigma_alpha, sigma_y = pm.HalfNormal("sigma_alpha", 1), pm.HalfNormal("sigma_y", 1)
    mean = (mu + sigma_alpha * z)[d["county_idx"] - 1] + beta * d["floor_measure"]
    pm.Normal("y", mean, sigma_y, observed=d["log_radon"])


@posterior("irt_2pl-irt_2pl")
def _item_response(d):
    theta = pm.Normal("theta", 0, pm.HalfCauchy("sigma_theta", 2), shape=int(d["J"]))
    a = pm.LogNormal("a", 0, pm.HalfCauchy("sigma_a", 2), shape=int(d["I"]))
    b = pm.Normal("b", pm.Normal("mu_b", 0, 5), pm.HalfCauchy("sigma_b", 2), shape=int(d["I"]))
    pm.Bernoulli("y", logit_p=a[:, None] * (theta - b[:, None]), observed=d["y"])


@posterior("dugongs_data-dugongs_model")
def _dugongs(d):
    alpha, beta = pm.Normal("alpha", 0, 1000), pm.Normal("beta", 0, 1000)
    length = alpha - beta * pm.Uniform("lambda", 0.5, 1) ** d["x"]
    pm.Normal("y", length, tau=pm.Gamma("tau", 1e-4, 1e-4), observed=d["Y"])


@posterior("kilpisjarvi_mod-kilpisjarvi")
def _summer_temperatures(d):
    alpha = pm.Normal("alpha", d["pmualpha"], d["psalpha"])
    beta = pm.Normal("beta", d["pmubeta"], d["psbeta"])
    pm.Normal("y", alpha + beta * d["x"], pm.HalfFlat("sigma"), observed=d["y"])


@posterior("GLM_Poisson_Data-GLM_Poisson_model")
def _peregrines(d):
    trend = d["year"][:, None] ** [1, 2, 3] @ pm.Uniform("beta", -10, 10, shape=3)
    pm.Poisson("y", pt.exp(pm.Uniform("alpha", -20, 20) + trend), observed=d["C"])


@posterior("seeds_data-seeds_model")
def _seeds(d):
    design = np.column_stack([np.ones(len(d["n"])), d["x1"], d["x2"], d["x1"] * d["x2"]])
    plates = pm.Normal("b", 0, tau=pm.Gamma("tau", 1e-3, 1e-3), shape=len(design))
    odds = design @ pm.Normal("alpha", 0, 1000, shape=4) + plates
    pm.Binomial("y", d["N"], logit_p=odds, observed=d["n"])


@posterior("surgical_data-surgical_model")
def _hospitals(d):
    sigma = pt.sqrt(pm.InverseGamma("sigmasq", 1e-3, 1e-3))
    odds = pm.Normal("b", pm.Normal("mu", 0, 1000), sigma, shape=int(d["N"]))
    pm.Binomial("y", d["n"], logit_p=odds, observed=d["r"])


@posterior("rats_data-rats_model")
def _rats(d):
    def for_each_rat(name):
        mean, spread = pm.Normal(f"mu_{name}", 0, 100), pm.HalfFlat(f"sigma_{name}")
        return pm.Normal(name, mean, spread, shape=int(d["N"]))[d["rat"] - 1]

    weight = for_each_rat("alpha") + for_each_rat("beta") * (d["x"] - d["xbar"])
    pm.Normal("y", weight, pm.HalfFlat("sigma_y"), observed=d["y"])


@posterior("nes_logit_data-nes_logit_model")
def _votes(d):
    pm.Bernoulli("y", logit_p=pm.Flat("alpha") + pm.Flat("beta") * d["income"], observed=d["vote"])


@posterior("Rate_2_data-Rate_2_model")
def _two_rates(d):
    rates = pm.Beta("theta", 1, 1, shape=2)
    pm.Binomial("y", [d["n1"], d["n2"]], rates, observed=[d["k1"], d["k2"]])


def errors(idata, draws):
    """The worst error of a mean or variance against `draws`, in joint standard errors."""
    worst = 0.0
    for key, theirs in draws.items():
        name, _, index = key.partition("[")
        ours = idata["posterior"][name].values
        if index:
            ours = ours.reshape(*ours.shape[:2], -1)[..., int(index[:-1]) - 1]
        for power in (1, 2):
            pair = [(x - theirs.mean()) ** power for x in (ours, theirs)]
            noise = np.hypot(*(np.asarray(az.mcse(x)).item() for x in pair))
            error = abs(pair[0].mean() - pair[1].mean()) / noise
            worst = max(worst, error if np.isfinite(error) else np.inf)
    return worst


def smallest_ess(idata, model):
    """The smaller of bulk and tail ESS, at the model's worst free parameter."""
    names = [rv.name for rv in model.free_RVs]
    bulk = az.ess(idata, var_names=names, method="bulk")
    tail = az.ess(idata, var_names=names, method="tail", prob=(0.05, 0.95))
    return min(float(ess[name].min()) for ess in (bulk, tail) for name in names)
