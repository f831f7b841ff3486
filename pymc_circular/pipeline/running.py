"""Stage 4: run the circles."""

import gc
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_circular.chains.circle.circle import Circle, Earlier
from pymc_circular.chains.circle.plan import Pace, Plan, default_max_coalescence
from pymc_circular.chains.engine.engine import Engine
from pymc_circular.chains.engine.runs import Keep, Key
from pymc_circular.chains.engine.transition import Transition
from pymc_circular.chains.execution.checkpoint import remembered
from pymc_circular.chains.execution.scheduler import Call, Executor, drive
from pymc_circular.compiler.failures import UndefinedError
from pymc_circular.graph.density.recorder import entry_positions
from pymc_circular.native import Floats, Matrix
from pymc_circular.pipeline.clock import Clock
from pymc_circular.pipeline.compiling import CompiledModel
from pymc_circular.pipeline.ending import Ending
from pymc_circular.pipeline.request import Request
from pymc_circular.pipeline.starts import draw_starts, typical_states
from pymc_circular.progress import Progress
from pymc_circular.tuning.pilot.tuning import Tuning
from pymc_circular.warning import warn

_BRIEF_LOOK = 10  # so that starts which will not meet cost no more than the circle
_MANY_ENTRIES = 2**24  # of a result, whose making then takes far longer than a collection
_PROBE_KEY = Key(0, 2**62)
_ENTRIES_PER_ANCHORED = 20  # so anchors add a twentieth to a result, and reaching any draw is quick


class Circles(NamedTuple):
    plan: Plan
    kept: list[Circle]
    draws: np.ndarray  # (chain, draw, entry); fewer than planned if the run was stopped
    evaluations: int
    planned_chains: list[int]
    stopped_by: str
    exclusions: Matrix  # some of the positions that the density ruled out, in the pilot too

    @property
    def was_cut(self) -> bool:
        """Whether a sum over a count left out values that mattered, which makes `lp` NaN."""
        return any(np.isnan(circle.record.lp).any() for circle in self.kept)


class _OutOfTimeError(Exception):
    pass


def plan_circles(request: Request, compiled: CompiledModel, tuning: Tuning, pace: Pace) -> Plan:
    limit, restarts = request.max_coalescence, request.max_restarts
    length = request.draws * tuning.thin
    if tuning.thin_needed:  # only enough to show what fails
        limit = limit or max(1, default_max_coalescence(length) // _BRIEF_LOOK)
        restarts = restarts or 0
    spacing = _ENTRIES_PER_ANCHORED * -(
        -compiled.target.layout.size // max(compiled.recorder.size, 1)
    )
    keep = Keep(
        tuning.thin,
        recorder=compiled.recorder_number,
        draws=True,
        traced=entry_positions(compiled.traced),
        anchor_every=spacing * tuning.thin,
    )
    return Plan(
        transition=tuning.transition,
        keep=keep,
        seed=request.seed,
        draws=request.draws,
        starts=request.starts,
        max_coalescence=limit or default_max_coalescence(length),
        parallel=request.parallel,
        # By then a start that has not met is censored, so more stages would gain nothing.
        max_restarts=request.starts // 2 + 1 if restarts is None else restarts,
        wrap=request.wrap,
        first_starts=request.first_starts,
        pace=pace,
    )


def run_circles(
    request: Request,
    compiled: CompiledModel,
    tuning: Tuning,
    pace: Pace,
    executor: Executor,
    progress: Progress,
    clock: Clock,
    ending: Ending,
    earlier: Mapping[int, Earlier | None] | None = None,
) -> Circles:
    """`earlier` names the chains to run, if not the first few, and what is known of each."""
    plan = plan_circles(request, compiled, tuning, pace)
    plan.transition.load()
    shared, engine = executor.share(plan.transition), compiled.target.engine
    earlier_exclusions = engine.exclusions.take()  # so that the circles' cannot crowd them out
    shape = request.chains, request.draws, compiled.recorder.size
    if math.prod(shape) > _MANY_ENTRIES:
        gc.collect()  # a DataTree refers to itself, so an earlier result outlives its last use
    draws = np.empty(shape)
    circles: list[Circle] = []
    evaluations, may_disperse = 0, clock.affords(request.chains * request.starts)
    for own, (chain, known) in zip(
        draws, (earlier or dict.fromkeys(range(request.chains))).items(), strict=True
    ):
        draw = partial(_start_states, request, compiled, tuning, plan, chain, may_disperse)
        starts, cost = remembered(executor, f"starts-{chain}", draw)
        evaluations += cost
        if not circles:
            executor.require(Call(_short_run, (plan.transition, starts[0])))
        circles.append(Circle(plan, shared, chain, starts, own, known))
    engine.signals["transitions"], stopped_by = 0, ""
    progress.phase(
        "Sampling the circles", _fraction_done(engine, circles, plan), pace.seconds, clock.left()
    )

    def tick() -> None:
        progress.tick()
        if clock.left() < 0 and any(circle.unbroken_draws() for circle in circles):
            raise _OutOfTimeError

    try:
        drive(executor, [circle.run() for circle in circles], tick)
        ending.begin()
    except UndefinedError as error:
        raise compiled.recorder.undefined_at(error.argument) from None
    except (KeyboardInterrupt, _OutOfTimeError) as stop:
        ending.begin()
        if not any(circle.unbroken_draws() for circle in circles):
            raise
        if not all(circle.finished for circle in circles):
            stopped_by = "time_limit" if isinstance(stop, _OutOfTimeError) else "interrupt"
    else:
        with suppress(OSError):  # a log that can take no more
            progress.phase("Finished", lambda: 1.0)
    evaluations += sum(circle.evaluations for circle in circles)
    exclusions = np.concatenate([engine.exclusions.take(), earlier_exclusions])
    chains = [circle.chain for circle in circles]
    found = Circles(plan, *_most_draws(circles, draws), evaluations, chains, stopped_by, exclusions)
    if stopped_by:
        cause = "reached its time limit" if stopped_by == "time_limit" else "was interrupted"
        warn(
            f"Sampling {cause}: returning {found.draws.shape[1]} of {plan.draws} draws from "
            f"{len(found.kept)} of {len(circles)} circles. `extend` can finish them."
        )
    return found


def _start_states(
    request: Request,
    compiled: CompiledModel,
    tuning: Tuning,
    plan: Plan,
    chain: int,
    may_disperse: bool,
) -> tuple[Matrix, int]:
    """With the evaluations that they took. Without time for those, no circle will end either."""
    if tuning.mixture and not may_disperse:
        return typical_states(request, compiled, tuning, request.starts), 0
    initialiser = compiled.new_initialiser()
    starts = draw_starts(request, compiled, tuning.mixture, initialiser, chain)
    return plan.transition.state_at(starts), initialiser.evaluations


def _most_draws(circles: list[Circle], draws: np.ndarray) -> tuple[list[Circle], np.ndarray]:
    """Chains must be equally long, so one that is far behind is left out."""
    counts = np.array([circle.unbroken_draws() for circle in circles])
    count = max(sorted(counts), key=lambda count: count * (counts >= count).sum())
    kept = np.flatnonzero(counts >= count)
    whole = len(kept) == len(circles) and count == draws.shape[1]
    return [circles[k] for k in kept], draws if whole else draws[kept, :count]


def _fraction_done(engine: Engine, circles: list[Circle], plan: Plan) -> Callable[[], float]:
    def fraction() -> float:
        # Threads count as they go; a cluster reports whole calls. Wrapping takes the rest.
        run = max(int(engine.signals["transitions"]), sum(circle.progress for circle in circles))
        finished = sum(circle.finished for circle in circles) / len(circles)
        return 0.9 * min(run / (len(circles) * plan.length), 1.0) + 0.1 * finished

    return fraction


def _short_run(engine: Engine, transition: Transition, start: Floats) -> Matrix:
    run = engine.run(transition, _PROBE_KEY, start, range(8), Keep(states=True))
    return np.column_stack([run.states, run.lp])
