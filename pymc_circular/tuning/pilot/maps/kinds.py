"""Every kind of map. To add one, write its `Kind` in a file of this folder, and list it here."""

from pymc_circular.tuning.pilot.maps.autoregressive import Autoregressive
from pymc_circular.tuning.pilot.maps.field import Field
from pymc_circular.tuning.pilot.maps.polar import Polar
from pymc_circular.tuning.pilot.warmup.guess import Kind

KINDS: tuple[type[Kind], ...] = (
    Autoregressive,  # first, since it suits any model
    Field,
    Polar,
)
