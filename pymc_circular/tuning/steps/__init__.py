"""PyMC step methods that describe coupled kernels, and their assembly into one transition."""

from pymc_circular.tuning.steps.dynamics import CoupledHMC, CoupledLangevin, RefreshMomentum
from pymc_circular.tuning.steps.gibbs import InverseCDFGibbs
from pymc_circular.tuning.steps.metropolis import CoupledMetropolis, RandomGridMetropolis
from pymc_circular.tuning.steps.repeat import Repeat

__all__ = [
    "CoupledHMC",
    "CoupledLangevin",
    "CoupledMetropolis",
    "InverseCDFGibbs",
    "RandomGridMetropolis",
    "RefreshMomentum",
    "Repeat",
]
