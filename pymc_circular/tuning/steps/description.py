"""Step methods as plain data, so that a result can name its steps and have them made again."""

from typing import Any

from pymc_circular.tuning.steps.base import CoupledStep
from pymc_circular.tuning.steps.dynamics import CoupledHMC, CoupledLangevin, RefreshMomentum
from pymc_circular.tuning.steps.gibbs import InverseCDFGibbs
from pymc_circular.tuning.steps.metropolis import CoupledMetropolis, RandomGridMetropolis
from pymc_circular.tuning.steps.repeat import Repeat

_KINDS = (
    CoupledHMC,
    CoupledLangevin,
    RefreshMomentum,
    InverseCDFGibbs,
    CoupledMetropolis,
    RandomGridMetropolis,
)
_BY_NAME: dict[str, Any] = {kind.__name__: kind for kind in _KINDS}


def describe_step(step: CoupledStep) -> dict[str, Any]:
    if isinstance(step, Repeat):
        return {"step": "Repeat", "n": step._n, "steps": [describe_step(s) for s in step._steps]}
    return {"step": type(step).__name__} | step._arguments()


def rebuild_step(description: dict[str, Any], model: Any) -> CoupledStep:
    arguments = dict(description)
    name = arguments.pop("step")
    if name == "Repeat":
        return Repeat(arguments["n"], [rebuild_step(inner, model) for inner in arguments["steps"]])
    if name not in _BY_NAME or arguments.pop("conditional", False):
        raise ValueError(
            f"The run's {name} step had a formula or a class of your own, which a result does not "
            "store. Pass the same `step` again."
        )
    return _BY_NAME[name](**arguments, model=model)
