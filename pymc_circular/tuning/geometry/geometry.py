"""What is known of the posterior's shape, in the forms that step methods ask for."""

from dataclasses import dataclass

import numpy as np

from pymc_circular.chains.engine.metric import Metric
from pymc_circular.native import Floats, Ints, Matrix
from pymc_circular.tuning.geometry.metric_fit import LARGEST_DENSE, from_root


@dataclass(frozen=True)
class Geometry:
    metric: Metric  # of all continuous coordinates
    spread: Floats  # the standard deviation of every coordinate, discrete ones too

    @classmethod
    def unknown(cls, continuous: Ints, size: int) -> "Geometry":
        return cls(Metric.identity(continuous), np.ones(size))

    def block_metric(self, coordinates: Ints) -> Metric:
        """Of some coordinates, given all the others."""
        metric, columns = self.metric, np.searchsorted(self.metric.coordinates, coordinates)
        if np.array_equal(coordinates, metric.coordinates):
            return metric
        block = Metric.diagonal(
            coordinates, metric.centre[columns], metric.conditional_scales(coordinates)
        )
        if len(columns) > LARGEST_DENSE or not len(metric.lengths):
            return block
        part: Matrix = metric.directions[:, columns]
        precision = np.eye(len(columns)) + part.T * (metric.lengths**-2.0 - 1) @ part
        values, vectors = np.linalg.eigh(precision)
        root = (vectors / np.sqrt(np.maximum(values, 1e-12))).T * metric.scale[columns]
        return from_root(block, root)
