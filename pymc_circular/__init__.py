"""Circularly-coupled MCMC for PyMC: no burn-in, and chains that meet exactly."""

from pymc_circular import models
from pymc_circular._version import __version__
from pymc_circular.analysis.comparing.cross_validation import cross_validate
from pymc_circular.analysis.comparing.evidence import log_evidence
from pymc_circular.analysis.precision.summary import precise_summary
from pymc_circular.coupled import run_coupled
from pymc_circular.extension import extend
from pymc_circular.interception import use_circular
from pymc_circular.results.checks import CoalescenceError, CoalescenceWarning
from pymc_circular.results.ess import circular_ess
from pymc_circular.results.plots import plot_circle, plot_coalescence
from pymc_circular.results.region_plot import plot_regions
from pymc_circular.results.summary import coalescence_summary
from pymc_circular.sampling import sample_circular
from pymc_circular.tuning.steps import (
    CoupledHMC,
    CoupledLangevin,
    CoupledMetropolis,
    InverseCDFGibbs,
    RandomGridMetropolis,
    RefreshMomentum,
    Repeat,
)

__all__ = [
    "CoalescenceError",
    "CoalescenceWarning",
    "CoupledHMC",
    "CoupledLangevin",
    "CoupledMetropolis",
    "InverseCDFGibbs",
    "RandomGridMetropolis",
    "RefreshMomentum",
    "Repeat",
    "__version__",
    "circular_ess",
    "coalescence_summary",
    "cross_validate",
    "extend",
    "log_evidence",
    "models",
    "plot_circle",
    "plot_coalescence",
    "plot_regions",
    "precise_summary",
    "run_coupled",
    "sample_circular",
    "use_circular",
]
