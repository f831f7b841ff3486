"""A field's own compiled density, as a fast form of the model's."""

from pymc_circular.density.agreement import Form
from pymc_circular.density.mismatch import Source
from pymc_circular.engine.engine import Engine, Sites
from pymc_circular.engine.standardiser import Standardiser
from pymc_circular.native import Floats, Matrix


def field_form(engine: Engine, sites: Sites) -> Form:
    def densities(positions: Matrix) -> Floats:
        assert engine.field is not None
        return Standardiser(engine, sites).conditionals(positions)[:, len(engine.field.coordinates)]

    return Form("the log density of the latent field", Source.FIELD, densities, 1e-3)
