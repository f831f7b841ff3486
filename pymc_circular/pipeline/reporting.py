"""Stage 5: the result, and the log of what was run."""

import logging
from typing import Any

import arviz as az
import numpy as np
from pymc.stats.convergence import log_warnings

from pymc_circular._compat import set_group
from pymc_circular.chains.execution.archive import to_bytes
from pymc_circular.chains.kernels.region_jump import RegionJump
from pymc_circular.graph.density.layout import Layout
from pymc_circular.graph.density.mismatch import Mismatch
from pymc_circular.graph.summing.checking import cut_sum
from pymc_circular.pipeline.compiling import CompiledModel
from pymc_circular.pipeline.ending import Ending
from pymc_circular.pipeline.locating import where_regions_lie
from pymc_circular.pipeline.planning import RunPlan
from pymc_circular.pipeline.request import Request
from pymc_circular.pipeline.running import Circles
from pymc_circular.pipeline.schema import SCHEMA
from pymc_circular.results import checks, convert, verdict
from pymc_circular.results.continuation import Continuation, checksums, with_continuation
from pymc_circular.results.regions import add_region_summary
from pymc_circular.results.stored import DENSITY_GROUPS, RECORD_GROUP, mismatch_attributes
from pymc_circular.tuning.pilot.coupling.thinning import USUAL_DRAWS
from pymc_circular.tuning.pilot.tuning import Tuning
from pymc_circular.tuning.steps.listing import list_steps
from pymc_circular.warning import warn

_log = logging.getLogger("pymc.circular")
# For asking PyMC about states that were ruled out: this long, or this share of the run if longer.
_ASKING_SECONDS, _ASKING_SHARE = 0.05, 0.02


def build_result(
    request: Request,
    compiled: CompiledModel,
    tuning: Tuning,
    run_plan: RunPlan,
    circles: Circles,
    seconds: float,
    old: Continuation | None = None,
) -> Any:
    """`old` is the result that this one extends. If anything fails, the draws are still given."""
    posterior = compiled.recorder.unpack(circles.draws)
    if old:
        _keep_old_draws(old, old.posterior, circles, posterior)
    try:
        return _whole_result(request, compiled, tuning, run_plan, circles, seconds, old, posterior)
    except (Exception, KeyboardInterrupt) as error:
        warn(f"The result holds only the draws, with no labels or diagnostics, after {error!r}")
    is_whole = circles.draws.shape[1] == circles.plan.draws
    return convert.bare_result(posterior, circles.kept, request.wrap, is_whole)


def _whole_result(
    request: Request,
    compiled: CompiledModel,
    tuning: Tuning,
    run_plan: RunPlan,
    circles: Circles,
    seconds: float,
    old: Continuation | None,
    posterior: dict[str, np.ndarray],
) -> Any:
    mixture, layout, plan = tuning.mixture, compiled.target.layout, circles.plan
    count = circles.draws.shape[1]
    spread = np.ones(layout.size)
    if mixture:
        with np.errstate(all="ignore"):
            spread = plan.transition.state_at(mixture.main.draws).std(axis=0)
    origin = old.run.index_origin if old else az.rcParams["data.index_origin"]
    stats = convert.sample_stats(circles.kept, plan, count, layout, spread, compiled.traced, origin)
    if old:
        stats = stats.drop_vars("restarts", errors="ignore")  # they depend on what was known
        by_draw = {str(k): v.values for k, v in stats.items() if "draw" in v.dims}
        _keep_old_draws(old, old.stats, circles, by_draw)
    arguments = old.arguments if old else request.arguments()
    of_draws = checksums([*posterior.values(), stats["lp"].values], [c.chain for c in circles.kept])
    stats = with_continuation(
        stats,
        _anchors(circles),
        to_bytes(tuning, SCHEMA),
        arguments,
        compiled.fingerprint,
        of_draws,
    )
    stats, bulky = convert.split_record(stats)
    labels = {dim: stats[dim].values for dim in ("chain", "draw")}
    options = request.options | {"coords": dict(request.options.get("coords") or {}) | labels}
    result = convert.to_result(posterior, stats, request.model, options)
    set_group(result, RECORD_GROUP, bulky)
    for name, group in old.unchanged.items() if old else ():
        set_group(result, name, group.copy())

    attributes = convert.run_attributes(circles.kept, plan, count) | {
        "start_regions": len(mixture.components)
        if mixture and request.start_from == "pilot"
        else 0,
        "tuning_steps": tuning.iterations,
        "backend": compiled.target.route,
        "compile_time": compiled.seconds,
        "sampling_time": seconds,
        "gradient_evaluations": run_plan.evaluations
        + circles.evaluations
        + (0 if old else tuning.evaluations),
    }
    summation = compiled.design.summation
    optional = {
        "thin_needed": tuning.thin_needed,
        "tune": tuning.budget,
        "time_limit": request.time_limit,
        "pilot_was_hurried": int(tuning.was_hurried),
        "pilot_was_warm": int(tuning.is_warm),
        "was_shortened": int(
            run_plan.is_shortened or bool(old and old.run.was_shortened and count < USUAL_DRAWS)
        ),
        "dropped_region_mass": tuning.dropped_mass,
        "extensions": old and 1 + int(old.stats.attrs.get("extensions", 0)),
        "index_origin": origin,
        "transition_time": np.nan_to_num(run_plan.pace.transition_seconds, posinf=0.0),
        "pilot_finding": tuning.finding,
        "start_region_values": where_regions_lie(compiled, tuning),
        "marginalized": summation and ", ".join(variable.name for variable in summation.variables),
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
    return result


def _anchors(circles: Circles) -> np.ndarray:
    anchors = np.array([circle.record.anchors for circle in circles.kept])
    keep = circles.plan.keep
    return anchors[:, : -(-circles.draws.shape[1] * keep.thin // keep.anchor_every)]


def _mismatch(compiled: CompiledModel, circles: Circles, seconds: float) -> Mismatch | None:
    """What differs from PyMC's graph, at a few of the draws or of the states ruled out."""
    if compiled.design.summation and circles.was_cut:
        return cut_sum(compiled.design.summation)
    target, check, transition = compiled.target, compiled.check, circles.plan.transition
    states = _anchors(circles)[..., : target.layout.size].reshape(-1, target.layout.size)
    positions = transition.position_at(states)
    forms = target.forms_under(transition.force) + transition.maps[0].forms()
    if mismatch := check.at_draws(positions) or target.mismatch_of(forms, positions):
        return mismatch
    allowed = max(_ASKING_SECONDS, _ASKING_SHARE * seconds)
    return check.at_exclusions(circles.exclusions, positions, allowed, forms)


def _keep_old_draws(
    old: Continuation, group: Any, circles: Circles, new: dict[str, np.ndarray]
) -> None:
    """In place, from one of its groups, wherever no run has written a draw."""
    for place, circle in enumerate(circles.kept):
        if len(rows := np.flatnonzero(~circle.record.is_written[: circles.draws.shape[1]])):
            for name in new.keys() & group.keys():
                before = group[name].isel(chain=old.run.streams.index(circle.chain))
                new[name][place, rows] = before.values[rows]


def _region_attributes(tuning: Tuning, layout: Layout) -> dict[str, Any]:
    attributes: dict[str, Any] = {} if tuning.found_all_regions else {"found_all_regions": 0}
    if not (mixture := tuning.mixture):
        return attributes
    attributes |= mixture.main.map.attributes
    for jump in (update for update in tuning.schedule.leaves() if isinstance(update, RegionJump)):
        attributes["regions"] = len(mixture.joined) * (mixture.orders if jump.numbers_orders else 1)
        attributes["found_all_regions"] = int(tuning.found_all_regions)
        groups = [layout.owners(each.coordinates(layout.size)) for each in mixture.symmetries]
        names = dict.fromkeys(variable.name for group in groups for variable in group)
        attributes |= {"exchangeable": ", ".join(names)} if names else {}
    return attributes


def announce(
    result: Any,
    request: Request,
    compiled: CompiledModel,
    circles: Circles,
    seconds: float,
    ending: Ending,
) -> None:
    """Log the run, add any log densities, and warn or raise if it failed."""
    if was_interrupted := ending.was_interrupted:
        warn(
            "Ctrl-C came after the circles had ended: returning their draws, without PyMC's "
            "convergence checks or any groups of log densities."
        )
    with ending.optional("The comparison with PyMC's density"):
        if mismatch := _mismatch(compiled, circles, seconds):
            for group in ("posterior", "sample_stats"):
                result[group].attrs.update(mismatch_attributes(mismatch))
    with ending.optional("The shares of the regions"):
        add_region_summary(result)
    if not request.quiet:
        with ending.optional("The summary of the run"):
            _log_run(compiled, circles, seconds, result)
            _log.info(verdict.closing_line(result))
    for group in DENSITY_GROUPS:
        if (wanted := request.options.get(group)) and not was_interrupted:
            with ending.optional(f"The {group} group"):
                names = None if wanted is True else list(wanted)
                convert.compute_density(group, result, request.model, names)
    # Whoever stops a run will not wait.
    if request.checks and not (request.quiet or circles.stopped_by or ending.was_interrupted):
        with ending.optional("The convergence checks"):
            log_warnings(checks.convergence_warnings(result, request.model))
    message = checks.plain_failure(result)
    with ending.optional("The account of any failure"):
        message = verdict.failure_message(result)
    if message and request.on_failure == "raise":
        error = checks.CoalescenceError(message)
        error.idata = result
        raise error
    if message:
        warn(message, checks.CoalescenceWarning)


def _log_run(compiled: CompiledModel, circles: Circles, seconds: float, result: Any) -> None:
    chains, count, _ = circles.draws.shape
    for line in list_steps(compiled.design):
        _log.info(line)
    if names := result["posterior"].attrs.get("latent_field"):
        _log.info(f"Latent Gaussian field, standardised given the other variables: [{names}]")
    _log.info(
        f"Sampling {chains} chain{'s' * (chains > 1)} of {count:_} draws "
        f"(thin={circles.plan.keep.thin}) took {seconds:.1f} seconds, "
        f"after {compiled.seconds:.1f} of compiling."
    )
