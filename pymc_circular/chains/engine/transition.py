"""Everything that decides a chain's next state, besides the state and the stream."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_circular.chains.engine import schedule as schedules
from pymc_circular.chains.engine.atlas import Atlas
from pymc_circular.chains.engine.chain import GRADIENT
from pymc_circular.chains.engine.loop import run_loop
from pymc_circular.chains.engine.maps import IDENTITY, Map
from pymc_circular.chains.engine.mixture import Mixture
from pymc_circular.chains.engine.rows import call_on_rows
from pymc_circular.chains.engine.schedule import Schedule, is_tunable
from pymc_circular.native import Floats, Matrix, Packed


class PackedTransition(NamedTuple):
    schedule: Packed
    atlas: Packed | None
    scratch_size: int


@dataclass(frozen=True)
class Transition:
    schedule: Schedule
    difference_steps: Floats | None = None
    map: Map = IDENTITY
    mixture: Mixture | None = None  # in place of a map, if the schedule goes between its regions

    @property
    def maps(self) -> list[Map]:
        return [each.map for each in self.mixture.joined] if self.mixture else [self.map]

    @property
    def state_map(self) -> Map:
        """That in whose coordinates the state is between transitions."""
        return self.map if self.map.keeps_state else IDENTITY

    @property
    def at_rest(self) -> "Transition":
        """It moves nothing, and serves to record the draws at some states."""
        return Transition(Schedule(()), map=self.state_map)

    @cached_property
    def force(self) -> int:
        """Of its trajectories, which must all have the same."""
        forces = (getattr(update, "force", GRADIENT) for update in self.schedule.leaves())
        return max(forces, default=GRADIENT)

    @cached_property
    def packed(self) -> PackedTransition:
        scratch = self.schedule.scratch_size()
        if not self.mixture:
            return PackedTransition(Packed(self.schedule), None, scratch)
        atlas = Atlas.of(self.mixture, scratch)
        return PackedTransition(Packed(self.schedule), Packed(atlas), atlas.scratch_size())

    def load(self) -> None:
        """Compile whatever it needs, on this thread."""
        run_loop.load()
        call_on_rows.load()
        schedules.load(Schedule)
        for each in self.maps:
            each.load()
        self.packed  # noqa: B018

    def __reduce__(self) -> tuple[Any, ...]:
        # Addresses do not travel.
        return Transition, (self.schedule, self.difference_steps, self.map, self.mixture)

    def state_at(self, positions: Matrix) -> Matrix:
        return self.state_map.to_state(positions)

    def position_at(self, states: Matrix) -> Matrix:
        return self.state_map.to_model(states)

    def with_own_scales(self) -> tuple["Transition", Floats, list[slice]]:
        """A copy whose scales may be adapted in place: they are those spans of one array."""
        given = [u.scale for u in self.schedule.leaves() if is_tunable(u)]
        ends = list(itertools.accumulate(map(len, given), initial=0))
        scales = np.concatenate([np.empty(0), *given])
        spans = list(map(slice, ends, ends[1:]))
        own = self.schedule.with_scales(scales[span] for span in spans)
        return replace(self, schedule=own), scales, spans
