"""Stage 4: run the circles."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_circular.circle.circle import Circle, Plan, default_max_coalescence
from pymc_circular.density.function import UndefinedError
from pymc_circular.density.recorder import entry_positions
from pymc_circular.engine.engine import Engine, Keep, Key, Transition
from pymc_circular.execution.scheduler import Call, Executor, drive
from pymc_circular.native import Floats, Matrix
from pymc_circular.pilot.tuning import Tuning
from pymc_circular.pipeline.compiling import CompiledModel
from pymc_circular.pipeline.request import Request
from pymc_circular.pipeline.starts import draw_starts
from pymc_circular.progress import Progress

_BRIEF_LOOK = 10  # so that starts which will not meet cost no more than the circle
_PROBE_KEY = Key(0, 2**62)


class Circles(NamedTuple):
    plan: Plan
    finished: list[Circle]
    draws: np.ndarray  # (chain, draw, entry)
    evaluations: int


def plan_circles(request: Request, compiled: CompiledModel, tuning: Tuning) -> Plan:
    limit, restarts = request.max_coalescence, request.max_restarts
    length = request.draws * tuning.thin
    if tuning.thin_needed:  # only enough to show what fails
        limit = limit or max(1, default_max_coalescence(length) // _BRIEF_LOOK)
        restarts = restarts or 0
    traced = entry_positions(compiled.traced)
    return Plan(
        transition=tuning.transition,
        keep=Keep(tuning.thin, recorder=compiled.recorder_number, draws=True, traced=traced),
        seed=request.seed,
        draws=request.draws,
        starts=request.starts,
        max_coalescence=limit or default_max_coalescence(length),
        parallel=request.parallel,
        # By then a start that has not met is censored, so more stages would gain nothing.
        max_restarts=request.starts // 2 + 1 if restarts is None else restarts,
        wrap=request.wrap,
    )


def run_circles(
    request: Request,
    compiled: CompiledModel,
    tuning: Tuning,
    executor: Executor,
    progress: Progress,
) -> Circles:
    """After Ctrl-C, returns those that had finished."""
    plan, dispersal = plan_circles(request, compiled, tuning), compiled.new_dispersal()
    plan.transition.load()
    shared, engine = executor.share(plan), compiled.target.engine
    draws = np.empty((request.chains, request.draws, compiled.recorder.size))
    circles = []
    for chain in range(request.chains):
        starts = draw_starts(request, compiled, tuning.starts, dispersal, chain)
        starts = plan.transition.state_at(starts)
        circles.append(Circle(plan, shared, chain, starts, draws[chain]))
        if chain == 0:
            executor.require(Call(_short_run, (plan.transition, starts[0])))
    engine.signals["transitions"] = 0
    progress.phase("Sampling the circles", _fraction_done(engine, circles, plan))
    try:
        drive(executor, [circle.run() for circle in circles], progress.tick)
    except UndefinedError as error:
        raise compiled.recorder.undefined_at(error.argument) from None
    except KeyboardInterrupt:
        if not any(circle.finished for circle in circles):
            raise
        warnings.warn(
            f"Sampling was interrupted: returning the {sum(c.finished for c in circles)} of "
            f"{len(circles)} circles that had finished. Circles that finish first tend to be "
            "those that met soonest.",
            stacklevel=3,
        )
    else:
        progress.phase("Finished", lambda: 1.0)
    done = [chain for chain, circle in enumerate(circles) if circle.finished]
    for place, chain in enumerate(done):
        if place != chain:
            draws[place] = draws[chain]
    evaluations = dispersal.evaluations + sum(circle.evaluations for circle in circles)
    return Circles(plan, [circles[chain] for chain in done], draws[: len(done)], evaluations)


def _fraction_done(engine: Engine, circles: list[Circle], plan: Plan) -> Callable[[], float]:
    def fraction() -> float:
        # Threads count as they go; a cluster reports whole segments. Wrapping takes the rest.
        run = max(int(engine.signals["transitions"]), sum(circle.progress for circle in circles))
        finished = sum(circle.finished for circle in circles) / len(circles)
        return 0.9 * min(run / (len(circles) * plan.length), 1.0) + 0.1 * finished

    return fraction


def _short_run(engine: Engine, transition: Transition, start: Floats) -> Matrix:
    run = engine.run(transition, _PROBE_KEY, start, range(8), Keep(states=True))
    return np.column_stack([run.states, run.lp])
