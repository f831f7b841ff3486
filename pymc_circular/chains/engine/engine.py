"""Runs the compiled kernels on a model's compiled functions."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from pymc_circular.chains.engine import schedule as schedules
from pymc_circular.chains.engine.chain import (
    DENSITY,
    FUNCTION,
    MAIN_MAP,
    SIGNALS,
    STATUS,
    TALLY,
    Chain,
)
from pymc_circular.chains.engine.exclusions import Exclusions
from pymc_circular.chains.engine.loop import Loop, run_loop
from pymc_circular.chains.engine.maps import Map
from pymc_circular.chains.engine.mixture import MOST_COMPONENTS
from pymc_circular.chains.engine.rows import Callee, Rows, call_on_rows
from pymc_circular.chains.engine.runs import KEEP_NOTHING, Buffers, Keep, Key, Leg, Run
from pymc_circular.chains.engine.schedule import Schedule
from pymc_circular.chains.engine.transition import Transition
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


class StoppedError(Exception):
    """The run was cancelled."""


class Engine:
    """A model's functions, linked in this process. A pickled engine links again when used."""

    def __init__(
        self,
        functions: list[Function],
        size: int,
        differenced: Ints,
        forms: dict[int, int] | None = None,
    ) -> None:
        self.functions, self.size, self.differenced = functions, size, differenced
        self.forms = forms or {}  # by force, the function that then stands for the density
        self.signals = isolated(1, SIGNALS).reshape(())
        self.exclusions = Exclusions.blank(size)
        self.was_abandoned = False  # by an executor, while a call was still running
        self._errors: list[BaseException] = []
        self._linked: list[Linked] = []
        # Laying a chain out for compiled code costs as much as a short run, so they are reused.
        self._idle: list[tuple[Chain, Packed]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Engine, (self.functions, self.size, self.differenced, self.forms)

    def link(self) -> None:
        """Compile whichever functions are new."""
        if len(self._linked) < len(self.functions):
            self._linked += self._link(self.functions[len(self._linked) :])

    def _link(self, functions: list[Function]) -> list[Linked]:
        errors, signals = self._errors, self.signals

        def on_error(error: BaseException) -> None:
            errors.append(error)
            signals["stop"] = True

        self._idle.clear()
        return [function.link(on_error) for function in functions]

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
        rows = Rows(np.ascontiguousarray(arguments, dtype=np.float64), out, self.signals)
        context = linked.borrow_context()
        call_on_rows(Packed(Callee(linked.address, data_address(context))), Packed(rows))
        linked.idle.append(context)
        self.raise_if_stopped()
        return out

    def density(self, state: Floats, function: int = DENSITY) -> float:
        lp = float(self.call(function, state)[-1])
        return lp if math.isfinite(lp) else -math.inf

    def _new_chain(self, state_size: int, scratch_size: int) -> tuple[Chain, Packed]:
        linked = self._linked
        contexts = [function.new_context() for function in linked]
        table = [(f.address, data_address(x)) for f, x in zip(linked, contexts, strict=True)]
        chain = Chain(
            state=isolated(state_size),
            gradient=isolated(self.size + 1),
            proposal=isolated(self.size),
            proposal_gradient=isolated(self.size + 1),
            scratch=isolated(scratch_size),
            mapped=isolated(self.size + 1),
            status=isolated(1, STATUS).reshape(()),
            tally=isolated(1, TALLY).reshape(()),
            signals=self.signals,
            functions=np.array(table, dtype=FUNCTION),
            maps=np.zeros(MAIN_MAP + MOST_COMPONENTS, dtype=FUNCTION),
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
        chain.maps[MAIN_MAP] = 0, 0
        chain.gradient.fill(0.0)
        chain.proposal_gradient.fill(0.0)
        chain.status[()], chain.tally[()] = (*key, packed.address, *_BLANK_STATUS), _BLANK_TALLY
        if len(self.differenced):
            chain.difference_steps[:] = _DEFAULT_DIFFERENCE_STEP if steps is None else steps
        return chain, packed

    def _prepare(self, chain: Chain, transition: Transition) -> list[tuple[Map, Packed]]:
        """Returns the contexts that it has borrowed of the transition's maps."""
        status, atlas, contexts = chain.status, transition.packed.atlas, []
        for number, each in enumerate(transition.maps, MAIN_MAP):
            chain.maps[number] = 0, 0
            if each.entry:
                contexts.append((each, context := each.borrow_context()))
                chain.maps[number] = each.entry.load().address, context.address
        if transition.state_map:
            status["map"] = MAIN_MAP
        if transition.force:
            status["density"] = self.forms.get(transition.force, DENSITY)
        if atlas:
            status["atlas"] = atlas.address
        return contexts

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
        schedule, _, scratch = transition.packed
        borrowed = [
            self.borrow(legs[0].start, legs[0].key, scratch, transition.difference_steps)
            for _ in range(1 + any(leg.partner is not None for leg in legs))
        ]
        contexts = [x for chain, _ in borrowed for x in self._prepare(chain, transition)]
        draw_size = 0 if keep.recorder is None else self.functions[keep.recorder].size
        draw_size = self.size + 1 if keep.under_map else draw_size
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
        for owner, context in contexts:
            owner.idle.append(context)
        return buffers.runs(loop.scales, spans)
