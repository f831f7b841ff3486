"""A chain as the kernels see it: its state, its place in the stream, and the model's density."""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from pymc_circular.chains.engine.exclusions import Exclusions, note_exclusion
from pymc_circular.chains.engine.vectors import copy
from pymc_circular.native import Floats, Ints, address_of, call, compiled, record_type

# The model's compiled functions are numbered, and the density comes first.
DENSITY = 0
# What drives a trajectory: the gradient, that with its kinks rounded off, or the force of a normal
# law. The last two have a form of the density's function of their own, if one was worth compiling.
GRADIENT, ROUNDED, NORMAL = range(3)
# The tasks of a map. The first two convert the argument in place, and give the log Jacobian, which
# is NaN where the map is undefined. The next converts a position, and turns the gradient and
# density in the result into the state's. The last two give those at a state, and the density at
# the chain's own position.
TO_MODEL, TO_STATE, PULL_BACK, STATE_DENSITY, MODEL_DENSITY = range(5)
NO_MAP, MAIN_MAP = 0, 1  # among a chain's maps, in which those of any other regions follow
FUNCTION = np.dtype([("address", "i8"), ("context", "i8")])

STATUS = np.dtype(
    [
        ("seed", "i8"),
        ("stream", "i8"),
        ("address", "i8"),  # of the chain itself
        ("time", "i8"),
        ("update", "i8"),
        ("lp", "f8"),
        ("lp_is_current", "i8"),
        ("gradient_is_current", "i8"),
        ("adaptation_rate", "f8"),  # zero in a circle
        ("evaluations", "i8"),
        ("density", "i8"),  # the number of the function that gives it
        ("drawn_lp", "f8"),  # of the summed-out values in the last draw, given the state
        ("map", "i8"),  # the number of that in whose coordinates the state is now
        ("atlas", "i8"),  # an address, if the transition has regions
    ]
)
# What the updates did since the tally was last cleared. Fields add up across updates.
TALLY = np.dtype(
    [
        ("proposals", "f8"),
        ("accepted", "f8"),
        ("trajectories", "f8"),
        ("trajectories_accepted", "f8"),
        ("divergences", "f8"),
        ("at_boundary", "f8"),  # trajectories that a hard constraint ended
        ("n_steps", "f8"),
        ("step_size", "f8"),
        ("energy", "f8"),  # of the first trajectory alone
        ("region", "f8"),  # before the first transition, counted from 1; 0 if there are none
    ]
)
# Shared by every chain of a run, and with the thread that watches them.
SIGNALS = np.dtype([("stop", "i8"), ("transitions", "i8")])


class Chain(NamedTuple):
    """`state` is all that a transition reads; the rest is cache, workspace and bookkeeping."""

    state: Floats  # the position, then a momentum for each coordinate if any is persistent
    gradient: Floats  # one entry longer than the position: the density writes its value last
    proposal: Floats
    proposal_gradient: Floats
    scratch: Floats
    mapped: Floats  # under a map, the position last given to the model, then its log Jacobian
    status: Annotated[Any, record_type(STATUS)]
    tally: Annotated[Any, record_type(TALLY)]
    signals: Annotated[Any, record_type(SIGNALS)]
    functions: Annotated[Any, record_type(FUNCTION)[::1]]
    maps: Annotated[Any, record_type(FUNCTION)[::1]]  # the identity has no address
    differenced: Ints  # coordinates for which the model has no gradient
    difference_steps: Floats
    exclusions: Exclusions  # shared by every chain of an engine


@compiled
def call_map(chain: Chain, number: int, task: int, argument: Floats, out: Floats) -> None:
    entry, address = chain.maps[number], chain.status.address
    call(entry.address, (task, entry.context, address, address_of(argument), address_of(out)))


@compiled
def convert(chain: Chain, number: int, task: int, point: Floats) -> float:
    """In place, `TO_MODEL` or `TO_STATE` by that map; returns the log Jacobian there."""
    if not chain.maps[number].address:
        return 0.0
    log_jacobian = chain.mapped[len(chain.mapped) - 1 :]
    call_map(chain, number, task, point, log_jacobian)
    return log_jacobian[0]


@compiled
def call_at_position(chain: Chain, function: int, position: Floats, out: Floats) -> None:
    entry = chain.functions[function]
    # Only a function that draws summed-out values takes the last argument, to find the stream.
    call(
        entry.address, (address_of(position), address_of(out), entry.context, chain.status.address)
    )


@compiled
def call_model(chain: Chain, function: int, state: Floats, out: Floats) -> None:
    """So that kernels need not know of a map."""
    if not chain.status.map:
        call_at_position(chain, function, state, out)
        return
    position = chain.mapped[: len(chain.mapped) - 1]
    copy(position, state)
    convert(chain, chain.status.map, np.int64(TO_MODEL), position)
    call_at_position(chain, function, position, out)


@compiled
def model_density(chain: Chain, position: Floats, gradient: Floats) -> None:
    call_at_position(chain, chain.status.density, position, gradient)
    if not math.isfinite(gradient[len(gradient) - 1]):
        note_exclusion(chain.exclusions, position)


@compiled
def density(chain: Chain, state: Floats, gradient: Floats) -> float:
    """The log density, with anything that is not finite counted as impossible."""
    if chain.signals.stop:
        return -math.inf
    chain.status.evaluations += 1
    if chain.status.map:
        call_map(chain, chain.status.map, np.int64(STATE_DENSITY), state, gradient)
    else:
        model_density(chain, state, gradient)
    lp = gradient[len(gradient) - 1]
    return lp if math.isfinite(lp) else -math.inf


@compiled
def complete_gradient(chain: Chain, position: Floats, lp: float, gradient: Floats) -> None:
    """Stand finite differences in for missing derivatives.

    Any force that depends on the position alone leaves a Metropolis-corrected update exact.
    """
    unused = chain.scratch[len(chain.scratch) - len(gradient) :]
    for k in range(len(chain.differenced)):
        i = chain.differenced[k]
        here = position[i]
        position[i] = here + chain.difference_steps[k] + 1e-10 * abs(here)
        slope = (density(chain, position, unused) - lp) / (position[i] - here)
        gradient[i] = slope if math.isfinite(slope) else 0.0
        position[i] = here


@compiled
def density_and_gradient(chain: Chain) -> float:
    """Evaluate the proposal."""
    lp = density(chain, chain.proposal, chain.proposal_gradient)
    if len(chain.differenced) and lp > -math.inf:
        complete_gradient(chain, chain.proposal, lp, chain.proposal_gradient)
    return lp


@compiled
def current_density(chain: Chain) -> float:
    if not chain.status.lp_is_current:
        chain.status.lp = density(chain, chain.state, chain.gradient)
        chain.status.lp_is_current = True
        chain.status.gradient_is_current = False
    return chain.status.lp


@compiled
def update_gradient(chain: Chain) -> None:
    lp = current_density(chain)
    if not chain.status.gradient_is_current:
        complete_gradient(chain, chain.state, lp, chain.gradient)
        chain.status.gradient_is_current = True


@compiled
def move_to_proposal(chain: Chain, lp: float) -> None:
    """Accept the proposal, whose density was the last to be evaluated."""
    copy(chain.state[: len(chain.proposal)], chain.proposal)
    copy(chain.gradient, chain.proposal_gradient)
    chain.status.lp = lp
    chain.status.lp_is_current = True
    chain.status.gradient_is_current = False


@compiled
def acceptance(log_ratio: float) -> float:
    if log_ratio >= 0:
        return 1.0
    return math.exp(log_ratio) if log_ratio < 0 else 0.0  # NaN is a rejection


@compiled
def count_proposal(chain: Chain, probability: float) -> None:
    chain.tally.proposals += 1
    chain.tally.accepted += probability


@compiled
def adapted(chain: Chain, scale: float, probability: float, target: float) -> float:
    """One Robbins-Monro step towards an acceptance of `target`; a target of 0 means fixed."""
    if target == 0 or chain.status.adaptation_rate == 0:
        return scale
    scale *= math.exp(chain.status.adaptation_rate * (probability - target))
    return min(max(scale, 1e-12), 1e12)
