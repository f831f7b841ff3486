"""Causes of failure that the pilot can name in the model's own terms."""

import itertools
from collections.abc import Sequence

import numpy as np

from pymc_circular.graph.density.layout import Variable, coordinates_of, names_of
from pymc_circular.graph.density.target import Target
from pymc_circular.native import Floats, Matrix
from pymc_circular.tuning.pilot.search.modes import Mode, is_rounding_error
from pymc_circular.tuning.pilot.trials import Trials
from pymc_circular.tuning.pilot.window import Window
from pymc_circular.tuning.steps.design import Design

_HARDLY_MIXING = 100  # a correlation time with which no default run would pass
_ABSURD = 1e15  # beside which a float no longer holds a difference of 1
_STAGES = 200  # on the way back from an absurd value
_LONGEST_AXIS, _MOST_TURNED = 10, 6  # factors are few, and so are the variables that hold them
_ANGLE, _UNCHANGED = 0.7, 1e-6  # in radians, and in nats


def cause_of_failure(trials: Trials, design: Design, main: Window) -> str:
    """If the chains hardly mix, for a reason that no further tuning would remove."""
    if main.draws.correlation_time <= _HARDLY_MIXING:
        return ""
    target, positions = design.target, main.positions
    return absurd_values(target, positions) or free_rotation(trials, target, positions)


def modes_to_try_instead(design: Design, main: Window, modes: Sequence[Mode]) -> list[Mode]:
    """Those at ordinary values, if the heaviest was at an absurd one and its chains are frozen.

    Where a huge term absorbs a small one, rounding error is smooth, so the search cannot see it.
    """
    ordinary = [x for x in modes if not absurd_values(design.target, x.position[None])]
    is_frozen = main.draws.correlation_time > _HARDLY_MIXING
    is_misled = is_frozen and bool(ordinary) and ordinary[0] is not modes[0]
    return [x for x in ordinary if x.log_mass > -np.inf] if is_misled else []


def is_artefact(target: Target, absurd: Mode, ordinary: Mode) -> bool:
    """Whether the density rises to its height at an absurd mode by way of rounding error."""
    far = np.r_[tuple(variable.span for variable in _absurd_variables(target, absurd.position))]
    path = np.tile(absurd.position, (_STAGES, 1))
    path[:, far] = np.linspace(absurd.position[far], ordinary.position[far], _STAGES)
    is_high = target.densities(path) >= target.density(ordinary.position)
    continuous = coordinates_of(target.continuous)
    return any(is_rounding_error(target.engine, x, continuous) for x in path[is_high])


def _absurd_variables(target: Target, position: Floats) -> list[Variable]:
    def limit(variable: Variable) -> float:
        is_logged = variable.value_name.endswith(("_log__", "_interval__"))
        return np.log(_ABSURD) if is_logged else _ABSURD

    return [x for x in target.continuous if (position[x.span] > limit(x)).any()]


def absurd_values(target: Target, positions: Matrix) -> str:
    """A sentence on any variable that the chains left where its arithmetic is rounding error."""
    if not (absurd := _absurd_variables(target, np.median(positions, axis=0))):
        return ""
    return (
        f"The chains are at an extreme value of {absurd[0].name!r}, where the density may be "
        "rounding error, or the posterior improper. Give it a firmer prior."
    )


def _turned(position: Floats, axes: tuple[tuple[Variable, int], ...]) -> Floats:
    """In the plane of the first two entries along each of these axes."""
    turned = position.copy()
    cosine = np.cos(_ANGLE)
    sine = np.sin(_ANGLE)
    for variable, axis in axes:
        entries = np.moveaxis(turned[variable.span].reshape(variable.shape), axis, 0)
        first, second = entries[:2].copy()
        entries[:2] = cosine * first - sine * second, sine * first + cosine * second
    return turned


def free_rotation(trials: Trials, target: Target, positions: Matrix) -> str:
    """A sentence on any matrices that rotate with no change in the density, if they mix slowest."""
    with np.errstate(all="ignore"):
        jumps = np.median(abs(np.diff(positions, axis=0)), axis=0) / positions.std(axis=0)
    position = positions[-1]
    slowest = np.nan_to_num(jumps, nan=np.inf).argmin()
    matrices = [x for x in target.continuous if len(x.shape) > 1][:_MOST_TURNED]
    axes = [(x, k) for x in matrices for k, n in enumerate(x.shape) if 1 < n <= _LONGEST_AXIS]
    pairs = [
        (a, b)
        for a, b in itertools.combinations(axes, 2)
        if a[0] is not b[0] and a[0].shape[a[1]] == b[0].shape[b[1]]
    ]
    for choice in [*((each,) for each in axes), *pairs]:
        if not any(x.span.start <= slowest < x.span.stop for x, _ in choice):
            continue
        trials.evaluations += 2
        before, after = target.densities(np.array([position, _turned(position, choice)]))
        if abs(after - before) < _UNCHANGED:
            return (
                f"The rotation of {names_of(x for x, _ in choice)} is not identified: the density "
                "is the same at every angle. Fix it, for instance with triangular loadings."
            )
    return ""
