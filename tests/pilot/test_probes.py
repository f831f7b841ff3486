import numpy as np
import pymc as pm

from pymc_circular.chains.engine.conditional import LOG_FIRST, LOG_SECOND, MEAN
from pymc_circular.chains.engine.metric import Metric
from pymc_circular.chains.engine.schedule import Schedule
from pymc_circular.chains.engine.transport import NO_PARENT, Transport
from pymc_circular.chains.execution.executors import open_executor
from pymc_circular.chains.execution.scheduler import drive
from pymc_circular.graph.density.target import Target
from pymc_circular.tuning.pilot.maps.probes import probe
from pymc_circular.tuning.pilot.sampler import Sampler
from pymc_circular.tuning.pilot.trials import Trials
from pymc_circular.tuning.pilot.window import evaluate_at
from pymc_circular.tuning.steps.automatic import tuned_hmc


def probed(model, transport, positions):
    engine, hmc = (
        Target(model).engine,
        tuned_hmc(Metric.identity(np.arange(positions.shape[1])), None),
    )
    sampler = Sampler(Schedule(()), hmc, transport)
    with open_executor(engine, 1, None) as executor:
        job = probe(Trials(0, executor.share), sampler, evaluate_at(engine, positions))
        return drive(executor, [job], list)[0]


def test_probes_go_down_a_neck_and_tell_apart_those_that_the_map_misses():
    with pm.Model() as model:
        pm.Normal("x", 0, pm.math.exp(pm.Normal("log_scale")))
    offset = 0.01  # of the map's mean: many widths, but only where no draw has been
    transport = Transport(
        elements=np.array([1]),
        bounds=np.array([0, 3]),
        predictors=np.array([LOG_FIRST, LOG_SECOND, MEAN]),
        first_parents=np.array([0, NO_PARENT, NO_PARENT]),
        second_parents=np.full(3, NO_PARENT),
        coefficients=np.array([-2.0, -np.inf, offset]),
        centre=np.zeros(2),
    )
    positions = np.random.default_rng(0).normal(size=(200, 2))
    positions[:, 1] *= np.exp(positions[:, 0])
    probes = probed(model, transport, positions)
    log_scale, x = probes.every.positions.T
    is_missed = abs(x / np.exp(log_scale)) > 10
    assert is_missed.sum() >= 2
    assert not np.isin(x[is_missed], probes.likely.positions).any()
    assert len(probes.likely.positions) > len(positions) / 2


def test_a_global_scale_is_pushed_in_every_probe_and_each_local_one_in_few():
    count = 30
    with pm.Model() as model:
        log_scale = pm.Normal("global", 0, 0.1) + pm.Normal("local", 0, 0.1, shape=count)
        pm.Normal("x", 0, pm.math.exp(log_scale))
    local = 1 + np.arange(count)
    transport = Transport(
        elements=count + local,
        bounds=3 * np.arange(count + 1),
        predictors=np.tile([LOG_FIRST, LOG_FIRST, LOG_SECOND], count),
        first_parents=np.ravel([[0, k, NO_PARENT] for k in local]),
        second_parents=np.full(3 * count, NO_PARENT),
        coefficients=np.tile([-2.0, -2.0, -np.inf], count),
        centre=np.zeros(1 + 2 * count),
    )
    positions = np.random.default_rng(0).normal(0, 0.1, (200, 1 + 2 * count))
    shares = probed(model, transport, positions).is_pushed.mean(axis=0)
    assert shares[0] == 1 and 0.05 < shares[local].mean() < 0.15
    assert not shares[count + local].any()
