"""Make a model's latent field ready wherever its chains run."""

import numpy as np

from pymc_circular.density.target import Target
from pymc_circular.engine.engine import Engine, Sites
from pymc_circular.engine.standardiser import Standardiser
from pymc_circular.execution.scheduler import Call, Executor
from pymc_circular.latent.field import LatentField
from pymc_circular.latent.sites import fit_sites
from pymc_circular.native import Floats
from pymc_circular.pilot.tuning import Tuning


def attach_field(engine: Engine, executor: Executor | None, field: LatentField) -> None:
    field.compile()
    engine.attach(field)
    if executor:
        executor.require(Call(_attach, (field,)))


def _attach(engine: Engine, field: LatentField) -> Floats:
    engine.attach(field)
    return np.empty(0)


def with_field(tuning: Tuning, target: Target, executor: Executor | None = None) -> Tuning:
    """Read the field of a stored tuning from the model again, if it has one."""
    if not (tuning.sites and tuning.starts):
        return tuning
    field = LatentField.named(target.graph, tuning.field_names)
    attach_field(target.engine, executor, field)
    held = len(tuning.sites.weights), len(field.trends(tuning.sites))
    if held == (field.site_count, 2 * len(field.site_sizes)):
        return tuning
    # Another version of PyMC writes the same density with other sites.
    blank = Standardiser(target.engine, Sites.blank(field.site_count))
    sites = fit_sites(field, blank, tuning.starts.regions[0].draws)
    return tuning._replace(sites=sites, starts=tuning.starts._replace(sites=sites))
