import numpy as np
import pymc as pm

from pymc_circular.density.target import Target
from pymc_circular.engine.conditional import LOG_FIRST, LOG_SECOND, MEAN
from pymc_circular.engine.metric import Metric
from pymc_circular.engine.schedule import Schedule
from pymc_circular.engine.transport import NO_PARENT, Transport
from pymc_circular.execution.executors import open_executor
from pymc_circular.execution.scheduler import drive
from pymc_circular.pilot.coordinates import evaluate_at
from pymc_circular.pilot.probes import probe
from pymc_circular.pilot.sampler import Sampler
from pymc_circular.pilot.trials import Trials
from pymc_circular.steps.automatic import tuned_hmc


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
    engine, positions = Target(model).engine, np.random.default_rng(0).normal(size=(200, 2))
    positions[:, 1] *= np.exp(positions[:, 0])
    hmc = tuned_hmc(Metric.identity(np.arange(2)), None)
    with open_executor(engine, 1, None) as executor:
        trials, sampler = (
            Trials(0, executor.share, None),
            Sampler(Schedule(()), hmc, transport=transport),
        )
        (probes,) = drive(executor, [probe(trials, sampler, evaluate_at(engine, positions))], list)
    log_scale, x = probes.every.positions.T
    is_missed = abs(x / np.exp(log_scale)) > 10
    assert is_missed.sum() >= 2
    assert not np.isin(x[is_missed], probes.likely.positions).any()
    assert len(probes.likely.positions) > len(positions) / 2
