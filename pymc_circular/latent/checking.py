"""Compare a field's own compiled density with the model's, which is compared with PyMC's."""

import numpy as np
import pytensor

from pymc_circular.engine.chain import DENSITY
from pymc_circular.engine.engine import Engine, Sites
from pymc_circular.engine.standardiser import Standardiser
from pymc_circular.native import Matrix

_POSITIONS = 8
_NEGLIGIBLE = 1e-3  # in nats; a nearly singular covariance makes rounding far larger than usual
_ROUNDINGS = 1e3  # units in the last place of the density


def field_mismatch(engine: Engine, sites: Sites, positions: Matrix) -> str:
    """A clause on what disagrees, if anything does. A wrong gradient could only slow the chains."""
    assert engine.field is not None
    positions = np.ascontiguousarray(positions[:: -(-len(positions) // _POSITIONS)])
    ours = Standardiser(engine, sites).conditionals(positions)[:, len(engine.field.coordinates)]
    theirs = engine.call_rows(DENSITY, positions)[:, -1]
    relative = _ROUNDINGS * float(np.finfo(pytensor.config.floatX).eps)
    if np.allclose(ours, theirs, relative, _NEGLIGIBLE, equal_nan=True):
        return ""
    gap = np.nan_to_num(abs(ours - theirs), nan=np.inf, posinf=np.inf).max()
    return f"the log density of the latent field differs from PyMC's by {gap:.3g}"
