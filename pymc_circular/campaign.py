"""The stages of one call to `sample_circular`: compile, tune, draw starts, run the circles."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymc.exceptions import SamplingError
from threadpoolctl import threadpool_limits

from pymc_circular import arguments
from pymc_circular.circle.circle import Circle, Plan
from pymc_circular.circle.cluster import DaskExecutor
from pymc_circular.circle.scheduler import Call, Executor, drive
from pymc_circular.circle.threads import ThreadExecutor
from pymc_circular.kernels.climb import ascend
from pymc_circular.kernels.engine import Engine, Keep, Key, Transition
from pymc_circular.kernels.native import Floats, Matrix
from pymc_circular.kernels.schedule import Schedule
from pymc_circular.progress import Progress
from pymc_circular.results import convert
from pymc_circular.steps.base import CoupledStep
from pymc_circular.steps.design import Design
from pymc_circular.target.points import Points
from pymc_circular.target.recorder import Recorder, entry_positions
from pymc_circular.tuning.dispersal import Dispersal
from pymc_circular.tuning.lab import Lab
from pymc_circular.tuning.pilot import Findings, Pilot
from pymc_circular.tuning.scouts import scout_starts
from pymc_circular.tuning.warmup import Explorer, tuned_hmc

_START_PURPOSE = 2
_START_ATTEMPTS = 1000
_PROBE_KEY = Key(0, 2**62)


@dataclass(frozen=True)
class Request:
    """The arguments of `sample_circular`, checked."""

    model: Any
    draws: int
    chains: int
    thin: int | None
    starts: int
    start_from: Any
    max_coalescence: int | None
    steps: list[CoupledStep]
    tune: int | None
    parallel: bool
    client: Any
    max_restarts: int | None
    wrap: bool
    cores: int
    blas_threads: int | None
    seed: int
    initvals: list[Any]
    var_names: list[str] | None
    target_accept: float | None
    options: dict[str, Any]


class Campaign:
    def __init__(self, request: Request, progress: Progress) -> None:
        """Compile everything, and fail on whatever is wrong with the model or the steps."""
        self.request, self._progress, began = request, progress, time.perf_counter()
        progress.phase("Compiling")
        chooses = request.start_from == "pilot" or request.thin is None
        self.design = Design(request.model, request.steps, request.target_accept, pilot=chooses)
        self.target, self.needs_pilot = self.design.target, chooses or self.design.needs_tuning
        self._points = Points(self.target)
        self._seeds = [self._points.from_initvals(values) for values in request.initvals]
        self._check_pilot_arguments()

        transformed = bool(request.options.get("include_transformed"))
        position = self._seeds[0] if self._seeds else self.target.layout.initial
        self.recorder = Recorder(self.target.graph, position, request.var_names, transformed)
        arguments.check_memory(request.chains, request.draws, self.recorder.size)
        self._recorder_number = self.target.add_function(self.recorder.function())
        self.traced = convert.traced_entries(self.recorder, request.chains, request.starts)

        discrete = self.design.discrete_updates if self.needs_pilot else self.design.untuned
        self._dispersal = Dispersal(self.target, discrete)
        self._load_kernels(discrete)
        self.findings: Findings | None = None
        self.tuning_steps = self.evaluations = 0
        self.compile_time = time.perf_counter() - began

    def _check_pilot_arguments(self) -> None:
        request = self.request
        if request.start_from == "prior" and (names := self._points.without_prior()):
            raise ValueError(
                f'`start_from="prior"` cannot draw {", ".join(map(repr, names))}, whose prior is '
                'improper or has no random generator. Use "pilot", or pass a callable.'
            )
        if self.needs_pilot and request.tune == 0:
            raise ValueError(
                "`tune=0` forbids the pilot, which this run needs. Leave `tune` out (it is not "
                "burn-in), or give `step` with every number set, and `start_from`."
            )
        unused = {"initvals": request.initvals, "tune": request.tune}
        for name in (name for name, value in unused.items() if value and not self.needs_pilot):
            warnings.warn(f"`{name}` has no effect, because no pilot runs.", stacklevel=4)
        leaves = self.design.untuned.leaves()
        if request.target_accept and not any(
            hasattr(update, "force_cap") and update.target_accept for update in leaves
        ):
            warnings.warn(
                "`target_accept` has no effect, because no gradient step is tuned.", stacklevel=4
            )

    def _load_kernels(self, discrete: Schedule) -> None:
        design, target = self.design, self.target
        target.engine.link()
        Transition(design.untuned).load()
        if self.needs_pilot:
            self._points.without_prior()  # builds the function that draws from the prior
            hmc = tuned_hmc(design.blank_geometry.metric, None)
            Explorer(discrete, hmc).transition().load()
            if target.continuous:
                ascend.load()
            if design.needs_closing:
                Transition(design.closed(design.untuned, design.blank_geometry, 1.0)).load()

    @contextmanager
    def workers(self) -> Iterator[Executor]:
        request, engine = self.request, self.target.engine
        executor: Executor
        with threadpool_limits(request.blas_threads, user_api="blas"):
            if request.client is not None:
                executor = DaskExecutor(engine, request.client, request.blas_threads)
            else:
                executor = ThreadExecutor(engine, request.cores)
            try:
                yield executor
            finally:
                executor.close()

    def tune(self, executor: Executor) -> None:
        request, lab = self.request, Lab(self.request.seed, executor.share, self.request.tune)
        if request.start_from != "pilot":  # a faulty callable should not have to wait its turn
            self._draw_start(np.random.default_rng([request.seed, _START_PURPOSE]))
        if not self.needs_pilot:
            return
        starts = scout_starts(self.target, self._points, self._dispersal, self._seeds, lab.rng)
        self._check_density(starts[:3])
        executor.require(Call(_densities, (np.array(starts[:8]),)))
        pilot = Pilot(
            lab,
            self.target,
            self.design,
            self._dispersal,
            request.target_accept,
            self._progress.phase,
        )
        job = pilot.run(starts, request.draws, request.thin)
        (self.findings,) = drive(executor, [job], self._progress.tick)
        self.tuning_steps, self.evaluations = lab.iterations, self.evaluations + lab.evaluations

    def _check_density(self, positions: list[Floats]) -> None:
        if self.target.engine.calls_python:
            self.evaluations += 3
            if len({self.target.density(positions[0]) for _ in range(3)}) > 1:
                raise ValueError(
                    "The log density is random: it differs between calls at the same point, so "
                    "coupled chains could never meet. Make the model's Python Op deterministic, "
                    "for instance by seeding its simulator afresh in every call."
                )
        self._dispersal.refuse_pinned(np.array(positions))
        self.design.check_conditionals(positions)

    def _draw_start(self, rng: np.random.Generator) -> Floats:
        source = self.request.start_from
        if source == "pilot":
            assert self.findings is not None
            return self.findings.starts(rng)
        for _ in range(_START_ATTEMPTS):
            if source == "prior":
                position = self._points.from_prior(rng)
            else:
                position = self._points.from_constrained(source(rng), "`start_from`")
            if self._dispersal.is_possible(position):
                return position + 0.0
        terms = (
            self.target.graph.impossible_terms(position) if self.target.in_bounds(position) else []
        )
        raise SamplingError(
            f"`start_from` gave no start with a finite log density in {_START_ATTEMPTS} tries"
            + (f"; at the last it is not finite for {', '.join(map(repr, terms))}" if terms else "")
            + '. Check the data, or use `start_from="pilot"`.'
        )

    def _starts(self, chain: int) -> Matrix:
        rng = np.random.default_rng([self.request.seed, _START_PURPOSE, chain + 1])
        positions = [self._draw_start(rng) for _ in range(self.request.starts)]
        if chain == 0 and not self.needs_pilot:
            self._check_density(positions[:3])
            self._dispersal.refuse_frozen(np.array(positions[:1]), rng)
        return np.array([self.design.with_momentum(position, rng) for position in positions])

    def plan(self) -> Plan:
        request, findings = self.request, self.findings
        thin = request.thin
        if thin is None:
            assert findings is not None
            least = max(request.starts, 2 * (request.max_coalescence or 0) + 1)
            thin = max(findings.thin, math.ceil(least / request.draws))
        limit, restarts = request.max_coalescence, request.max_restarts
        traced = entry_positions(self.traced)
        return Plan(
            transition=findings.transition if findings else Transition(self.design.untuned),
            keep=Keep(thin, recorder=self._recorder_number, draws=True, traced=traced),
            seed=request.seed,
            draws=request.draws,
            starts=request.starts,
            max_coalescence=(request.draws * thin - 1) // 2 if limit is None else limit,
            parallel=request.parallel,
            # By then a start that has not met is censored, so more stages would gain nothing.
            max_restarts=request.starts // 2 + 1 if restarts is None else restarts,
            wrap=request.wrap,
        )

    def sample(self, executor: Executor, plan: Plan) -> tuple[list[Circle], np.ndarray]:
        """Run the circles; after Ctrl-C, return those that had finished."""
        request, shared = self.request, executor.share(plan)
        draws = np.empty((request.chains, request.draws, self.recorder.size))
        circles = []
        for chain in range(request.chains):
            starts = self._starts(chain)
            circles.append(Circle(plan, shared, chain, starts, draws[chain]))
            if chain == 0:
                executor.require(Call(_short_run, (plan.transition, starts[0])))
        self.target.engine.signals["transitions"] = 0
        self._progress.phase("Sampling the circles", self._fraction(circles, plan))
        try:
            drive(executor, [circle.run() for circle in circles], self._progress.tick)
        except KeyboardInterrupt:
            done = [chain for chain, circle in enumerate(circles) if circle.finished]
            if not done:
                raise
            warnings.warn(
                f"Sampling was interrupted: returning the {len(done)} of {len(circles)} circles "
                "that had finished. Circles that finish first tend to be those that met soonest.",
                stacklevel=3,
            )
            for place, chain in enumerate(done):
                draws[place] = draws[chain]
            self.evaluations += sum(c.evaluations for c in circles if not c.finished)
            circles, draws = [circles[chain] for chain in done], draws[: len(done)]
        else:
            self._progress.phase("Finished", lambda: 1.0)
        self.evaluations += self._dispersal.evaluations + sum(c.evaluations for c in circles)
        return circles, draws

    def _fraction(self, circles: list[Circle], plan: Plan) -> Callable[[], float]:
        signals, total = self.target.engine.signals, len(circles) * plan.length

        def fraction() -> float:
            # Threads count as they go; a cluster reports whole segments. Wrapping takes the rest.
            run = max(int(signals["transitions"]), sum(circle.progress for circle in circles))
            finished = sum(circle.finished for circle in circles) / len(circles)
            return 0.9 * min(run / total, 1.0) + 0.1 * finished

        return fraction


def _densities(engine: Engine, positions: Matrix) -> Matrix:
    return np.array([engine.call(0, position) for position in positions])


def _short_run(engine: Engine, transition: Transition, start: Floats) -> Matrix:
    run = engine.run(transition, _PROBE_KEY, start, range(8), Keep(states=True))
    return np.column_stack([run.states, run.lp])
