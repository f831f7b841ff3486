"""The compiled loop: apply transitions to a chain, record it, and watch for a meeting.

One call runs any number of *legs*, one after another, since a call costs more than a short leg.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from pymc_circular.chains.engine.chain import (
    MAIN_MAP,
    MODEL_DENSITY,
    NO_MAP,
    TALLY,
    TO_STATE,
    Chain,
    call_map,
    call_model,
    convert,
    current_density,
    density,
    update_gradient,
)
from pymc_circular.chains.engine.vectors import copy, identical
from pymc_circular.native import (
    Entry,
    Floats,
    Ints,
    Matrix,
    call,
    compiled,
    record_type,
    unpack,
)

_GIVEN = "seed", "stream", "first", "transitions", "has_partner"
_PLACES = "row", "anchor", "point", "last_point"  # the next to be written, and the trail's end
LEG = np.dtype([(name, "i8") for name in (*_GIVEN, *_PLACES, "meeting", "evaluations")])
NEVER = -1


class Records(NamedTuple):
    """Where the legs write, each in rows of its own; an array with no rows is not wanted.

    A row holds the state at a time divisible by `thin`, and tallies the transitions from there to
    the next such time. A leg that begins between two such times tallies into a first row whose
    state it does not write.
    """

    thin: int
    recorder: int  # the model function that computes a draw
    draws: Matrix
    states: Matrix
    gradients: Matrix
    lp: Floats
    anchor_every: int  # a multiple of `thin`; the states at those times are kept too
    anchors: Matrix
    tallies: Annotated[Any, record_type(TALLY)[::1]]
    under_map: bool


class Trail(NamedTuple):
    """A few entries of the draw, at a few times early in each leg."""

    offsets: Ints  # from the first time of the leg that each point belongs to
    entries: Ints
    values: Matrix
    draw: Floats


class Loop(NamedTuple):
    schedule_function: int
    schedule_settings: int
    partner: int  # the address of a chain that runs alongside until the two meet
    adaptation_rate: float
    legs: Annotated[Any, record_type(LEG)[::1]]
    states: Matrix  # for each leg, the chain's start and its partner's; then their ends
    live_scales: Floats  # which the schedule's tunable updates share, if they are adapted
    scales: Matrix  # for each leg, before and then after
    records: Records
    trail: Trail


@compiled
def _record_under_map(records: Records, chain: Chain, row: int) -> None:
    size, mapped = len(chain.proposal), records.draws[row]
    copy(mapped[:size], chain.state)
    mapped[size] = convert(chain, np.int64(MAIN_MAP), np.int64(TO_STATE), mapped[:size])
    chain.status.map = MAIN_MAP
    records.lp[row] = density(chain, mapped, chain.proposal_gradient)
    chain.status.map = NO_MAP
    copy(records.gradients[row], chain.proposal_gradient)


@compiled
def _record(records: Records, chain: Chain, row: int) -> None:
    if len(records.states):
        copy(records.states[row], chain.state)
    if records.under_map:
        _record_under_map(records, chain, row)
        return
    if len(records.lp) and chain.maps[MAIN_MAP].address and not chain.status.map:
        call_map(chain, np.int64(MAIN_MAP), np.int64(MODEL_DENSITY), chain.state, records.lp[row:])
    elif len(records.lp):
        records.lp[row] = current_density(chain)
    if len(records.gradients):
        update_gradient(chain)
        copy(records.gradients[row], chain.gradient)
    if len(records.draws):
        call_model(chain, records.recorder, chain.state, records.draws[row])
        if len(records.lp):
            records.lp[row] += chain.status.drawn_lp
        if chain.status.map and len(records.lp):  # a draw's density is the model's own
            records.lp[row] -= chain.mapped[len(chain.mapped) - 1]


@compiled
def _bank_tally(out: Any, tally: Any) -> None:
    out.proposals, out.accepted = tally.proposals, tally.accepted
    out.trajectories, out.trajectories_accepted = tally.trajectories, tally.trajectories_accepted
    out.divergences, out.n_steps = tally.divergences, tally.n_steps
    out.step_size, out.energy, out.at_boundary = tally.step_size, tally.energy, tally.at_boundary
    out.region = tally.region
    _clear_tally(tally)


@compiled
def _clear_tally(tally: Any) -> None:
    tally.region = 0.0
    tally.proposals = tally.accepted = tally.trajectories = tally.trajectories_accepted = 0.0
    tally.divergences = tally.n_steps = tally.step_size = tally.energy = tally.at_boundary = 0.0


@compiled
def _begin(chain: Chain, leg: Any, state: Floats) -> None:
    """Forget the last leg."""
    copy(chain.state, state)
    for i in range(len(chain.gradient)):
        chain.gradient[i] = chain.proposal_gradient[i] = 0.0
    status = chain.status
    status.seed, status.stream, status.time, status.update = leg.seed, leg.stream, 0, 0
    status.lp_is_current = status.gradient_is_current = status.evaluations = 0
    status.lp = status.adaptation_rate = 0.0
    _clear_tally(chain.tally)


@compiled
def _run_leg(loop: Loop, leg: Any, chain: Chain, partner: Chain) -> None:
    records, trail, address = loop.records, loop.trail, chain.status.address
    within = leg.first % records.thin  # a count, since dividing costs as much as a small step
    for offset in range(leg.transitions + 1):
        time = leg.first + offset
        if leg.has_partner and leg.meeting == NEVER and identical(chain.state, partner.state):
            leg.meeting = offset
        met, at_row = leg.meeting != NEVER, within == 0
        within = 0 if within + 1 == records.thin else within + 1
        # After a meeting the row in hand is completed, so that its tally is one chain's alone.
        done = offset == leg.transitions or (met and (at_row or not len(records.tallies)))
        if offset and (at_row or done) and len(records.tallies):
            _bank_tally(records.tallies[leg.row], chain.tally)
            leg.row += 1
        if done or chain.signals.stop:
            return
        chain.status.time, chain.status.update = time, 0  # a draw may take random numbers too
        if at_row:
            _record(records, chain, leg.row)
            if len(records.anchors) and time % records.anchor_every == 0:
                copy(records.anchors[leg.anchor], chain.state)
                leg.anchor += 1
        if leg.point < leg.last_point and trail.offsets[leg.point] == offset and not met:
            call_model(chain, records.recorder, chain.state, trail.draw)
            for k in range(len(trail.entries)):
                trail.values[leg.point, k] = trail.draw[trail.entries[k]]
            leg.point += 1

        chain.status.adaptation_rate = loop.adaptation_rate / (1 + offset / 8)
        call(loop.schedule_function, (loop.schedule_settings, address))
        if leg.has_partner and not met:
            partner.status.time, partner.status.update = time, 0
            call(loop.schedule_function, (loop.schedule_settings, loop.partner))
        elif not leg.has_partner and offset % 16 == 15:
            chain.signals.transitions += 16  # for the progress bar, so a lost update is harmless


@Entry
def run_loop(settings: int, chain_address: int) -> None:
    loop, chain = unpack(settings, Loop), unpack(chain_address, Chain)
    partner = unpack(loop.partner, Chain)
    for k in range(len(loop.legs)):
        leg = loop.legs[k]
        _begin(partner, leg, loop.states[2 * k + 1])
        _begin(chain, leg, loop.states[2 * k])
        copy(loop.live_scales, loop.scales[k])
        _run_leg(loop, leg, chain, partner)
        copy(loop.scales[k], loop.live_scales)
        copy(loop.states[2 * k], chain.state)
        copy(loop.states[2 * k + 1], partner.state)
        leg.evaluations = chain.status.evaluations + leg.has_partner * partner.status.evaluations
