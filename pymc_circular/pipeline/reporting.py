"""Stage 5: the result, and the log of what was run."""

import logging
from typing import Any

import numpy as np

from pymc_circular.density.layout import Layout
from pymc_circular.execution.archive import to_bytes
from pymc_circular.kernels.region_jump import RegionJump
from pymc_circular.pilot.thinning import USUAL_DRAWS
from pymc_circular.pilot.tuning import Tuning
from pymc_circular.pipeline.compiling import CompiledModel
from pymc_circular.pipeline.planning import Outlook
from pymc_circular.pipeline.request import Request
from pymc_circular.pipeline.running import Circles
from pymc_circular.results import checks, convert
from pymc_circular.results.continuation import Continuation, with_continuation
from pymc_circular.results.regions import add_region_summary

_log = logging.getLogger("pymc.circular")


def build_result(
    request: Request,
    compiled: CompiledModel,
    tuning: Tuning,
    outlook: Outlook,
    circles: Circles,
    seconds: float,
    old: Continuation | None = None,
) -> Any:
    """`old` is the result that this one extends."""
    p0, layout, plan, count = (
        tuning.starts,
        compiled.target.layout,
        circles.plan,
        circles.draws.shape[1],
    )
    spread = p0.spread if p0 else np.ones(layout.size)
    stats = convert.sample_stats(circles.kept, plan, count, layout, spread, compiled.traced)
    posterior = compiled.recorder.unpack(circles.draws)
    if old:
        stats = stats.drop_vars("restarts", errors="ignore")  # they depend on what was known
        _keep_old_draws(
            old,
            circles,
            posterior,
            {str(k): v.values for k, v in stats.items() if "draw" in v.dims},
        )
    anchors = np.array([circle.record.anchors for circle in circles.kept])
    anchors = anchors[:, : -(-count * tuning.thin // plan.keep.anchor_every)]
    arguments = old.arguments if old else request.arguments()
    stats = with_continuation(stats, anchors, to_bytes(tuning), arguments, compiled.fingerprint)
    options = request.options | {
        "coords": dict(request.options.get("coords") or {}) | {"chain": stats["chain"].values}
    }
    result = convert.to_result(posterior, stats, request.model, options)

    attributes = convert.run_attributes(circles.kept, plan, count) | {
        "start_regions": len(p0.regions) if p0 and request.start_from == "pilot" else 0,
        "tuning_steps": tuning.iterations,
        "backend": compiled.target.route,
        "compile_time": compiled.seconds,
        "sampling_time": seconds,
        "gradient_evaluations": outlook.evaluations
        + circles.evaluations
        + (0 if old else tuning.evaluations),
    }
    optional = {
        "density_mismatch": _mismatch_at_draws(compiled, tuning, anchors),
        "thin_needed": tuning.thin_needed,
        "tune": tuning.budget,
        "time_limit": request.time_limit,
        "pilot_was_hurried": int(tuning.was_hurried),
        "was_shortened": int(
            outlook.is_shortened or bool(old and old.run.was_shortened and count < USUAL_DRAWS)
        ),
        "dropped_region_mass": tuning.dropped_mass,
        "extensions": old and 1 + int(old.stats.attrs.get("extensions", 0)),
    }
    attributes |= {name: value for name, value in optional.items() if value}
    attributes |= _region_attributes(tuning, layout)
    if circles.stopped_by:
        chains = " ".join(map(str, circles.planned_chains))
        attributes |= {
            "stopped_by": circles.stopped_by,
            "planned_draws": plan.draws,
            "planned_chains": chains,
        }
    result["sample_stats"].attrs.update(result["posterior"].attrs | attributes)
    result["posterior"].attrs.update(attributes)
    add_region_summary(result)
    return result


def _mismatch_at_draws(compiled: CompiledModel, tuning: Tuning, anchors: np.ndarray) -> str:
    """What differs from PyMC's graph at a few of the draws, if anything does."""
    with checks.keeping_the_draws("The comparison with PyMC's density"):
        states = anchors[..., : compiled.target.layout.size].reshape(
            -1, compiled.target.layout.size
        )
        transport = tuning.transition.transport
        return compiled.check.at_draws(transport.to_model(states) if transport else states)
    return ""


def _keep_old_draws(
    old: Continuation,
    circles: Circles,
    posterior: dict[str, np.ndarray],
    stats: dict[str, np.ndarray],
) -> None:
    """In place, wherever no run has written a draw."""
    for place, circle in enumerate(circles.kept):
        if len(rows := np.flatnonzero(~circle.record.is_written[: circles.draws.shape[1]])):
            for new, group in ((posterior, old.posterior), (stats, old.stats)):
                for name in new.keys() & group.keys():
                    new[name][place, rows] = group[name].sel(chain=circle.chain).values[rows]


def _region_attributes(tuning: Tuning, layout: Layout) -> dict[str, Any]:
    attributes: dict[str, Any] = {}
    for jump in (update for update in tuning.schedule.leaves() if isinstance(update, RegionJump)):
        atlas = jump.atlas
        attributes["regions"] = len(atlas.charts) * (atlas.orders if jump.numbers_orders else 1)
        attributes["found_all_regions"] = int(tuning.found_all_regions)
        groups = [layout.owners(symmetry.coordinates(layout.size)) for symmetry in atlas.symmetries]
        names = dict.fromkeys(variable.name for group in groups for variable in group)
        attributes |= {"exchangeable": ", ".join(names)} if names else {}
    return attributes


def announce(
    result: Any, request: Request, compiled: CompiledModel, circles: Circles, seconds: float
) -> None:
    """Log the run, add any log densities, and warn or raise if it failed."""
    chains, count, _ = circles.draws.shape
    for line in () if request.quiet else compiled.design.describe():
        _log.info(line)
    if not request.quiet:
        _log.info(
            f"Sampling {chains} chain{'s' * (chains > 1)} of {count:_} draws "
            f"(thin={circles.plan.keep.thin}) took {seconds:.1f} seconds, "
            f"after {compiled.seconds:.1f} of compiling."
        )
    convert.add_densities(result, request.model, request.options)
    run_checks = request.checks and not circles.stopped_by  # whoever stops a run will not wait
    checks.report(
        result, request.model, checks=run_checks, quiet=request.quiet, on_failure=request.on_failure
    )
