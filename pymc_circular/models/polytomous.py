"""Section 5 of Radford M. Neal, "Circularly-Coupled Markov Chain Sampling": data, model, steps."""

from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm
from scipy.special import softmax

from pymc_circular.models._data import read_cases
from pymc_circular.tuning.steps import (
    CoupledLangevin,
    InverseCDFGibbs,
    RandomGridMetropolis,
    RefreshMomentum,
    Repeat,
)

_TRUE_INTERCEPT = np.array([-2.0, 0.0, 1.0])
_TRUE_BETA = np.array([[3.0, 1.0, 0.0], [0.0, -2.0, 2.0], [0.0, 0.0, 0.0], [0.0, 0.0, 0.0]])

_VARIABLES = ("intercept", "beta", "tau", "tau_star")


def simulate_polytomous(
    n: int = 150, random_seed: int | np.random.Generator | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Simulate a three-class data set by the recipe in Neal's section 5.

    The four predictors are normal with mean 0, variance 2 and correlation 1/2. The intercepts are
    (-2, 0, 1), the first predictor's coefficients (3, 1, 0) and the second's (0, -2, 2). The last
    two predictors have no effect.

    Parameters
    ----------
    n : int, default 150
        The number of cases.
    random_seed : int or numpy.random.Generator, optional
        Makes the data reproducible.

    Returns
    -------
    X : ndarray of shape (n, 4)
        The predictors.
    y : ndarray of shape (n,)
        The classes, numbered 0, 1 and 2.

    References
    ----------
    Radford M. Neal, "Circularly-Coupled Markov Chain Sampling".
    """
    if isinstance(n, bool) or not isinstance(n, Integral) or n < 1:
        raise ValueError(f"n must be a positive integer, not {n!r}.")
    rng = np.random.default_rng(random_seed)
    # A term of each predictor's own plus one that they share: variance 2, covariance 1.
    X = rng.standard_normal((n, len(_TRUE_BETA))) + rng.standard_normal((n, 1))
    chances = softmax(_TRUE_INTERCEPT + X @ _TRUE_BETA, axis=1)
    y = (rng.random((n, 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)
    return X, y


def polytomous_logistic(X: Any, y: Any) -> pm.Model:
    """Build the hierarchical polytomous (multinomial) logistic regression of Neal's section 5.

    For predictor j and class k, with each exponential given by its rate:

    ```text
    tau_star     ~ Exponential(1)
    tau[j]       ~ Exponential(tau_star)
    beta[j, k]   ~ Normal(0, variance 1 / tau[j])
    intercept[k] ~ Normal(0, 1)
    y[i]         ~ Categorical(softmax(intercept + X[i] @ beta))
    ```

    No class is a baseline, so the data inform only differences between the classes' coefficients.

    Parameters
    ----------
    X : array, list or DataFrame of shape (cases, predictors)
        Numbers or booleans, without a column of ones. One predictor may be given as a vector. The
        values are used as they are; the priors suit predictors centred near 0 with a scale near 1.
    y : array, list, Series or Categorical of shape (cases,)
        The class of each case, as numbers or text. The classes are the distinct labels, sorted. For
        a Categorical they are its categories, in order, including any without cases.

    Returns
    -------
    pymc.Model
        With dims ``case``, ``predictor`` (X's column names) and ``category`` (y's labels). The data
        container ``X`` holds the predictors, and the observed ``y`` each case's position in
        ``category``.

    Raises
    ------
    ValueError
        Naming the column or row, for a missing or infinite value, a predictor that is not a number,
        repeated column names, unequal lengths, pandas indexes that differ, a single class, or
        labels that differ only in case or spacing (unless they are a Categorical's).

    References
    ----------
    Radford M. Neal, "Circularly-Coupled Markov Chain Sampling".
    """
    cases = read_cases(X, y)
    coords = {
        "case": range(len(cases.codes)),
        "predictor": cases.predictor_names,
        "category": cases.class_names,
    }
    # model=None keeps the variables out of any model whose `with` block the caller is in.
    with pm.Model(coords=coords, model=None) as model:
        predictors = pm.Data("X", cases.predictors, dims=("case", "predictor"))
        tau_star = pm.Exponential("tau_star", lam=1.0)
        tau = pm.Exponential("tau", lam=tau_star, dims="predictor")
        intercept = pm.Normal("intercept", 0.0, 1.0, dims="category")
        beta = pm.Normal("beta", 0.0, tau[:, None] ** -0.5, dims=("predictor", "category"))
        logits = intercept + predictors @ beta
        pm.Categorical("y", logit_p=logits, observed=cases.codes, dims="case")
    return model


def polytomous_schedule(model: pm.Model) -> list[Any]:
    """Return the updates that make one iteration in Neal's section 5.

    The step sizes are the paper's, which suit data like those of `simulate_polytomous`. For other
    data, leave `step` out of `sample_circular` and let it tune its own.

    Parameters
    ----------
    model : pymc.Model
        A model made by `polytomous_logistic`.

    Returns
    -------
    list of step methods
        For the `step` argument of `sample_circular`.

    References
    ----------
    Radford M. Neal, "Circularly-Coupled Markov Chain Sampling".
    """
    if not isinstance(model, pm.Model) or any(name not in model.named_vars for name in _VARIABLES):
        raise ValueError(
            f"Expected a model from polytomous_logistic, with variables {', '.join(_VARIABLES)}."
        )
    intercept, beta, tau, tau_star = (model[name] for name in _VARIABLES)
    coefficients = [intercept, beta]

    def update_tau_star() -> Any:
        return RandomGridMetropolis([tau_star], w=0.1, model=model)

    def update_tau() -> Any:
        # An exponential prior on a normal precision is conjugate.
        shape = 1 + len(model.coords["category"]) / 2
        rate = tau_star + (beta**2).sum(axis=1) / 2
        return InverseCDFGibbs([tau], conditional=pm.Gamma.dist(shape, rate), model=model)

    langevin = CoupledLangevin(coefficients, step_size=0.05, persistence=0.97, model=model)
    return [
        # These draw coupled chains close together ...
        Repeat(10, [Repeat(10, [langevin]), Repeat(25, [update_tau_star()]), update_tau()]),
        # ... and these can then make them equal, one part of the state after another.
        RandomGridMetropolis(coefficients, w=0.01, mode="joint", model=model),
        update_tau_star(),
        update_tau(),
        RefreshMomentum(coefficients, model=model),
    ]
