"""Compare a model's compiled functions with PyMC's graph, so that a miscompiled one cannot pass.

Agreement with the graph as written settles it. Only a disagreement pays for PyTensor's rewrites
and its gradient, and then for an estimate of how far rounding can move the answer.
"""

import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np
from pymc.exceptions import SamplingError

from pymc_circular.chains.engine.blanket import Blanket
from pymc_circular.chains.engine.chain import DENSITY
from pymc_circular.compiler.calls import MisfitError
from pymc_circular.compiler.failures import is_numerical
from pymc_circular.compiler.function import NUMBA, ModelFunction
from pymc_circular.graph.density.agreement import NEGLIGIBLE, Form, differ, disagreement, evenly
from pymc_circular.graph.density.conditional import Conditional
from pymc_circular.graph.density.layout import coordinates_of, names_of
from pymc_circular.graph.density.mismatch import Mismatch, Source
from pymc_circular.graph.density.recorder import Recorder
from pymc_circular.graph.density.reference import Reference, Values
from pymc_circular.graph.density.sufficient import totals_of
from pymc_circular.graph.density.suspects import moved_by_whole_numbers, nearest_first
from pymc_circular.graph.density.target import Target
from pymc_circular.native import Floats, Matrix
from pymc_circular.warning import warn

DRAWS_CHECKED = 3
LOST = "is not finite where PyMC's is"
_SPREADS = (1.0, 0.3, 0.03, 1e-4)  # of a move from a start, tried in turn until one is possible
_ELEMENTS_MOVED = 8  # of each Gibbs update
_NEAR_ZERO = 1e-12  # what rounding leaves of a stored value or a gradient that should be 0
_NUDGES, _NOISE_MULTIPLE = 3, 30
# A step along the gradient changes the log density by this for each coordinate, or by as many
# times its rounding, and the gradient must predict the change to within this share of that.
_STEP, _STEP_IN_ROUNDINGS, _STEP_TOLERANCE = 1e-4, 1e4, 1e-3
# A state that was ruled out matters only if it is within so many nats of the lowest of some draws.
_REMOTE, _DRAWS_FOR_LEVEL = 5.0, 64
_FEWEST_ASKED = 4  # of such states, however long PyMC takes over them

Density = Callable[[Floats], float]


class _HasCheck(Protocol):
    @property
    def check(self) -> "Check": ...


Built = TypeVar("Built", bound=_HasCheck)


def checked(build: Callable[[str], Built], backend: str) -> Built:
    """What `build` makes with that backend, or else with Numba, once it agrees with PyMC."""
    try:
        built = build(backend)
        mismatch = built.check.near_starts()
    except MisfitError:  # PyTensor overlooks a wrongly declared shape, so such Ops are in use
        return checked(build, NUMBA)
    if not mismatch:
        return built
    if backend == NUMBA:
        raise SamplingError(
            f"Compiled by PyTensor's Numba backend, {mismatch}, so the draws could not be trusted. "
            "Write that part of the model in another way; a Deterministic may be left out of "
            "`var_names`."
        )
    warn(
        f"As pymc_circular compiled the model, {mismatch}. PyTensor's Numba backend is used "
        'instead; `backend="numba"` goes straight to it. Please report this.'
    )
    return checked(build, NUMBA)


class Check:
    """A public comparison returns any mismatch; a private one, its clause or an empty string."""

    def __init__(
        self,
        target: Target,
        recorder: Recorder,
        recorder_number: int,
        starts: Sequence[Floats] = (),
        conditionals: Sequence[tuple[Conditional, int]] = (),
    ) -> None:
        self._target, self._recorder, self._number = target, recorder, recorder_number
        self._starts, self._conditionals = [*starts, target.layout.initial], conditionals
        self._reference = Reference(target.graph, recorder.written)
        self._rng, self._has_warned = np.random.default_rng(0), False
        self._relative, self._rounding, self._nudge = self._reference.tolerance

    def near_starts(self) -> Mismatch | None:
        """Not at them: a default start is mostly zeros, at which many wrong formulas are right."""
        possible: list[Floats] = []
        impossible = []
        start = next((x for x in self._starts if self._density(x) > -np.inf), self._starts[0])
        discrete = self._target.layout.discrete
        for moves_discrete in (True, False):
            for spread in _SPREADS * 2:
                if len(possible) == 2:
                    break
                position = self._moved(start, np.arange(len(start)), spread)
                position[discrete] = (position if moves_discrete else start)[discrete]
                if (lp := self._density(position)) > -np.inf:
                    possible.append(position)
                elif lp == -np.inf and self._target.in_bounds(position):
                    impossible.append(position)
        if not possible and self._density(start) > -np.inf:
            possible.append(start)
        found = (self._wrongly_ruled_out(x, not possible) for x in impossible[:1])
        return self.mismatch(next(found, "")) or self.at(possible)

    def mismatch(self, clause: str) -> Mismatch | None:
        """For which the compiler is to blame, unless the clause is empty."""
        source = Source.NUMBA if self._target.graph.backend == NUMBA else Source.COMPILER
        return Mismatch(source, clause) if clause else None

    def at_draws(self, positions: np.ndarray) -> Mismatch | None:
        """Of the rows, the first, the last, and some evenly between."""
        chosen = evenly(positions, DRAWS_CHECKED)[:, : self._target.layout.size]
        self._target.engine.reset()  # the run may have been stopped
        try:
            return self.at([x for x in chosen if self._density(x) > -np.inf])
        except IndexError as error:
            return self.mismatch(f"an index is out of range ({error})")

    @np.errstate(all="ignore")
    def at_exclusions(
        self, exclusions: Matrix, draws: Matrix, seconds: float, forms: Sequence[Form]
    ) -> Mismatch | None:
        """Ask PyMC, for about so long, whether any state that was ruled out is a likely one."""
        draws = evenly(draws, _DRAWS_FOR_LEVEL)
        suspects = np.concatenate([exclusions, moved_by_whole_numbers(self._target.graph, draws)])

        def is_ruled_out(x: Floats) -> bool:
            if not self._target.in_bounds(x) or np.isnan(lp := self._density(x)):
                return False
            return lp == -np.inf or any(_density_by(form, x) == -np.inf for form in forms)

        ruled_out = filter(is_ruled_out, nearest_first(suspects, draws))
        if (first := next(ruled_out, None)) is None:
            return None
        levels = [lp for lp in map(self._density, draws) if lp > -np.inf]
        level = min(levels, default=np.inf) - _REMOTE
        is_stable = np.isfinite(self._reference.plain(draws[0]).terms.sum())
        theirs = self._reference.plain if is_stable else self._reference.stabilised
        end = time.perf_counter() + seconds
        for asked, position in enumerate(itertools.chain([first], ruled_out)):
            if asked >= _FEWEST_ASKED and time.perf_counter() > end:
                break
            if not level < theirs(position).terms.sum() < np.inf:
                continue
            if self._is_lost(position, self._density, level):
                return self.mismatch(f"{self._culprits([position])} {LOST}")
            for form in forms:
                if self._is_lost(position, partial(_density_by, form), level):
                    return form.mismatch(LOST)
        return None

    @np.errstate(all="ignore")
    def at(self, positions: list[Floats]) -> Mismatch | None:
        if not positions:
            return None
        plain = [self._reference.plain(x) for x in positions]
        self._warn_of_overflow()
        if errors := self._faults(positions[0], plain[0]):
            name, error = errors[0]
            warn(
                f"The compiled model was not compared with PyMC's, because {name!r} cannot be "
                f"evaluated in Python: {error!r}"
            )
            return None
        return self.mismatch(next(filter(None, self._comparisons(positions, plain)), ""))

    def _comparisons(self, positions: list[Floats], plain: list[Values]) -> Iterator[str]:
        yield self._density_mismatch(positions, plain)
        yield self._gradient_mismatch(positions[-1], plain[-1])
        yield from map(self._stored_mismatch, positions, plain)
        for neighbourhood in self._target.neighbourhoods.values():
            yield self._blanket_mismatch(neighbourhood.blanket, positions[-1], plain[-1])
        for conditional, number in self._conditionals:
            yield self._quantile_mismatch(conditional, number, positions[-1])

    def _faults(self, position: Floats, plain: Values) -> list[tuple[str, Exception]]:
        """Errors that are not numerical. Compiled code would not notice a wrong index."""
        errors = plain.errors and self._reference.stabilised(position).errors
        for name, error in errors.items():
            if type(error) is IndexError:
                raise IndexError(f"In {name!r}, {error}. Indices count from 0.") from error
        terms = self._reference.names[: self._reference.term_count]
        return [(k, e) for k, e in errors.items() if k in terms and not is_numerical(e, False)]

    def _warn_of_overflow(self) -> None:
        if not self._has_warned and (names := self._reference.overflowed()):
            self._has_warned = True
            warn(
                f"In {_listed(names)}, arithmetic on booleans or small integers gives a value that "
                "their type cannot hold. As in NumPy, True + True is True and integers wrap round "
                "here, but some of PyTensor's backends go on counting. Convert them first with "
                '`.astype("int64")`, or write `|` for a logical or.'
            )

    def _call(self, number: int, argument: Floats) -> Floats | None:
        """None after an error, which is for the run to report if it ever goes there."""
        try:
            return self._target.engine.call(number, argument)
        except Exception as error:
            self._target.engine.reset()
            if isinstance(error, MisfitError):
                raise
            return None

    def _density(self, position: Floats) -> float:
        """NaN after an error."""
        if not self._target.in_bounds(position):
            return -np.inf
        if (found := self._call(DENSITY, position)) is None:
            return np.nan
        return _as_density(found[-1])

    def _moved(self, position: Floats, coordinates: Any, spread: float) -> Floats:
        graph, step = self._target.graph, np.zeros(len(position))
        step[coordinates] = spread * self._rng.uniform(-1, 1, np.shape(coordinates))
        discrete = graph.layout.discrete
        step[discrete] = np.sign(step[discrete]) * (self._rng.random(len(discrete)) < spread)
        return (position + step).clip(graph.lower, graph.upper)

    def _nudged(self, position: Floats) -> Iterator[Floats]:
        for _ in range(_NUDGES):
            change = self._nudge * self._rng.standard_normal(len(position))
            change[self._target.layout.discrete] = 0
            yield position + change * position

    def _noise(self, function: Callable[[Floats], Any], position: Floats, value: Any) -> Any:
        """How far rounding may move each entry; without limit at the edge of its domain."""
        others = np.array([function(x) for x in self._nudged(position)], dtype=float)
        gaps = np.where(differ(others, value, 0), np.abs(others - value), 0)
        return _NOISE_MULTIPLE * np.where(np.isnan(gaps), np.inf, gaps).max(axis=0)

    def _stable_density(self, position: Floats) -> float:
        return self._reference.stabilised(position).terms.sum()

    @np.errstate(all="ignore")
    def _wrongly_ruled_out(self, position: Floats, is_thorough: bool) -> str:
        if not (is_thorough or np.isfinite(self._reference.plain(position).terms.sum())):
            return ""
        if not self._is_lost(position, self._density, -np.inf):
            return ""
        return f"{self._culprits([position])} {LOST}"

    def _is_lost(self, position: Floats, density: Density, level: float) -> bool:
        """Whether it is ruled out where PyMC's density is above the level, and not by rounding."""
        near = [position, *self._nudged(position)]
        return all(density(x) == -np.inf and level < self._stable_density(x) < np.inf for x in near)

    def _density_mismatch(self, positions: list[Floats], plain: list[Values]) -> str:
        ours = np.array([self._density(x) for x in positions])

        def gap(values: list[Values], noise: float = 0.0) -> float:
            theirs, magnitudes = np.array([(x.terms.sum(), x.magnitude) for x in values]).T
            return disagreement(ours, theirs, magnitudes, self._reference.tolerance, noise)

        if not (gap(plain) and gap(stable := [self._reference.stabilised(x) for x in positions])):
            return ""
        pairs = zip(positions, (x.terms.sum() for x in stable), strict=True)
        if not (found := gap(stable, sum(self._noise(self._stable_density, *x) for x in pairs))):
            return ""
        return f"{self._culprits(positions)} differs from PyMC's by {found:.3g}"

    def _culprits(self, positions: list[Floats]) -> str:
        """Compile the terms apart. If each is then right, any that vary may be the cause."""
        graph, reference = self._target.graph, self._reference
        terms = [term for _, term in graph.terms[: reference.term_count]]
        spans = [slice(k, k + 1) for k in range(len(terms))]
        totals = totals_of(terms, graph)
        function = ModelFunction(
            graph.inputs, totals, spans, graph.model.check_bounds, backend=graph.backend
        ).link(lambda error: None)
        ours = np.array([function(x) for x in positions])
        theirs = np.array([reference.stabilised(x).terms for x in positions])
        is_wrong = differ(ours, theirs, NEGLIGIBLE + self._relative * abs(theirs))
        changes = ours - ours[0], theirs - theirs[0]
        is_wrong |= differ(*changes, NEGLIGIBLE + self._rounding * abs(theirs).max(axis=0))
        suspects = is_wrong.any(axis=0) if is_wrong.any() else np.ones(len(terms), dtype=bool)
        return f"the log density of {_listed([reference.names[k] for k in suspects.nonzero()[0]])}"

    def _gradient_mismatch(self, position: Floats, plain: Values) -> str:
        target = self._target
        variables = [v for v in target.continuous if v not in target.gradient_free]
        if not (target.with_gradient and variables):
            return ""
        moving = coordinates_of(variables)
        ours = target.engine.call(DENSITY, position)[moving]
        if self._predicts_a_step(position, plain, moving, ours):
            return ""

        def gradient(x: Floats) -> Floats:
            return self._reference.gradient(x, variables)[moving]

        theirs = gradient(position)
        is_wrong = self._differ_beyond_noise(ours, theirs, gradient, position) & np.isfinite(theirs)
        if not is_wrong.any():
            return ""
        names = names_of(target.layout.owners(moving[is_wrong]))
        return f"the gradient for {names} differs from PyMC's"

    def _predicts_a_step(self, position: Floats, plain: Values, moving: Any, ours: Floats) -> bool:
        """By the trapezium rule, with every coordinate given a like share of the change."""
        share = max(_STEP, _STEP_IN_ROUNDINGS * self._rounding * plain.magnitude)
        lengths = np.minimum(share / abs(ours), _STEP * (1 + abs(position[moving])))
        if share > _STEP and not (lengths * abs(ours)).max() > share / 2:
            return False  # rounding would hide an error
        end = position.copy()
        end[moving] += lengths * self._rng.standard_normal(len(moving))
        if not np.isfinite(end).all() or (there := self._call(DENSITY, end)) is None:
            return False
        predicted = (ours + there[moving]) @ (end - position)[moving] / 2
        change = (self._reference.plain(end).terms - plain.terms).sum()
        return bool(abs(change - predicted) <= _STEP_TOLERANCE * share)

    def _tolerance(self, values: Any) -> Any:
        sizes = np.abs(np.where(np.isfinite(values), values, 0), dtype=float)
        return self._relative * sizes + _NEAR_ZERO + self._rounding * sizes.max(initial=0)

    def _differ_beyond_noise(
        self, ours: Any, theirs: Any, function: Callable[[Floats], Any], position: Floats
    ) -> Any:
        tolerance = self._tolerance(theirs)
        if not (differs := differ(ours, theirs, tolerance)).any():
            return differs
        return differ(ours, theirs, tolerance + self._noise(function, position, theirs))

    def _stored_mismatch(self, position: Floats, plain: Values) -> str:
        if (row := self._call(self._number, position)) is None:
            return ""
        stable = None
        for k, (name, ours) in enumerate(self._recorder.unpack(row).items()):
            first = plain.stored[k]
            is_usable = first is not None and np.shape(first) == ours.shape
            is_usable = is_usable and np.isfinite(first).all()
            if is_usable and not differ(ours, first, self._tolerance(first)).any():
                continue
            stable = stable or self._reference.stabilised(position)
            if (theirs := stable.stored[k]) is None:
                continue  # where PyMC raises, a draw holds NaN

            def value(x: Floats, k: int = k, shape: Any = ours.shape) -> Any:
                found = self._reference.stabilised(x).stored[k]
                return np.full(shape, np.nan) if found is None else found

            if np.shape(theirs) != ours.shape or (
                self._differ_beyond_noise(ours, theirs, value, position).any()
            ):
                return f"the value of {name!r} differs from PyMC's"
        return ""

    def _blanket_mismatch(self, blanket: Blanket, position: Floats, plain: Values) -> str:
        """Moving one element must change its own terms as it does the whole density."""
        lp, before = self._density(position), self._call(blanket.function, position)
        for element in self._rng.permutation(len(blanket.coordinates))[:_ELEMENTS_MOVED]:
            coordinate = blanket.coordinates[element]
            tries = (self._moved(position, coordinate, 1.0) for _ in range(_ELEMENTS_MOVED))
            moved = next((x for x in tries if (x != position).any()), position)
            after, change = self._call(blanket.function, moved), self._density(moved) - lp
            if before is None or after is None or np.isnan(change):
                continue
            own = blanket.terms[blanket.term_starts[element] : blanket.term_starts[element + 1]]
            ours = _as_density((after[own] - before[own]).sum())
            slack = NEGLIGIBLE + self._rounding * plain.magnitude
            if not differ(ours, change, slack + self._tolerance(change)):
                continue

            def theirs(x: Floats, move: Floats = moved - position) -> Any:
                return _as_density(self._stable_density(x + move) - self._stable_density(x))

            change = theirs(position)
            slack += self._tolerance(change) + self._noise(theirs, position, change)
            if differ(ours, change, slack):
                name = names_of(self._target.layout.owners(coordinate))
                return f"the conditional density of {name} differs from PyMC's"
        return ""

    def _quantile_mismatch(self, conditional: Conditional, number: int, position: Floats) -> str:
        uniforms = self._rng.uniform(0.1, 0.9, conditional.variable.size)

        def theirs(x: Floats) -> Floats:
            return conditional.quantiles(x, uniforms)

        ours = self._call(number, np.append(position, uniforms))
        if ours is None or not np.isfinite(expected := theirs(position)).all():
            return ""
        if not self._differ_beyond_noise(ours, expected, theirs, position).any():
            return ""
        return f"the conditional given for {conditional.variable.name!r} differs from PyMC's"


def _density_by(form: Form, position: Floats) -> float:
    return _as_density(form.densities(position[None])[0])


def _as_density(value: float) -> float:
    return value if np.isfinite(value) else -np.inf


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, dict.fromkeys(names)))
