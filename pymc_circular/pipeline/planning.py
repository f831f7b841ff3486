"""Between tuning and running: choose the number of draws, and foresee how long they will take."""

import itertools
import logging
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_circular.chains.circle.plan import Pace
from pymc_circular.chains.engine.engine import Engine
from pymc_circular.chains.engine.runs import Keep, Key, Leg
from pymc_circular.chains.engine.transition import Transition
from pymc_circular.chains.execution.scheduler import Call, Executor, run_calls
from pymc_circular.graph.density.recorder import entry_positions, entry_values
from pymc_circular.native import Floats, Ints, Matrix
from pymc_circular.pipeline.clock import Clock
from pymc_circular.pipeline.compiling import CompiledModel, check_result_fits
from pymc_circular.pipeline.request import Request
from pymc_circular.pipeline.starts import typical_states
from pymc_circular.progress import WORTH_SAYING, as_duration
from pymc_circular.results.ess import least_ess
from pymc_circular.tuning.pilot.coupling.thinning import MEETINGS_PER_CIRCLE, USUAL_DRAWS
from pymc_circular.tuning.pilot.tuning import Tuning

_log = logging.getLogger("pymc.circular")
_FIRST_STREAM = 2**56  # apart from those of the circles and the pilot
_TIMED_SHARE, _FEWEST_TIMED, _MOST_TIMED = 1 / 500, 4, 2000  # of the transitions to come
_TIMED_SHARE_OF_LIMIT = 0.01  # in seconds, where a trial of fixed length might take them all
_TIMED_STEPS = 8  # evaluations in a transition, before one has been timed
_LONG_RUN = 1.0  # seconds from which a run is paced
_PIECE, _PIECE_IF_STOPPABLE, _PIECES_PER_LIMIT = 10.0, 1.0, 40  # seconds in one call
_TRIAL_CHAINS, _TRIAL_DRAWS, _TRIAL_ESS, _MOST_TRIALS = 4, 250, 200, 4  # gives ESS within a third
_TRIAL_ELEMENTS = 256
_ESS_MARGIN, _FEWEST_DRAWS = 1.15, 100
_USABLE = 0.75  # of the time left; the rest allows for a machine that slows down
_RUNS_PER_MEETING = 3  # a start's two chains until they meet, and about one rerun


class RunPlan(NamedTuple):
    draws: int
    thin: int
    parallel: bool
    pace: Pace
    evaluations: int
    is_shortened: bool = False  # by the time limit, to fewer draws than usual or than were asked

    def applied(self, request: Request, tuning: Tuning) -> tuple[Request, Tuning]:
        return replace(request, draws=self.draws, parallel=self.parallel), tuning._replace(
            thin=self.thin
        )


class _Trial(NamedTuple):
    entries: Matrix
    end: Floats
    seconds: float
    evaluations: int


def _trial(
    engine: Engine,
    transition: Transition,
    key: Key,
    start: Floats,
    length: int,
    keep: Keep,
    entries: Ints,
) -> _Trial:
    seconds: list[float] = []
    (run,) = engine.run_legs(transition, [Leg(key, start, range(length))], keep, 0, seconds.append)
    return _Trial(run.draws[:, entries], run.end, seconds[0], run.evaluations)


def look_ahead(
    request: Request,
    compiled: CompiledModel,
    tuning: Tuning,
    executor: Executor,
    clock: Clock,
    known_draws: int = 0,
) -> RunPlan:
    """`known_draws` of each chain need not be run again."""
    (transition := tuning.transition).load()
    shared, states = (
        executor.share(transition),
        typical_states(request, compiled, tuning, _TRIAL_CHAINS),
    )
    chosen, streams = (
        compiled.recorder.spread_entries(_TRIAL_ELEMENTS),
        itertools.count(_FIRST_STREAM),
    )
    spent: list[int] = []

    def trial(starts: Matrix, length: int) -> list[_Trial]:
        keep = Keep(tuning.thin, recorder=compiled.recorder_number, draws=True)
        arguments = [
            (shared, Key(request.seed, next(streams)), x, length, keep, entry_positions(chosen))
            for x in starts
        ]
        found = run_calls(executor, [Call(_trial, each) for each in arguments])
        spent.extend(each.evaluations for each in found)
        return found

    length = int(
        np.clip(
            _TIMED_SHARE * request.chains * request.draws * tuning.thin, _FEWEST_TIMED, _MOST_TIMED
        )
    )
    length = 1 if request.time_limit else length
    if clock.affords(_TIMED_STEPS):
        (timed,) = trial(states[:1], length)
    else:  # and there will be time for few draws, whatever the plan
        timed = _Trial(np.empty((0, 0)), states[0], _TIMED_STEPS * clock.evaluation_seconds, 1)
    while request.time_limit and timed.seconds < min(
        _TIMED_SHARE_OF_LIMIT * clock.limit, _LONG_RUN / 10
    ):
        (timed,) = trial(states[:1], length := 2 * length)
    each, draws = timed.seconds / length, request.draws
    rate = (
        min(executor.workers, request.chains * (request.starts if request.parallel else 1)) / each
    )

    if request.target_ess:
        rows, least = _TRIAL_DRAWS, 0.0
        for _ in range(_MOST_TRIALS):
            if least >= _TRIAL_ESS or _TRIAL_CHAINS * rows * tuning.thin / rate > clock.left() / 4:
                break
            found = trial(states, rows * tuning.thin)
            least = least_ess(np.array([entry_values(chosen, x.entries) for x in found]))
            draws = math.ceil(
                _ESS_MARGIN * request.target_ess / least * _TRIAL_CHAINS * rows / request.chains
            )
            states, rows = np.array([x.end for x in found]), 2 * rows
        to_meet = max(
            min(MEETINGS_PER_CIRCLE * tuning.meeting_time, request.draws * tuning.thin),
            request.starts,
            2 * (request.max_coalescence or 0) + 1,
        )
        draws = max(draws, _FEWEST_DRAWS, math.ceil(to_meet / tuning.thin))
        check_result_fits(request, draws, compiled.design.whole, compiled.recorder)

    run_plan = RunPlan(draws, tuning.thin, request.parallel, Pace(), sum(spent))
    if request.time_limit:
        run_plan = _within(
            run_plan, request, compiled, tuning, _USABLE * clock.left() * rate / request.chains
        )
    length = run_plan.draws * run_plan.thin
    transitions = request.chains * (
        length - known_draws * run_plan.thin + _checking(request, tuning, length)
    )
    seconds = min(transitions / rate, max(clock.left(), 0))
    if seconds > WORTH_SAYING and not request.quiet:
        evaluations = max(timed.evaluations, 1)
        _log.info(
            f"This run will take about {as_duration(seconds)}: {transitions:,.0f} transitions "
            f"(thin={run_plan.thin}) of {evaluations * each / timed.seconds:.3g} evaluations, at "
            f"{1000 * timed.seconds / evaluations:.3g} ms each, {executor.workers} at a time."
        )
    pace = _pace(request, executor.workers, each * run_plan.thin, seconds)
    return run_plan._replace(
        pace=pace._replace(transition_seconds=each, meeting_time=tuning.meeting_time or math.inf)
    )


def _checking(request: Request, tuning: Tuning, length: float) -> float:
    """The transitions that one circle's starts take."""
    return request.starts * _RUNS_PER_MEETING * min(tuning.meeting_time, length / 2)


def _within(
    run_plan: RunPlan, request: Request, compiled: CompiledModel, tuning: Tuning, affordable: float
) -> RunPlan:
    """Shorten each circle to what is `affordable`, in transitions, if it could then still close."""
    wanted = run_plan.draws * run_plan.thin
    length = affordable - _checking(request, tuning, wanted)
    if length >= wanted:
        return run_plan
    least = max(
        request.starts,
        2 * (request.max_coalescence or 0) + 1,
        _RUNS_PER_MEETING * tuning.meeting_time,
    )
    # The pilot of a user's own steps looks at `draws`, so fewer would not replay.
    can_close = length >= least and not (request.steps and compiled.design.needs_closing)
    thin = request.thin or int(
        np.clip((length if can_close else affordable) // _FEWEST_DRAWS, 1, run_plan.thin)
    )
    if not can_close:  # an ordinary chain makes the most of the time
        return run_plan._replace(
            thin=max(thin, math.ceil(request.starts / run_plan.draws)), parallel=False
        )
    draws = min(run_plan.draws, math.ceil(length / thin))
    return run_plan._replace(
        draws=draws,
        thin=thin,
        is_shortened=draws < min(run_plan.draws, USUAL_DRAWS) or thin < run_plan.thin,
    )


def _pace(request: Request, workers: int, draw_seconds: float, seconds: float) -> Pace:
    is_stoppable = bool(request.checkpoint or request.time_limit)
    if seconds < _LONG_RUN and not request.time_limit:
        return Pace(seconds=seconds)
    piece = (
        min(_PIECE_IF_STOPPABLE, (request.time_limit or math.inf) / _PIECES_PER_LIMIT)
        if is_stoppable
        else _PIECE
    )
    # Twice as many calls as threads keep those busy.
    return Pace(math.ceil(2 * workers / request.chains), math.ceil(piece / draw_seconds), seconds)
