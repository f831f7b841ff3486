"""The invariance test that every update must pass, and the target that it is run on.

Chains begin at exact draws, so under a correct update every later state is an exact draw too.
The Rosenblatt transform turns such a state into independent uniforms, whose Legendre polynomials
and their products have mean zero. Each chain gives one time average of each; the chains are
independent, so the standard errors need no estimate of autocorrelation.
"""

import functools
import os
from typing import NamedTuple

import numpy as np
import pymc as pm
from numpy.polynomial import legendre
from scipy import special, stats

from pymc_circular.chains.engine.engine import Engine
from pymc_circular.chains.engine.maps import IDENTITY
from pymc_circular.chains.engine.metric import Metric
from pymc_circular.chains.engine.mixture import Mixture
from pymc_circular.chains.engine.runs import Keep, Key
from pymc_circular.chains.engine.schedule import Schedule
from pymc_circular.chains.engine.transition import Transition
from pymc_circular.graph.density.layout import coordinates_of
from pymc_circular.graph.density.target import Target
from pymc_circular.graph.latent.assembly import Sites
from pymc_circular.graph.latent.field import LatentField
from pymc_circular.graph.latent.map import FieldMap
from pymc_circular.graph.summing.choice import summation_of
from pymc_circular.tuning.steps.context import Context

# The largest of some 750 z-scores exceeds this by chance about once in 100,000 runs.
LIMIT = 6.0
# After a change to a kernel, set this to 10 or more for a sharper test.
EFFORT = int(os.environ.get("INVARIANCE_EFFORT", 1))
LABEL_CHANCES = [0.2, 0.5, 0.3]
SMOOTH = ("tau", "b", "t", "p", "pair")
FIELD = ("b", "t", "pair")
PERSISTENT = ("tau_log__", "b", "pair")


def awkward_model():
    """A funnel, heavy tails, a wall, transforms, and discrete variables that interact."""
    with pm.Model() as model:
        tau = pm.Gamma("tau", 3, 3)
        b = pm.Normal("b", 0, tau**-0.5, shape=2)
        label = pm.Categorical("label", LABEL_CHANCES, shape=2)
        pm.StudentT("t", nu=5, mu=b[0] + label[0], sigma=1)
        p = pm.Beta("p", 2, 3)
        count = pm.Poisson("count", 5)
        pm.Binomial("hits", count, p)
        pair = pm.Normal("pair", 0, 0.6, shape=2)
        pm.Potential("correlation", 0.8 / 0.36 * pair[0] * pair[1])
        spin = pm.Bernoulli("spin", 0.5, shape=2)
        pm.Potential("agreement", np.log(4) * pm.math.eq(spin[0], spin[1]))
        pm.Exponential("wall", 1, default_transform=None)
    return model


_labels = stats.rv_discrete(values=(range(3), LABEL_CHANCES))
# Each coordinate's law given those before it, written without PyMC.
LAWS = {
    "tau": lambda x: stats.gamma(3, scale=1 / 3),
    "b0": lambda x: stats.norm(0, x["tau"] ** -0.5),
    "b1": lambda x: stats.norm(0, x["tau"] ** -0.5),
    "label0": lambda x: _labels(),
    "label1": lambda x: _labels(),
    "t": lambda x: stats.t(5, x["b0"] + x["label0"]),
    "p": lambda x: stats.beta(2, 3),
    "count": lambda x: stats.poisson(5),
    "hits": lambda x: stats.binom(x["count"], x["p"]),
    "pair0": lambda x: stats.norm(0, 1),
    "pair1": lambda x: stats.norm(0.8 * x["pair0"], 0.6),
    "spin0": lambda x: stats.bernoulli(0.5),
    "spin1": lambda x: stats.bernoulli(0.2 + 0.6 * x["spin0"]),
    "wall": lambda x: stats.expon(),
} | {f"momentum{i}": lambda x: stats.norm() for i in range(5)}
_FORWARD = {"tau": np.log, "p": special.logit}
_BACKWARD = {"tau": np.exp, "p": special.expit}


def exact_states(count, rng):
    x = {}
    for name, law in LAWS.items():
        x[name] = law(x).ppf(rng.random(count))
    return np.column_stack([_FORWARD.get(name, np.asarray)(x[name]) for name in LAWS]) + 0.0


def _cdf(law, values):
    if law.args or not hasattr(law, "pmf"):
        return law.cdf(values)
    distinct, places = np.unique(values, return_inverse=True)  # SciPy is slow on a listed law
    return law.cdf(distinct)[places].reshape(values.shape)


def _uniforms(states, rng):
    x = {name: _BACKWARD.get(name, np.asarray)(states[..., i]) for i, name in enumerate(LAWS)}
    columns = []
    for name, law in LAWS.items():
        law = law(x)
        u = _cdf(law, x[name])
        if hasattr(law, "pmf"):
            u = u - rng.random(u.shape) * (u - _cdf(law, x[name] - 1))
        columns.append(u)
    return np.stack(columns, axis=-1)


class Placed(NamedTuple):
    """An update that needs its transition to have this map or mixture."""

    update: object
    coordinates: object


class Verdict(NamedTuple):
    z: float  # the largest departure from the target, in standard errors
    statistic: str
    moved: np.ndarray  # for each coordinate, the share of chains in which it changed


def _largest_departure(u):
    """`u` is (chain, time, coordinate)."""
    basis = legendre.legvander(2 * u - 1, 4)[..., 1:]
    names = np.array([[f"P{degree}({name})" for degree in (1, 2, 3, 4)] for name in LAWS])
    low, low_names = basis[..., :2].reshape(*u.shape[:2], -1), names[:, :2].ravel()
    i, j = np.nonzero(np.arange(len(low_names))[:, None] // 2 < np.arange(len(low_names)) // 2)
    products = (low.transpose(0, 2, 1) @ low)[:, i, j] / u.shape[1]
    averages = np.hstack([basis.mean(axis=1).reshape(len(u), -1), products])
    z = np.nan_to_num(np.abs(averages.mean(axis=0)) / stats.sem(averages), nan=np.inf)
    return float(z.max()), str(np.r_[names.ravel(), low_names[i] + " " + low_names[j]][z.argmax()])


def departure(states, rng):
    return _largest_departure(_uniforms(states, rng))


class Bench:
    """The awkward model, compiled, with what is needed to build updates for it."""

    def __init__(self):
        self.model = awkward_model()
        self.target = Target(self.model)
        self.context = Context.untuned(self.target, PERSISTENT)

    def coordinates(self, *names):
        return coordinates_of(v for v in self.target.variables if v.name in names)

    def metric(self, *names, rank=0):
        """Deliberately unrelated to the target: an update must be exact under any metric."""
        coordinates, rng = self.coordinates(*names), np.random.default_rng(1)
        size = len(coordinates)
        directions = np.linalg.qr(rng.normal(size=(size, size)))[0][:rank].copy()
        centre, scale = rng.normal(0, 0.3, size), rng.uniform(0.5, 1.0, size)
        return Metric(coordinates, centre, scale, directions, np.linspace(0.6, 1.5, rank))

    def summation(self, *names):
        """The count gets a window that is always too narrow, and then one that is not."""
        counts = {"label": (3, 3), "spin": (2, 2), "count": (6, 64)}
        return summation_of(self.target, tuple((name, counts[name]) for name in names))

    def described(self, step):
        return step._describe(self.context)

    def runner(self, update, differenced=(), transport=IDENTITY):
        """`Engine.run` for one update; `differenced` variables get a crude numerical gradient."""
        engine, steps = self.target.engine, None
        if differenced:
            engine.link()
            linked = list(engine._linked)  # not every graph can be cached, and compiling is slow
            engine = Engine(engine.functions, engine.size, self.coordinates(*differenced))
            engine._linked = linked
            steps = np.full(len(engine.differenced), 0.3)
        update, coordinates = update if isinstance(update, Placed) else (update, transport)
        mixture = coordinates if isinstance(coordinates, Mixture) else None
        own = IDENTITY if mixture else coordinates
        return functools.partial(engine.run, Transition(Schedule((update,)), steps, own, mixture))

    @functools.cached_property
    def field_map(self):
        """As unrelated to the target as the metric is."""
        field, rng = LatentField.named(self.target.graph, FIELD), np.random.default_rng(2)
        field.compile()
        weights, slopes = rng.uniform(0.3, 1, (2, field.site_count))
        trends = rng.normal(0, 0.1, (2 * len(field.site_sizes), len(field.others) + 1))
        usual = rng.normal(0, 0.3, len(field.coordinates))
        return FieldMap.of(field, Sites(weights, slopes, usual, trends))

    def examine(
        self, update, differenced=(), *, chains=250, kept=24, thin=12, seed=0, transport=IDENTITY
    ):
        rng, run = np.random.default_rng(seed), self.runner(update, differenced, transport)
        keep, times = Keep(thin, lp=False, states=True), range(kept * thin + 1)
        starts = exact_states(chains * EFFORT, rng)
        size = self.target.layout.size
        if transport:
            starts[:, :size] = transport.to_state(starts[:, :size])
        states = np.array([run(Key(seed, i), x, times, keep).states for i, x in enumerate(starts)])
        moved = (states != starts[:, None]).any(axis=1).mean(axis=0)
        if transport:
            states[..., :size] = transport.to_model(states[..., :size])
        return Verdict(*departure(states[:, 1:], rng), moved)


@functools.cache
def bench():
    return Bench()
