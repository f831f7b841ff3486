"""What is asked of a run and what it gives, and the arrays in which compiled code finds both."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pymc_circular.chains.engine.chain import TALLY
from pymc_circular.chains.engine.loop import LEG, NEVER, Records, Trail
from pymc_circular.native import Floats, Ints, Matrix

_GIVEN = LEG.names.index("row")  # type: ignore[union-attr]
_NO_INTS = np.empty(0, dtype=np.int64)
# Every early offset, then a geometric sequence.
_TRAIL_OFFSETS = np.unique(np.floor(1.35 ** np.arange(64)).astype(np.int64) - 1)


class Key(NamedTuple):
    """Selects a sequence of random numbers."""

    seed: int
    stream: int


class Leg(NamedTuple):
    """The transitions at `times`, from `start`, until it meets any `partner`."""

    key: Key
    start: Floats
    times: range
    partner: Floats | None = None
    elapsed: int = 0  # the trail's offsets count from so many transitions earlier


@dataclass(frozen=True)
class Keep:
    """What to record of a run."""

    thin: int = 1
    lp: bool = True
    states: bool = False
    gradients: bool = False
    recorder: int | None = None
    draws: bool = False
    traced: Ints = field(default_factory=lambda: _NO_INTS)
    anchor_every: int = 0  # transitions between the states from which a run can be taken up again
    # For a map in which the state does not stay: `lp` and `gradients` are in its coordinates, and a
    # draw is the state in those, followed by the log Jacobian.
    under_map: bool = False


KEEP_NOTHING = Keep(lp=False)


class Run(NamedTuple):
    end: Floats
    partner_end: Floats | None
    meeting: int | None  # transitions until the chain equalled its partner
    evaluations: int
    draws: Matrix
    states: Matrix
    gradients: Matrix
    lp: Floats
    anchors: Matrix
    tallies: np.ndarray
    trail_offsets: Ints
    trail: Matrix
    scales: list[Floats]  # of the tunable updates, if they were adapted


@lru_cache(256)
def _trail_offsets(elapsed: int, transitions: int) -> Ints:
    first, stop = _TRAIL_OFFSETS.searchsorted([elapsed, elapsed + transitions])
    return _TRAIL_OFFSETS[first:stop] - elapsed


class Buffers:
    """Room for all that some legs will record, in a few arrays of which each run gets a part."""

    def __init__(self, legs: Sequence[Leg], keep: Keep, size: int, draw_size: int) -> None:
        self._legs, self._entries, offsets, states = legs, [], [_NO_INTS], list[Floats]()
        thin, every, row, anchor, point = keep.thin, keep.anchor_every, 0, 0, 0
        is_traced = keep.recorder is not None and len(keep.traced) > 0
        for key, start, times, partner, elapsed in legs:
            offsets.append(_trail_offsets(elapsed, len(times)) if is_traced else _NO_INTS)
            given = *key, times.start, len(times), partner is not None
            self._entries.append(
                (*given, row, anchor, point, point := point + len(offsets[-1]), NEVER, 0)
            )
            row += -(-times.stop // thin) - times.start // thin
            anchor += -times.start // every - -times.stop // every if every else 0
            states += start, start if partner is None else partner
        self.table, self.states = np.array(self._entries, LEG), np.array(states, np.float64)
        state_size, wanted = len(states[0]), keep.lp or keep.states or keep.gradients or keep.draws
        self.records = Records(
            thin=thin,
            recorder=keep.recorder or 0,
            draws=np.zeros((row * keep.draws, draw_size)),
            states=np.zeros((row * keep.states, state_size)),
            gradients=np.zeros((row * keep.gradients, size)),
            lp=np.zeros(row * keep.lp),
            anchor_every=every,
            anchors=np.zeros((anchor, state_size)),
            tallies=np.zeros(row * wanted, dtype=TALLY),
            under_map=keep.under_map,
        )
        values = np.empty((point, len(keep.traced) * is_traced))
        self.trail = Trail(np.concatenate(offsets), keep.traced, values, np.empty(draw_size))

    def runs(self, scales: Matrix, spans: list[slice]) -> list[Run]:
        """`spans` are those of the tunable updates in each row of `scales`."""
        records = self.records
        found = []
        for k, (leg, before, after) in enumerate(
            zip(self._legs, self._entries, self.table.tolist(), strict=True)
        ):
            row, anchor, point, _, meeting, evaluations = after[_GIVEN:]
            rows, anchored, points = map(slice, before[_GIVEN:], (row, anchor, point))
            is_apart, offsets = (
                leg.partner is not None and meeting == NEVER,
                self.trail.offsets[points],
            )
            found.append(
                Run(
                    self.states[2 * k],
                    self.states[2 * k + 1] if is_apart else None,
                    None if meeting == NEVER else meeting,
                    evaluations,
                    records.draws[rows],
                    records.states[rows],
                    records.gradients[rows],
                    records.lp[rows],
                    records.anchors[anchored],
                    records.tallies[rows],
                    offsets + leg.elapsed if leg.elapsed else offsets,
                    self.trail.values[points],
                    [scales[k, span] for span in spans],
                )
            )
        return found
