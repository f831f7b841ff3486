"""Compare a field's own compiled density with the model's, which is compared with PyMC's."""

import numpy as np
import pytensor

from pymc_circular.density.checking import LOST, Shortcut
from pymc_circular.density.mismatch import Mismatch, Source
from pymc_circular.engine.chain import DENSITY
from pymc_circular.engine.engine import Engine, Sites
from pymc_circular.engine.standardiser import Standardiser
from pymc_circular.native import Floats, Matrix

_SUBJECT = "the log density of the latent field"
_POSITIONS = 8
_NEGLIGIBLE = 1e-3  # in nats; a nearly singular covariance makes rounding far larger than usual
_ROUNDINGS = 1e3  # units in the last place of the density


def field_mismatch(engine: Engine, sites: Sites, positions: Matrix) -> Mismatch | None:
    """A wrong gradient could only slow the chains, and is not looked for."""
    positions = np.ascontiguousarray(positions[:: -(-len(positions) // _POSITIONS)])
    ours = _densities(engine, sites, positions)
    theirs = engine.call_rows(DENSITY, positions)[:, -1]
    relative = _ROUNDINGS * float(np.finfo(pytensor.config.floatX).eps)
    if np.allclose(ours, theirs, relative, _NEGLIGIBLE, equal_nan=True):
        return None
    gap = np.nan_to_num(abs(ours - theirs), nan=np.inf, posinf=np.inf).max()
    return Mismatch(Source.FIELD, f"{_SUBJECT} differs from PyMC's by {gap:.3g}")


def field_shortcut(engine: Engine, sites: Sites) -> Shortcut:
    """For `Check.at_exclusions`."""

    def density(position: Floats) -> float:
        (lp,) = _densities(engine, sites, position[None])
        return lp if np.isfinite(lp) else -np.inf

    return density, Mismatch(Source.FIELD, f"{_SUBJECT} {LOST}")


def _densities(engine: Engine, sites: Sites, positions: Matrix) -> Floats:
    assert engine.field is not None
    return Standardiser(engine, sites).conditionals(positions)[:, len(engine.field.coordinates)]
