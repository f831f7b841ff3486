"""The compiled loop: apply transitions to a chain, record it, and watch for a meeting."""

from typing import Annotated, Any, NamedTuple

import numpy as np

from pymc_circular.engine.chain import TALLY, Chain, call_model, current_density, update_gradient
from pymc_circular.engine.vectors import copy, identical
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

OUTCOME = np.dtype([("meeting", "i8"), ("rows", "i8"), ("trail_rows", "i8"), ("anchors", "i8")])
NEVER = -1


class Records(NamedTuple):
    """Where a run writes; an array with no rows is not wanted.

    Row j holds the state at a time divisible by `thin`, and tallies the transitions from there to
    the next such time. A run that begins between two such times tallies into a first row whose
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


class Trail(NamedTuple):
    """A few entries of the draw, at a few times early in the run."""

    offsets: Ints
    entries: Ints
    values: Matrix
    draw: Floats


class Loop(NamedTuple):
    schedule_function: int
    schedule_settings: int
    first: int
    transitions: int
    partner: int  # the address of a chain to run alongside until the two meet, or 0
    adaptation_rate: float
    records: Records
    trail: Trail
    outcome: Annotated[Any, record_type(OUTCOME)]


@compiled
def _record(records: Records, chain: Chain, row: int) -> None:
    if len(records.lp):
        records.lp[row] = current_density(chain)
    if len(records.states):
        copy(records.states[row], chain.state)
    if len(records.gradients):
        update_gradient(chain)
        copy(records.gradients[row], chain.gradient)
    if len(records.draws):
        call_model(chain, records.recorder, chain.state, records.draws[row])
        if chain.status.transport and len(records.lp):  # a draw's density is the model's own
            records.lp[row] -= chain.mapped[len(chain.mapped) - 1]


@compiled
def _bank_tally(out: Any, tally: Any) -> None:
    out.proposals, out.accepted = tally.proposals, tally.accepted
    out.trajectories, out.trajectories_accepted = tally.trajectories, tally.trajectories_accepted
    out.divergences, out.n_steps = tally.divergences, tally.n_steps
    out.step_size, out.energy, out.walls = tally.step_size, tally.energy, tally.walls
    out.region, tally.region = tally.region, 0.0
    tally.proposals = tally.accepted = tally.trajectories = tally.trajectories_accepted = 0.0
    tally.divergences = tally.n_steps = tally.step_size = tally.energy = tally.walls = 0.0


@Entry
def run_loop(settings: int, chain_address: int) -> None:
    loop, chain = unpack(settings, Loop), unpack(chain_address, Chain)
    partner = unpack(loop.partner if loop.partner else chain_address, Chain)
    records, trail, outcome = loop.records, loop.trail, loop.outcome
    for offset in range(loop.transitions + 1):
        time = loop.first + offset
        if loop.partner and outcome.meeting == NEVER and identical(chain.state, partner.state):
            outcome.meeting = offset
        met, at_row = outcome.meeting != NEVER, time % records.thin == 0
        # After a meeting the row in hand is completed, so that its tally is one chain's alone.
        done = offset == loop.transitions or (met and (at_row or not len(records.tallies)))
        if offset and (at_row or done) and len(records.tallies):
            _bank_tally(records.tallies[outcome.rows], chain.tally)
            outcome.rows += 1
        if done or chain.signals.stop:
            return
        if at_row:
            _record(records, chain, outcome.rows)
        if len(records.anchors) and time % records.anchor_every == 0:
            copy(records.anchors[outcome.anchors], chain.state)
            outcome.anchors += 1
        point = outcome.trail_rows
        if point < len(trail.offsets) and trail.offsets[point] == offset and not met:
            call_model(chain, records.recorder, chain.state, trail.draw)
            for k in range(len(trail.entries)):
                trail.values[point, k] = trail.draw[trail.entries[k]]
            outcome.trail_rows += 1

        chain.status.time, chain.status.update = time, 0
        chain.status.adaptation_rate = loop.adaptation_rate / (1 + offset / 8)
        call(loop.schedule_function, (loop.schedule_settings, chain_address))
        if loop.partner and not met:
            partner.status.time, partner.status.update = time, 0
            call(loop.schedule_function, (loop.schedule_settings, loop.partner))
        elif not loop.partner and offset % 16 == 15:
            chain.signals.transitions += 16  # for the progress bar, so a lost update is harmless
