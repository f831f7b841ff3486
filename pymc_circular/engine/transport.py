"""A fixed nonlinear change of coordinates, from the chain's state to the model's position.

The map is triangular: each element is placed by a mean and a scale that depend on elements placed
before it. They are those of a product of two normal factors, such as a prior and a likelihood, so
one form covers centred and non-centred hierarchies and everything between them:

    x = mean + warp(z) / sqrt(p1 + p2),      w = p1 / (p1 + p2)
    mean = m + w exp(u) m1 + (1 - w) m2 + sqrt(w (1 - w)) exp(v) m12

Each of log p1, log p2, u, v and the four m is a *predictor*: a sum of terms, each a coefficient
times up to two earlier elements. The warp draws in each heavy tail (after Jones and Pewsey,
"Sinh-arcsinh distributions", 2009).
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from pymc_circular.engine.chain import Chain
from pymc_circular.engine.vectors import copy
from pymc_circular.native import (
    Entry,
    Floats,
    Ints,
    Matrix,
    Packed,
    as_vector,
    compiled,
    packed_as,
    unpack,
)

LOG_FIRST, LOG_SECOND, LOG_SCALED, LOG_CROSS = range(4)
MEANS = MEAN, MEAN_FIRST, MEAN_SECOND, MEAN_CROSS = range(4, 8)
LEFT_TAIL, RIGHT_TAIL, PREDICTORS = 8, 9, 10  # a tail's predictor is the log of its power
NO_PARENT = -1
# On the tape, a row holds the derivatives of an element's mean by its predictors, and then these.
_OFFSET, _SLOPE, _CURVATURE, TAPE_WIDTH = range(8, 12)
# A scale this far below its mean is lost to rounding, and the density in z would be level there.
_RESOLUTION = 1e-13
# The density there, or on overflow. A wall would cut off mass in silence; a cliff is a divergence.
_UNRESOLVED = -1e9
_FURTHEST = 3  # as starts are spread without a transport


class Transport(NamedTuple):
    """Coordinates that are not among `elements` are the same in the state and the position."""

    elements: Ints  # each after its parents
    bounds: Ints  # element e has the terms from bounds[e] up to bounds[e + 1]
    predictors: Ints  # the rest, but for `centre`, have an entry for each term
    first_parents: Ints
    second_parents: Ints
    coefficients: Floats
    centre: Floats  # of every coordinate; a parent enters as its distance from this

    @property
    def scales(self) -> Ints:
        """The coordinates on which some element's scale depends."""
        parents = self.first_parents[self.predictors <= LOG_SECOND]
        return np.unique(parents[parents != NO_PARENT])

    def to_model(self, states: Matrix) -> Matrix:
        """Of one state or of rows of them, as are the methods below."""
        return self._convert(states, None, True).rows.reshape(states.shape)

    def to_state(self, positions: Matrix) -> Matrix:
        return self._convert(positions, None, False).rows.reshape(positions.shape)

    def pull_back(self, positions: Matrix, gradients: Matrix) -> tuple[Matrix, Matrix]:
        """States, and the density's gradients there; their last column is its value."""
        done = self._convert(positions, gradients, False)
        return done.rows, done.gradients

    def confined(self, states: Matrix, draws: Matrix) -> Matrix:
        """`states`, but with no scale over three times as far out as any of `draws` has it.

        A few standard deviations along a warped tail can be dozens in the model's coordinates,
        where a neck is narrower than floats resolve.
        """
        scales, positions, seen = self.scales, self.to_model(states), self.to_model(draws)
        centre = np.median(seen[:, scales], axis=0)
        reach = _FURTHEST * np.abs(seen[:, scales] - centre).max(axis=0)
        inside = positions[..., scales].clip(centre - reach, centre + reach)
        is_moved = inside != positions[..., scales]
        positions[..., scales], confined = inside, states.copy()
        confined[..., scales] = np.where(
            is_moved, self.to_state(positions)[..., scales], states[..., scales]
        )
        return confined

    def _convert(self, rows: Matrix, gradients: Matrix | None, forwards: bool) -> "_Rows":
        size = len(self.centre)
        own = np.empty((0, 0)) if gradients is None else np.array(gradients, order="C")
        job = _Rows(np.array(rows, order="C").reshape(-1, size), own, forwards)
        work = Workspace(self, np.empty(size + 1), np.empty((len(self.elements), TAPE_WIDTH)))
        convert_rows(Packed(work), Packed(job))
        return job


class Workspace(NamedTuple):
    transport: Transport
    position: Floats  # in the model's coordinates, and then the log Jacobian
    tape: Matrix


class _Rows(NamedTuple):
    rows: Matrix
    gradients: Matrix
    forwards: bool


@compiled
def _exp(x: float) -> float:
    """Most predictors are absent from most elements."""
    return 1.0 if x == 0 else 0.0 if x == -math.inf else math.exp(x)


@compiled
def conditional(p: Floats) -> tuple[float, float, tuple[float, ...]]:
    """From predictors: the mean, the scale, and the mean's derivative by each predictor."""
    first, second = _exp(p[LOG_FIRST]), _exp(p[LOG_SECOND])
    variance = 1 / (first + second)
    first, second = first * variance, second * variance
    scaled, cross = first * _exp(p[LOG_SCALED]), math.sqrt(first * second) * _exp(p[LOG_CROSS])
    of_first, of_second = scaled * p[MEAN_FIRST], second * p[MEAN_SECOND]
    by_cross = cross * p[MEAN_CROSS]
    pull = second * of_first - first * of_second + by_cross * (second - first) / 2
    slopes = pull, -pull, of_first, by_cross, 1.0, scaled, second, cross
    return p[MEAN] + of_first + of_second + by_cross, math.sqrt(variance), slopes


@compiled
def _bent(y: float, root: float, power: float) -> tuple[float, float]:
    """The sinh and cosh of `power` times asinh(y), with one log and one exponential."""
    grown = math.exp(power * math.log(abs(y) + root))
    return math.copysign((grown - 1 / grown) / 2, y), (grown + 1 / grown) / 2


@compiled
def unwarp(y: float, power: float) -> tuple[float, float, float]:
    """z, dy/dz, and the derivative of log dy/dz by z. A power below 1 suits a heavy tail."""
    root = math.sqrt(1 + y * y)
    sinh, cosh = _bent(y, root, power)
    return sinh / power, root / cosh, (y / root - power * sinh / cosh) / cosh


@compiled
def _factor(transport: Transport, position: Floats, parent: int) -> float:
    return 1.0 if parent == NO_PARENT else position[parent] - transport.centre[parent]


@compiled
def _place(work: Workspace, state: Floats, forwards: bool) -> None:
    """Fill the tape, and either the position from `state` or `state` from the position."""
    transport, position, log_jacobian = work.transport, work.position, 0.0
    for e in range(len(transport.elements)):
        row, i = work.tape[e], transport.elements[e]
        for k in range(PREDICTORS):
            row[k] = 0.0
        for t in range(transport.bounds[e], transport.bounds[e + 1]):
            term = transport.coefficients[t]
            term *= _factor(transport, position, transport.first_parents[t])
            term *= _factor(transport, position, transport.second_parents[t])
            row[transport.predictors[t]] += term
        mean, scale, slopes = conditional(row)
        y = z = state[i] if forwards else (position[i] - mean) / scale
        slope, curvature, tail = 1.0, 0.0, row[LEFT_TAIL if y < 0 else RIGHT_TAIL]
        if tail:
            power = math.exp(tail)
            if forwards:
                y = _bent(power * z, math.sqrt(1 + (power * z) ** 2), 1 / power)[0]
            z, slope, curvature = unwarp(y, power)
        if forwards:
            position[i] = mean + scale * y
        else:
            state[i] = z
        resolved = scale > _RESOLUTION * abs(mean)
        log_jacobian += math.log(scale * slope) if resolved else -math.inf
        for k in range(len(slopes)):
            row[k] = slopes[k]
        row[_OFFSET], row[_SLOPE], row[_CURVATURE] = scale * y, scale * slope, curvature
    position[len(position) - 1] = log_jacobian


@compiled
def _pull_back(work: Workspace, gradient: Floats) -> None:
    transport, position = work.transport, work.position
    for e in range(len(transport.elements) - 1, -1, -1):
        row, i = work.tape[e], transport.elements[e]
        by_mean = gradient[i]
        by_log_scale = by_mean * row[_OFFSET] + 1
        gradient[i] = by_mean * row[_SLOPE] + row[_CURVATURE]
        for t in range(transport.bounds[e], transport.bounds[e + 1]):
            a, b = transport.first_parents[t], transport.second_parents[t]
            if a == NO_PARENT:
                continue
            k = transport.predictors[t]
            push = by_mean * row[k]
            if k <= LOG_SECOND:
                share = row[MEAN_SECOND] if k == LOG_SECOND else 1 - row[MEAN_SECOND]
                push -= by_log_scale * share / 2
            push *= transport.coefficients[t]
            gradient[a] += push * _factor(transport, position, b)
            if b != NO_PARENT:
                gradient[b] += push * _factor(transport, position, a)
    gradient[len(gradient) - 1] += position[len(position) - 1]


@compiled
def _workspace(chain: Chain) -> Workspace:
    return Workspace(unpack(chain.status.transport, Transport), chain.mapped, chain.tape)


@Entry
def place_position(chain_address: int, state_address: int) -> None:
    work = _workspace(unpack(chain_address, Chain))
    state = as_vector(state_address, len(work.position) - 1)
    copy(work.position[: len(state)], state)
    _place(work, state, np.bool_(True))


@Entry
def pull_back_gradient(chain_address: int, gradient_address: int) -> None:
    """Turn the model's gradient and density at the position last placed into the state's."""
    work = _workspace(unpack(chain_address, Chain))
    gradient, last = as_vector(gradient_address, len(work.position)), len(work.position) - 1
    _pull_back(work, gradient)
    if not math.isfinite(work.position[last]):
        gradient[last] = _UNRESOLVED


def attachment(transport: Transport | None, owner: Packed) -> Ints:
    """The three addresses by which a chain's status names a transport."""
    if transport is None:
        return np.zeros(3, dtype=np.int64)
    owner.owned.append(packed := Packed(transport))
    entries = place_position.load(), pull_back_gradient.load()
    return np.array([packed.address, *(entry.address for entry in entries)], dtype=np.int64)


Attachment = Annotated[Any, packed_as(Ints), attachment]  # a transport or None, until packed


@compiled
def attach(chain: Chain, addresses: Ints) -> None:
    status = chain.status
    status.transport = addresses[0]
    status.place_position, status.pull_back_gradient = addresses[1], addresses[2]


@compiled
def convert(address: int, chain: Chain, point: Floats, to_model: bool) -> float:
    """In place, by the transport at an address, if any; returns the log Jacobian there."""
    if not address:
        return 0.0
    copy(chain.mapped[: len(point)], point)
    _place(Workspace(unpack(address, Transport), chain.mapped, chain.tape), point, to_model)
    if to_model:
        copy(point, chain.mapped)
    return chain.mapped[len(point)]


@Entry
def convert_rows(workspace: int, rows: int) -> None:
    work, job = unpack(workspace, Workspace), unpack(rows, _Rows)
    for n in range(len(job.rows)):
        row = job.rows[n]
        copy(work.position[: len(row)], row)
        _place(work, row, np.bool_(job.forwards))
        if job.forwards:
            copy(row, work.position)
        if len(job.gradients):
            _pull_back(work, job.gradients[n])
