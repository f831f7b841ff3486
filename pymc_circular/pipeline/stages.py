"""The stages that share a compiled model, its workers and any checkpoint."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

from pymc_circular.chains.execution.executors import open_executor
from pymc_circular.graph.summing.choice import wider_sums
from pymc_circular.pipeline.clock import Clock
from pymc_circular.pipeline.compiling import compiled_for
from pymc_circular.pipeline.continuing import check_sums
from pymc_circular.pipeline.ending import Ending
from pymc_circular.pipeline.planning import RunPlan, look_ahead
from pymc_circular.pipeline.request import Request
from pymc_circular.pipeline.resuming import resuming
from pymc_circular.pipeline.running import Circles, run_circles
from pymc_circular.pipeline.tuning import tune_sampler, with_sums
from pymc_circular.progress import Progress
from pymc_circular.tuning.pilot.tuning import Tuning


class Planned(NamedTuple):
    tuning: Tuning
    run_plan: RunPlan


class Stages(ExitStack):
    """Only draws can show that a sum over a count is too short. A stage that finds one so goes
    back to `compile` with a longer one, which replaces `request` and `compiled`.
    """

    def __init__(self, request: Request, new_progress: Callable[[], Progress], ending: Ending):
        super().__init__()
        self.request, self._new_progress, self._ending = request, new_progress, ending
        self.seconds = 0.0  # of all stages but compiling

    def compile(self) -> None:
        self.close()
        self._progress = self.enter_context(self._new_progress())
        self.compiled = self.enter_context(compiled_for(self.request))
        self._saved = self.enter_context(resuming(self.request, self.compiled))
        self._workers = self.enter_context(ExitStack())
        self._hire_workers()
        check_sums(self.request, self.compiled)
        self._clock = Clock(self.request.time_limit, self.seconds)

    def tune(self) -> Planned:
        """Or recall what an earlier call with the same checkpoint decided."""
        recalled = self._saved.recall_plan()
        tuning = recalled[0] if recalled else self._run_pilot()
        if tuning.sums != self.compiled.design.sums:
            found = None if recalled else tuning.mixture
            self._compile_again(with_sums(self.request, self.compiled, tuning.sums, found))
            return self.tune()
        if recalled:
            return Planned(tuning.for_model(self.compiled.target.graph), recalled[1])
        run_plan = look_ahead(self.request, self.compiled, tuning, self._executor, self._clock)
        self._saved.keep_plan(tuning, run_plan)
        return Planned(tuning, run_plan)

    def run_circles(self, planned: Planned) -> tuple[Planned, Circles]:
        """With the plan as it was carried out."""
        request, tuning = planned.run_plan.applied(self.request, planned.tuning)
        run = partial(run_circles, request, self.compiled, tuning, planned.run_plan.pace)
        run = partial(run, progress=self._progress, clock=self._clock, ending=self._ending)
        circles = self._saved.circles(self._executor, tuning, run)
        self.seconds = self._clock.elapsed()
        summation = self.compiled.design.summation
        if summation and summation.windowed and circles.was_cut and self._may_repeat(circles):
            self._ending.cancel()
            sums = wider_sums(summation)
            self._compile_again(with_sums(self.request, self.compiled, sums, tuning.mixture))
            return self.run_circles(self.tune())
        self._ending.has_draws = True
        return planned._replace(tuning=tuning), circles

    def _run_pilot(self) -> Tuning:
        executor = self._saved.for_pilot(self._executor)
        engine = self.compiled.target.engine
        tuning = tune_sampler(self.request, self.compiled, executor, self._progress, self._clock)
        if engine.is_stopped:  # with calls of the pilot's still under way
            self._workers.close()
            engine.reset()
            self._hire_workers()
        return tuning

    def _hire_workers(self) -> None:
        request, engine = self.request, self.compiled.target.engine
        workers = open_executor(engine, request.cores, request.blas_threads, request.client)
        self._executor = self._workers.enter_context(workers)

    def _compile_again(self, request: Request) -> None:
        self.request = request
        self.seconds = self._clock.elapsed()
        self.compile()

    def _may_repeat(self, circles: Circles) -> bool:
        """A checkpoint or a time limit binds the run to its plan, and it then fails."""
        is_bound = self.request.checkpoint or self.request.time_limit
        return not (is_bound or circles.stopped_by or self._ending.was_interrupted)
