"""What `warm_start=` takes from an earlier result."""

import hashlib
import os
from typing import Any

from pymc_circular.chains.execution.archive import from_bytes
from pymc_circular.pipeline.schema import SCHEMA
from pymc_circular.results.continuation import read_tuning
from pymc_circular.results.stored import read_record, read_run
from pymc_circular.tuning.pilot.earlier import WarmStart


def read_warm_start(idata: Any) -> WarmStart | None:
    """It needs none of the draws, so they may have been edited or cut."""
    if idata is None:
        return None
    if isinstance(idata, str | os.PathLike | bool):
        raise TypeError(
            f"`warm_start` must be a result of sample_circular; got {idata!r}. "
            "Open a saved one with `arviz.from_netcdf`."
        )
    try:
        run = read_run(idata)
        stored, description = read_tuning(read_record(idata))
        tuning = from_bytes(stored, SCHEMA)
    except Exception as error:
        raise ValueError(f"`warm_start` cannot be used. {error}") from error
    is_sound = not (run.failed or description["arguments"]["step"])
    variables, digest = description["model"]["variables"], hashlib.sha256(stored).hexdigest()[:16]
    return WarmStart(tuning, is_sound, variables, digest)


def check_variables(warm: WarmStart | None, fingerprint: dict[str, Any]) -> None:
    if warm is None or warm.variables == fingerprint["variables"]:
        return
    then, now = ({x[0]: x[1:] for x in each} for each in (warm.variables, fingerprint["variables"]))
    changes = [f"{name!r} is new" for name in now if name not in then]
    for name, (value_name, shape, *_) in then.items():
        if name not in now:
            changes.append(f"{name!r} is gone")
        elif value_name == now[name][0] and shape != now[name][1]:
            changes.append(f"{name!r} had shape {tuple(shape)}, and has {tuple(now[name][1])}")
        elif then[name] != now[name]:
            changes.append(f"{name!r} has another transform or type")
    raise ValueError(
        "`warm_start` is a result for other free variables: "
        f"{'; '.join(changes) or f'their order was {list(then)}'}. Leave it out."
    )
