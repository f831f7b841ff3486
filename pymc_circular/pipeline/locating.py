"""Say where the regions of the starts lie, in the model's own variables."""

import numpy as np

from pymc_circular.chains.engine.runs import Keep, Key, Leg
from pymc_circular.chains.engine.schedule import Schedule
from pymc_circular.chains.engine.transition import Transition
from pymc_circular.native import Matrix
from pymc_circular.pipeline.compiling import CompiledModel
from pymc_circular.tuning.pilot.tuning import Tuning

_DRAWS = 8  # of each region: enough for a median and a rough spread


def _recorded(compiled: CompiledModel, positions: Matrix) -> dict[str, np.ndarray]:
    legs = [Leg(Key(0, 0), x, range(1)) for x in positions[:: -(-len(positions) // _DRAWS)]]
    keep = Keep(lp=False, recorder=compiled.recorder_number, draws=True)
    runs = compiled.target.engine.run_legs(Transition(Schedule(())), legs, keep)
    return compiled.recorder.unpack(np.array([[run.draws[0] for run in runs]]))


def where_regions_lie(compiled: CompiledModel, tuning: Tuning) -> str:
    """A clause on the free element that best tells them apart; empty if there is only one."""
    mixture, engine = tuning.mixture, compiled.target.engine
    if not mixture or len(mixture.components) < 2 or engine.was_abandoned:
        return ""
    engine.reset()  # closing its executor has stopped it
    try:
        regions = [_recorded(compiled, each.draws) for each in mixture.components]
    except Exception:  # a Deterministic that fails there must not cost the result its labels
        return ""
    found = []
    for name in (x.name for x in compiled.design.whole.variables if x.name in regions[0]):
        rows = [each[name].reshape(each[name].shape[1], -1).astype(float) for each in regions]
        with np.errstate(all="ignore"):
            middles = np.array([np.median(x, axis=0) for x in rows])
            spreads = np.median([x.std(axis=0) for x in rows], axis=0)
            apart = np.nan_to_num(middles.std(axis=0) / spreads)
        index = [int(k) for k in np.unravel_index(apart.argmax(), regions[0][name].shape[2:])]
        values = ", ".join(f"{x:.3g}" for x in middles[:, apart.argmax()])
        found.append((apart.max(), f"{name}{index or ''} is about {values}"))
    return max(found)[1] if found else ""
