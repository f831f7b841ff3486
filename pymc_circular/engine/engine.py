"""Runs the compiled kernels on a model's compiled functions."""

import itertools
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from pymc_circular.engine import schedule as schedules
from pymc_circular.engine.chain import DENSITY, FUNCTION, GRADIENT, SIGNALS, STATUS, TALLY, Chain
from pymc_circular.engine.exclusions import Exclusions
from pymc_circular.engine.loop import Loop, run_loop
from pymc_circular.engine.placing import new_tape
from pymc_circular.engine.rows import Callee, Rows, call_on_rows
from pymc_circular.engine.runs import KEEP_NOTHING, Buffers, Keep, Key, Leg, Run
from pymc_circular.engine.schedule import Schedule, is_tunable
from pymc_circular.engine.standardising import standardise
from pymc_circular.engine.transport import Transport, attachment
from pymc_circular.native import Floats, Ints, Matrix, Packed, data_address, isolated

_DEFAULT_DIFFERENCE_STEP = 1e-4
_NO_SCALES = np.empty(0)
_BLANK_STATUS, _BLANK_TALLY = np.zeros((), STATUS).item()[3:], np.zeros((), TALLY).item()


class Linked(Protocol):
    """A model function made ready in this process."""

    address: int
    calls_python: bool
    new_context: Callable[[], np.ndarray]  # its data and workspace, for one caller at a time
    idle: list[np.ndarray]  # contexts

    def borrow_context(self) -> np.ndarray: ...

    def __call__(self, argument: Floats) -> Floats: ...


class Function(Protocol):
    size: int

    def link(self, on_error: Callable[[BaseException], None]) -> Linked: ...

    def read_data(self) -> bool: ...


class Sites(NamedTuple):
    """In a field's approximation, slope * r - weight * r² / 2 stands for what follows a site r."""

    weights: Floats
    slopes: Floats
    # Unless it is empty, the mean takes one Newton step, towards where the standardised gradient is
    # this. It then follows the hyperparameters of the sites, such as a Student-t's shape.
    usual_gradient: Floats = _NO_SCALES
    # A pair of rows for each array of sites: the log of a factor on its quadratics, and a shift of
    # their centres. Each is linear in the coordinates outside the field, and ends in a constant.
    trends: Matrix | None = None

    @classmethod
    def blank(cls, count: int) -> "Sites":
        return cls(np.ones(count), np.zeros(count))


class Field(Protocol):
    """A model's latent field; see `standardising.py`."""

    functions: list[Function]
    coordinates: Ints
    work_size: int

    def approximation(self, sites: Sites) -> Packed: ...


class StoppedError(Exception):
    """The run was cancelled."""


def _force(update: Any) -> int:
    inner = map(_force, getattr(update, "updates", ()))
    return max(inner, default=getattr(update, "force", GRADIENT))


@dataclass(frozen=True)
class Transition:
    """Everything that decides the next state, besides the state and the stream."""

    schedule: Schedule
    difference_steps: Floats | None = None
    transport: Transport | None = None  # from the state to the model's position
    sites: Sites | None = None  # of the engine's field, if any update standardises it

    def load(self) -> None:
        """Compile whatever it needs, on this thread."""
        run_loop.load()
        call_on_rows.load()
        schedules.load(Schedule)
        if self.sites:
            standardise.load()
        self.packed  # noqa: B018

    @cached_property
    def packed(self) -> tuple[Packed, int, Ints]:
        """For compiled code: the schedule, the scratch space that it needs, and the transport."""
        schedule = Packed(self.schedule)
        return schedule, self.schedule.scratch_size(), attachment(self.transport, schedule)

    @cached_property
    def force(self) -> int:
        """Of its trajectories, which must all have the same."""
        return _force(self.schedule)

    def __reduce__(self) -> tuple[Any, ...]:
        # Addresses do not travel.
        return Transition, (self.schedule, self.difference_steps, self.transport, self.sites)

    def state_at(self, position: Floats) -> Floats:
        return self.transport.to_state(position) if self.transport else position

    def with_own_scales(self) -> tuple["Transition", Floats, list[slice]]:
        """A copy whose scales may be adapted in place: they are those spans of one array."""
        given = [u.scale for u in self.schedule.leaves() if is_tunable(u)]
        ends = list(itertools.accumulate(map(len, given), initial=0))
        scales, spans = np.concatenate([_NO_SCALES, *given]), list(map(slice, ends, ends[1:]))
        own = self.schedule.with_scales(scales[span] for span in spans)
        return replace(self, schedule=own), scales, spans


class Engine:
    """A model's functions, linked in this process. A pickled engine links again when used."""

    def __init__(
        self,
        functions: list[Function],
        size: int,
        differenced: Ints,
        field: Field | None = None,
        forms: dict[int, int] | None = None,
    ) -> None:
        self.functions, self.size, self.differenced = functions, size, differenced
        self.field = field
        self.forms = forms or {}  # by force, the function that then stands for the density
        self.signals = isolated(1, SIGNALS).reshape(())
        self.exclusions = Exclusions.blank(size)
        self.was_abandoned = False  # by an executor, while a call was still running
        self._errors: list[BaseException] = []
        self._linked: list[Linked] = []
        self._linked_field: list[Linked] = []
        # Laying a chain out for compiled code costs as much as a short run, so they are reused.
        self._idle: list[tuple[Chain, Packed]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Engine, (self.functions, self.size, self.differenced, self.field, self.forms)

    def link(self) -> None:
        """Compile whichever functions are new."""
        if len(self._linked) < len(self.functions):
            self._linked += self._link(self.functions[len(self._linked) :])
        if self.field and not self._linked_field:
            self._linked_field = self._link(self.field.functions)

    def _link(self, functions: list[Function]) -> list[Linked]:
        errors, signals = self._errors, self.signals

        def on_error(error: BaseException) -> None:
            errors.append(error)
            signals["stop"] = True

        self._idle.clear()
        return [function.link(on_error) for function in functions]

    def attach(self, field: Field | None) -> None:
        """Between runs. A field's functions have no numbers, so that they shift no others."""
        if field is not self.field:
            self.field, self._linked_field = field, self._link(field.functions if field else [])

    @property
    def calls_python(self) -> bool:
        """Whether the model has an Op that runs in Python, which may not be safe on threads."""
        self.link()
        return any(function.calls_python for function in self._linked)

    def rehearse(self, position: Floats) -> None:
        """Call each function once, so that Numba compiles its calls to Python on this thread."""
        for function in self._linked if self.calls_python else ():
            function(np.append(position, np.full(self.size, 0.5)))  # some also read uniforms
        self.reset()

    def stop(self) -> None:
        self.signals["stop"] = True

    @property
    def is_stopped(self) -> bool:
        return bool(self.signals["stop"])

    def reset(self) -> None:
        self._errors.clear()
        self.signals[()] = 0

    def raise_if_stopped(self) -> None:
        if self._errors:
            raise self._errors[0]
        if self.is_stopped:
            raise StoppedError

    def call(self, function: int, argument: Floats) -> Floats:
        self.link()
        out = self._linked[function](argument)
        self.raise_if_stopped()
        return out

    def call_rows(self, function: int, arguments: Matrix) -> Matrix:
        self.link()
        out, linked = (
            np.zeros((len(arguments), self.functions[function].size)),
            self._linked[function],
        )
        rows = Rows(np.ascontiguousarray(arguments, dtype=np.float64), out)
        context = linked.borrow_context()
        call_on_rows(Packed(Callee(linked.address, context, self.signals)), Packed(rows))
        linked.idle.append(context)
        self.raise_if_stopped()
        return out

    def density(self, state: Floats, function: int = DENSITY) -> float:
        lp = float(self.call(function, state)[-1])
        return lp if math.isfinite(lp) else -math.inf

    def _new_chain(self, state_size: int, scratch_size: int) -> tuple[Chain, Packed]:
        linked = self._linked + self._linked_field
        contexts = [function.new_context() for function in linked]
        table = [(f.address, data_address(x)) for f, x in zip(linked, contexts, strict=True)]
        chain = Chain(
            state=isolated(state_size),
            gradient=isolated(self.size + 1),
            proposal=isolated(self.size),
            proposal_gradient=isolated(self.size + 1),
            scratch=isolated(scratch_size),
            mapped=isolated(self.size + 1),
            tape=new_tape(self.size),
            field_work=isolated(self.field.work_size if self.field else 0),
            status=isolated(1, STATUS).reshape(()),
            tally=isolated(1, TALLY).reshape(()),
            signals=self.signals,
            functions=np.array(table, dtype=FUNCTION),
            differenced=self.differenced,
            difference_steps=np.empty(len(self.differenced)),
            exclusions=self.exclusions,
        )
        packed = Packed(chain)
        packed.owned += contexts
        return chain, packed

    def borrow(
        self, state: Floats, key: Key, scratch: int, steps: Floats | None = None
    ) -> tuple[Chain, Packed]:
        """A chain at `state` with no history, for the caller alone until `give_back`."""
        self.link()
        scratch += self.size + 1  # the end serves finite differences
        try:
            chain, packed = self._idle.pop()
            fits = len(chain.state) == len(state) and len(chain.scratch) >= scratch
        except IndexError:
            fits = False
        if not fits:
            chain, packed = self._new_chain(len(state), scratch)
        chain.state[:] = state
        chain.gradient.fill(0.0)
        chain.proposal_gradient.fill(0.0)
        chain.status[()], chain.tally[()] = (*key, packed.address, *_BLANK_STATUS), _BLANK_TALLY
        if len(self.differenced):
            chain.difference_steps[:] = _DEFAULT_DIFFERENCE_STEP if steps is None else steps
        return chain, packed

    def give_back(self, *borrowed: tuple[Chain, Packed]) -> None:
        self._idle.extend(borrowed)

    def run(
        self,
        transition: Transition,
        key: Key,
        start: Floats,
        times: range,
        keep: Keep = KEEP_NOTHING,
        partner: Floats | None = None,
        adaptation_rate: float = 0.0,
        elapsed: int = 0,
    ) -> Run:
        """Apply the transitions at `times` to `start`, stopping early if it meets `partner`."""
        leg = Leg(key, start, times, partner, elapsed)
        return self.run_legs(transition, [leg], keep, adaptation_rate)[0]

    def run_legs(
        self,
        transition: Transition,
        legs: Sequence[Leg],
        keep: Keep,
        adaptation_rate: float = 0.0,
        took: Callable[[float], None] = lambda seconds: None,
    ) -> list[Run]:
        """Each gives what it would give alone. `took` hears the time spent in compiled code."""
        live, spans = _NO_SCALES, list[slice]()
        if adaptation_rate:
            transition, live, spans = transition.with_own_scales()
        schedule, scratch, transport = transition.packed
        borrowed = [
            self.borrow(legs[0].start, legs[0].key, scratch, transition.difference_steps)
            for _ in range(1 + any(leg.partner is not None for leg in legs))
        ]
        for status in (chain.status for chain, _ in borrowed if transition.transport):
            status["transport"], status["place_position"], status["pull_back_gradient"] = transport
        for status in (chain.status for chain, _ in borrowed if transition.force):
            status["density"] = self.forms.get(transition.force, DENSITY)
        if transition.sites:
            assert self.field is not None
            approximation = self.field.approximation(transition.sites)  # alive until the run ends
            for status in (chain.status for chain, _ in borrowed):
                status["approximation"] = approximation.address
                status["standardise"] = standardise.load().address
        draw_size = 0 if keep.recorder is None else self.functions[keep.recorder].size
        buffers = Buffers(legs, keep, self.size, draw_size)
        loop = Loop(
            schedule_function=schedules.load(Schedule),
            schedule_settings=schedule.address,
            partner=borrowed[-1][1].address,
            adaptation_rate=adaptation_rate,
            legs=buffers.table,
            states=buffers.states,
            live_scales=live,
            scales=np.array([live] * len(legs)),
            records=buffers.records,
            trail=buffers.trail,
        )
        packed, began = Packed(loop), time.perf_counter()
        run_loop(packed, borrowed[0][1])
        took(time.perf_counter() - began)
        self.raise_if_stopped()
        self.give_back(*borrowed)
        return buffers.runs(loop.scales, spans)
