"""Stage 2: compile everything, and fail on whatever is wrong with the model or the steps."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

from pymc_circular.chains.engine import placing
from pymc_circular.chains.engine.schedule import Schedule, entry_of
from pymc_circular.chains.engine.transition import Transition
from pymc_circular.chains.kernels.hmc import HMC
from pymc_circular.compiler.function import NUMBA
from pymc_circular.compiler.interpreter import fixed_values
from pymc_circular.graph.density.checking import Check, checked
from pymc_circular.graph.density.fingerprint import fingerprint
from pymc_circular.graph.density.points import Points
from pymc_circular.graph.density.recorder import Recorder, Stored
from pymc_circular.graph.density.reuse import forget, live_data, replaceable_data, reused, state_of
from pymc_circular.graph.density.target import Target
from pymc_circular.graph.summing.checking import SummedCheck
from pymc_circular.native import Floats, compile_aside
from pymc_circular.pipeline.request import Request
from pymc_circular.pipeline.resources import check_memory
from pymc_circular.results import convert
from pymc_circular.tuning.geometry.conditional_fit import solve_elements
from pymc_circular.tuning.pilot.initialiser import Initialiser
from pymc_circular.tuning.pilot.sampler import Sampler
from pymc_circular.tuning.pilot.search.lbfgs import ascend
from pymc_circular.tuning.steps.automatic import LARGEST_INDEPENDENT, tuned_hmc
from pymc_circular.tuning.steps.design import Design
from pymc_circular.warning import warn


class CompiledModel(NamedTuple):
    design: Design
    points: Points
    initial_positions: list[Floats]  # from `initvals`, for the whole model
    recorder: Recorder
    recorder_number: int
    traced: list[tuple[Stored, int]]
    needs_pilot: bool
    fingerprint: dict[str, Any]
    seconds: float
    check: Check

    @property
    def target(self) -> Target:
        return self.design.target

    def new_initialiser(self) -> Initialiser:
        design = self.design
        return Initialiser(
            self.target, design.discrete_updates if self.needs_pilot else design.untuned
        )


@contextmanager
def compiled_for(request: Request) -> Iterator[CompiledModel]:
    """That of the last call on this model, if only data have changed. The draws are the same."""
    model, options = request.model, request.options
    if request.steps or request.is_extension or options.get("coords") or options.get("dims"):
        yield compile_model(request)
        return
    settings = [
        request.var_names,
        request.target_accept,
        request.reparameterize,
        request.backend,
        bool(options.get("include_transformed")),
    ]
    state = settings, _chooses(request), state_of(model, replaceable_data(model))
    with reused(
        model, "sampling", state, partial(compile_model, request), partial(_renewed, request)
    ) as compiled:
        yield compiled
    if compiled.target.engine.was_abandoned:  # a thread may still be inside the model
        forget(model, "sampling")


def _chooses(request: Request) -> bool:
    return request.start_from == "pilot" or request.thin is None


def compile_model(request: Request) -> CompiledModel:
    began = time.perf_counter()
    if request.cores > 1 and not request.steps:
        _begin_kernels()
    compiled = checked(partial(_compile, request), request.backend)
    return compiled._replace(seconds=time.perf_counter() - began)


def _compile(request: Request, backend: str) -> CompiledModel:
    design = Design(
        request.model,
        request.steps,
        request.target_accept,
        pilot=_chooses(request),
        reparameterise=request.reparameterize,
        live={} if backend == NUMBA else live_data(request.model, bool(request.steps)),
        backend=backend,
        sums=request.sums,
    )
    whole, target = design.whole, design.target
    needs_pilot = _chooses(request) or design.needs_tuning
    points = Points(whole)
    positions = [points.from_initvals(values) for values in request.initvals]
    _check_pilot_arguments(request, design, points, needs_pilot)

    transformed = bool(request.options.get("include_transformed"))
    position = positions[0] if positions else whole.layout.initial
    recorder = Recorder(whole.graph, position, request.var_names, transformed)
    check_result_fits(request, request.draws, whole, recorder)
    if not request.is_extension:  # whose model is compared with one that was labelled
        convert.check_labels(recorder, request.model, request.options)
    number = whole.add_function(record := recorder.function())
    compared = recorder, number, positions, design.conditionals
    if design.marginal:
        number = design.marginal.add_recorder(record)
    traced = convert.traced_entries(recorder, request.chains, request.starts)

    if design.automatic:
        target.add_forms(
            target.layout.size <= LARGEST_INDEPENDENT and not len(target.layout.discrete)
        )

    target.engine.link()
    if needs_pilot and not request.is_extension:
        _prepare_pilot(design, points)
    if whole.in_bounds(recorder.position):
        whole.engine.rehearse(recorder.position)
        if target is not whole:
            target.engine.rehearse(recorder.position[target.kept])
    Transition(design.untuned).load()
    known_by = fingerprint(whole, recorder.expressions)
    check = SummedCheck(design.marginal, *compared) if design.marginal else Check(whole, *compared)
    return CompiledModel(
        design, points, positions, recorder, number, traced, needs_pilot, known_by, 0.0, check
    )


def check_result_fits(request: Request, draws: int, whole: Target, recorder: Recorder) -> None:
    model, terms = request.model, dict(whole.graph.terms)
    sizes = {f"{x.name!r} out of `var_names`": math.prod(x.shape) for x in recorder.variables}
    for group, members in (("log_likelihood", model.observed_RVs), ("log_prior", model.free_RVs)):
        wanted = request.options.get(group) or []
        names = [rv.name for rv in members if wanted is True or rv.name in wanted]
        for name, size in zip(names, fixed_values([terms[x].size for x in names]), strict=True):
            sizes[f"{name!r} out of `idata_kwargs[{group!r}]`"] = int(size or 0)
    check_memory(request.chains, draws, sizes)


def _begin_kernels() -> None:
    """After installing: those that take longest, and then those that a map would need."""
    compile_aside([entry_of(HMC)])
    compile_aside([ascend, solve_elements, placing.transport])


def _renewed(request: Request, old: CompiledModel) -> CompiledModel | None:
    began, target = time.perf_counter(), old.design.whole
    if list(target.graph.live) != replaceable_data(request.model):
        return None  # they were compiled in
    if not old.design.serves(request.sums):
        return None
    for data, held in target.graph.live.items():
        held[...] = data.get_value(borrow=True)
    if not target.read_data():
        return None
    old.recorder.check_indices()
    old.target.engine.reset()
    _check_pilot_arguments(request, old.design, old.points, old.needs_pilot)
    check_result_fits(request, request.draws, target, old.recorder)
    positions = [old.points.from_initvals(values) for values in request.initvals]
    # A model with discrete variables has no live data, so nothing has changed since its check.
    check = (
        old.check
        if old.design.summation
        else Check(target, old.recorder, old.recorder_number, positions)
    )
    if check.near_starts():  # compiling afresh will either mend it or say so
        return None
    return old._replace(
        check=check,
        initial_positions=positions,
        traced=convert.traced_entries(old.recorder, request.chains, request.starts),
        fingerprint=fingerprint(target, old.recorder.expressions),
        seconds=time.perf_counter() - began,
    )


def _check_pilot_arguments(
    request: Request, design: Design, points: Points, needs_pilot: bool
) -> None:
    if request.start_from == "prior" and (names := points.without_prior()):
        raise ValueError(
            f'`start_from="prior"` cannot draw {", ".join(map(repr, names))}, whose prior is '
            'improper or has no random generator. Use "pilot", or pass a callable.'
        )
    if needs_pilot and request.tune == 0:
        raise ValueError(
            "`tune=0` forbids the pilot, which this run needs. Leave `tune` out (it is not "
            "burn-in), or give `step` with every number set, and `start_from`."
        )
    unused = {"initvals": request.initvals, "tune": request.tune, "warm_start": request.warm_start}
    for name in (name for name, value in unused.items() if value and not needs_pilot):
        warn(f"`{name}` has no effect, because no pilot runs.")
    if request.target_accept and not any(
        hasattr(update, "force_cap") and update.target_accept for update in design.untuned.leaves()
    ):
        warn("`target_accept` has no effect, because no gradient step is tuned.")


def _prepare_pilot(design: Design, points: Points) -> None:
    points.without_prior()  # builds the function that draws from the prior
    Transition(Schedule(())).load()  # while any other process is still at work
    if design.target.continuous:
        ascend.load()
    hmc = tuned_hmc(design.blank_geometry.metric, None)
    Sampler(design.discrete_updates, hmc).transition.load()
    if design.needs_closing:
        Transition(design.closed(design.untuned, design.blank_geometry, 1.0)).load()
