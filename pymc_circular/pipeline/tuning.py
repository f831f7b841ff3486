"""Stage 3: run the pilot, if the request leaves anything to decide."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_circular.chains.engine.chain import DENSITY
from pymc_circular.chains.engine.engine import Engine, StoppedError
from pymc_circular.chains.engine.mixture import Mixture
from pymc_circular.chains.execution.scheduler import Call, Executor, drive
from pymc_circular.graph.summing.choice import sums_for
from pymc_circular.graph.summing.summation import Sums
from pymc_circular.native import Floats, Matrix
from pymc_circular.pipeline.clock import Clock
from pymc_circular.pipeline.compiling import CompiledModel
from pymc_circular.pipeline.request import Request
from pymc_circular.pipeline.starts import check_density, check_start_from, with_witnesses
from pymc_circular.pipeline.warming import check_variables
from pymc_circular.progress import WORTH_SAYING, Progress
from pymc_circular.tuning.pilot.budget import Budget
from pymc_circular.tuning.pilot.fallback import Fallback
from pymc_circular.tuning.pilot.initialiser import Initialiser
from pymc_circular.tuning.pilot.pilot import Pilot
from pymc_circular.tuning.pilot.search.screening import Search
from pymc_circular.tuning.pilot.search.starts import SearchStarts
from pymc_circular.tuning.pilot.trials import Trials
from pymc_circular.tuning.pilot.tuning import Tuning
from pymc_circular.tuning.pilot.window import evaluate_at

_log = logging.getLogger("pymc.circular")
_PILOT_SHARE, _LATEST_PILOT = 0.4, 0.7  # of a time limit: its aim, and when it is stopped
_BUSY_WORKERS = 4  # the pilot's chains
_TIMINGS, _TIMED_SECONDS = 3, 2e-4  # the first call may find cold caches
_SURELY_WARM = 0.05  # seconds, of which cold caches are no great part
_SECONDS_PER_COORDINATE = 3e-8  # in the kernel itself
_USUAL_EVALUATIONS = 10_000  # few default runs take less
_SELDOM_DRAWN = 10.0  # nats below the main region; a sum is widened for it only if it gets a draw
_PROBED = 8  # positions at which the workers' arithmetic is compared


@np.errstate(all="ignore")  # it goes where arithmetic overflows, and judges what comes out
def tune_sampler(
    request: Request, compiled: CompiledModel, executor: Executor, progress: Progress, clock: Clock
) -> Tuning:
    """If the time limit stops the pilot, the engine is left stopped, and the executor spoilt."""
    design = compiled.design
    initialiser = compiled.new_initialiser()
    check_start_from(request, compiled, initialiser)
    check_variables(request.warm_start, compiled.fingerprint)
    if not compiled.needs_pilot:
        assert request.thin is not None
        untuned = Tuning(design.untuned, None, None, request.thin, 0, initialiser.evaluations)
        return untuned._replace(sums=design.sums)

    trials = _trials(request, compiled, executor, clock)
    given = [position[compiled.target.kept] for position in compiled.initial_positions]
    more_starts = SearchStarts(compiled.target, compiled.points, initialiser, given, trials.rng)
    fallback = Fallback(design, more_starts.anchor)
    engine = compiled.target.engine
    run = partial(_run, request, compiled, executor, progress)
    try:
        with clock.alarm(_LATEST_PILOT, engine.stop):
            tuning = run(trials, initialiser, more_starts, fallback)
        sums = _sums_needed(compiled, tuning)
    except StoppedError:
        tuning = fallback.tuning()
        sums = design.sums
        trials.budget.was_hurried = True
    least = max(request.starts, 2 * (request.max_coalescence or 0) + 1)
    return with_witnesses(tuning, request)._replace(
        thin=request.thin or max(tuning.thin, math.ceil(least / request.draws)),
        thin_needed=0 if request.thin else tuning.thin_needed,
        iterations=trials.budget.spent,
        evaluations=trials.evaluations + initialiser.evaluations,
        budget=trials.budget.limit or 0,
        was_hurried=trials.budget.was_hurried,
        sums=sums,
    )


def _run(
    request: Request,
    compiled: CompiledModel,
    executor: Executor,
    progress: Progress,
    trials: Trials,
    initialiser: Initialiser,
    more_starts: Callable[[], list[Floats]],
    fallback: Fallback,
) -> Tuning:
    design = compiled.design
    starts = more_starts()

    def tick() -> None:
        compiled.target.engine.raise_if_stopped()  # a cluster's workers do not hear the alarm
        progress.tick()

    check_density(compiled, initialiser, starts)
    executor.require(Call(_densities, (np.array(starts[:_PROBED]),)))
    progress.phase("Pilot: finding the posterior")
    search = Search(trials, design, starts, more_starts)
    drive(executor, [search.run()], tick)
    known = (position[compiled.target.kept] for position in request.known_regions)
    drive(executor, [search.add_draws(list(filter(initialiser.is_possible, known)))], tick)
    pilot = Pilot(
        trials, design, initialiser, search, request.draws, request.thin, progress.phase, fallback
    )
    return drive(executor, [pilot.run(request.warm_start)], tick)[0]


def _sums_needed(compiled: CompiledModel, tuning: Tuning) -> Sums:
    """Not those that were compiled, if the pilot has found counts that come near their limits."""
    if not ((summation := compiled.design.marginal) and (mixture := tuning.mixture)):
        return compiled.design.sums
    least = mixture.main.log_mass - _SELDOM_DRAWN
    draws = np.vstack([each.draws for each in mixture.components if not each.log_mass < least])
    return sums_for(summation, draws)


def with_sums(
    request: Request, compiled: CompiledModel, sums: Sums, found: Mixture | None
) -> Request:
    """To begin again with these sums, without losing the regions that the pilot has `found`."""
    if not (found and (summation := compiled.design.marginal)):
        return replace(request, sums=sums)
    known = (summation.drawn(each.draws[-1])[0] for each in found.components)
    return replace(request, sums=sums, known_regions=(*request.known_regions, *known))


def _trials(request: Request, compiled: CompiledModel, executor: Executor, clock: Clock) -> Trials:
    each = clock.evaluation_seconds = _evaluation_seconds(compiled)
    if _USUAL_EVALUATIONS * each / executor.workers > WORTH_SAYING and not request.quiet:
        _log.info(
            f"This run will take minutes: each evaluation of the model takes {1000 * each:.3g} ms."
        )
    budget = Budget(request.tune)
    if request.time_limit:
        seconds = _PILOT_SHARE * clock.limit
        affordable = seconds * min(executor.workers, _BUSY_WORKERS) / each
        budget = Budget(request.tune, lambda: seconds - clock.elapsed(), affordable)
    return Trials(request.seed, executor.share, budget, each)


def _evaluation_seconds(compiled: CompiledModel) -> float:
    """With the rest of a step. Python's own share of the first timing would swamp a cheap one."""
    target = compiled.target
    position = compiled.recorder.position[compiled.target.kept]
    count = 1
    each = math.inf
    for timing in range(_TIMINGS if target.in_bounds(position) else 0):
        positions = np.tile(position, (count, 1))
        began = time.perf_counter()
        target.engine.call_rows(DENSITY, positions)
        each = min(each, (time.perf_counter() - began) / count)
        count = max(1, int(_TIMED_SECONDS / each))
        if each > (_TIMED_SECONDS if timing else _SURELY_WARM):
            break
    return (each if each < math.inf else 0) + _SECONDS_PER_COORDINATE * len(position)


def _densities(engine: Engine, positions: Matrix) -> Matrix:
    return evaluate_at(engine, positions).gradients
