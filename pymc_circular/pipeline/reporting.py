"""Stage 5: the result, and the log of what was run."""

import logging
from typing import Any

import numpy as np

from pymc_circular.density.layout import Layout
from pymc_circular.kernels.region_jump import RegionJump
from pymc_circular.pilot.tuning import Tuning
from pymc_circular.pipeline.compiling import CompiledModel
from pymc_circular.pipeline.request import Request
from pymc_circular.pipeline.running import Circles
from pymc_circular.results import convert
from pymc_circular.results.regions import add_region_summary

_log = logging.getLogger("pymc.circular")


def build_result(
    request: Request, compiled: CompiledModel, tuning: Tuning, circles: Circles, seconds: float
) -> Any:
    p0, layout = tuning.starts, compiled.target.layout
    spread = p0.spread if p0 else np.ones(layout.size)
    stats = convert.sample_stats(circles.finished, circles.plan, layout, spread, compiled.traced)
    posterior = compiled.recorder.unpack(circles.draws)
    result = convert.to_result(posterior, stats, request.model, request.options)
    attributes = convert.run_attributes(circles.finished, circles.plan) | {
        "start_regions": len(p0.regions) if p0 and request.start_from == "pilot" else 0,
        "tuning_steps": tuning.iterations,
        "compile_time": compiled.seconds,
        "sampling_time": seconds,
        "gradient_evaluations": tuning.evaluations + circles.evaluations,
    }
    if tuning.thin_needed:
        attributes["thin_needed"] = tuning.thin_needed
    attributes |= _region_attributes(tuning, layout)
    result["sample_stats"].attrs.update(result["posterior"].attrs | attributes)
    result["posterior"].attrs.update(attributes)
    add_region_summary(result)
    return result


def _region_attributes(tuning: Tuning, layout: Layout) -> dict[str, Any]:
    attributes: dict[str, Any] = (
        {"dropped_region_mass": tuning.dropped_mass} if tuning.dropped_mass else {}
    )
    for jump in (update for update in tuning.schedule.leaves() if isinstance(update, RegionJump)):
        atlas = jump.atlas
        attributes["regions"] = len(atlas.charts) * (atlas.orders if jump.numbers_orders else 1)
        attributes["found_all_regions"] = int(tuning.found_all_regions)
        groups = [layout.owners(symmetry.coordinates(layout.size)) for symmetry in atlas.symmetries]
        names = dict.fromkeys(variable.name for group in groups for variable in group)
        attributes |= {"exchangeable": ", ".join(names)} if names else {}
    return attributes


def log_run(compiled: CompiledModel, circles: Circles, seconds: float) -> None:
    for line in compiled.design.describe():
        _log.info(line)
    chains, plan = len(circles.finished), circles.plan
    _log.info(
        f"Sampling {chains} chain{'s' * (chains > 1)} of {plan.draws:_} draws "
        f"(thin={plan.keep.thin}) took {seconds:.1f} seconds, "
        f"after {compiled.seconds:.1f} of compiling."
    )
