"""The first guess at a metric: the normal approximation at a mode."""

from typing import NamedTuple

import numpy as np

from pymc_circular.chains.engine.chain import DENSITY
from pymc_circular.chains.engine.engine import Engine
from pymc_circular.chains.engine.metric import Metric
from pymc_circular.chains.execution.scheduler import Call, Job
from pymc_circular.native import Ints, Matrix
from pymc_circular.tuning.geometry.metric_fit import LARGEST_DENSE, from_root
from pymc_circular.tuning.pilot.search.modes import Mode
from pymc_circular.tuning.pilot.trials import Trials

_STEP = 0.05  # in scales: near enough for the mode's own curvature, and well above rounding
_ROWS_PER_CALL = 16  # enough work to be worth handing to another core
_SINGULAR = 1e-13  # a smaller ratio of eigenvalues is rounding error


class _Curvature(NamedTuple):
    hessian: Matrix  # of the negative log density, in units of the mode's scales
    evaluations: int


def _curvature(engine: Engine, mode: Mode, continuous: Ints, columns: range) -> _Curvature:
    """Rows of the Hessian, by central differences of the gradient."""
    ends = np.tile(mode.position, (2, len(columns), 1))
    places = np.arange(len(columns))
    ends[:, places, continuous[columns]] += np.array([[-_STEP], [_STEP]]) * mode.scale[columns]
    below, above = np.split(engine.call_rows(DENSITY, np.concatenate(ends))[:, continuous], 2)
    with np.errstate(all="ignore"):
        return _Curvature((below - above) * mode.scale / (2 * _STEP), 2 * len(columns))


def first_metric(trials: Trials, mode: Mode, continuous: Ints) -> Job[Metric]:
    """Diagonal, from the mode's own scales, unless the curvature there is a mode's."""
    diagonal = Metric.diagonal(continuous, mode.position[continuous], mode.scale)
    if not (mode.has_converged and 1 < len(continuous) <= LARGEST_DENSE):
        return diagonal
    rows = range(len(continuous))
    blocks = [rows[first : first + _ROWS_PER_CALL] for first in rows[::_ROWS_PER_CALL]]
    found = yield from trials.gather([Call(_curvature, (mode, continuous, b)) for b in blocks])
    hessian = np.vstack([block.hessian for block in found])
    if not np.isfinite(hessian).all():
        return diagonal
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    if values[0] <= _SINGULAR * abs(values[-1]):
        return diagonal
    return from_root(diagonal, (vectors / np.sqrt(values)).T * diagonal.scale)
