"""A fair sample of the model's positions at which its compiled density was not finite.

No transition reads it. Threads share it without a lock, so a row may be a blend of two positions,
and whoever takes one must evaluate it again.
"""

from typing import NamedTuple

import numpy as np

from pymc_circular.chains.engine.vectors import copy
from pymc_circular.native import Floats, Ints, Matrix, compiled

_MOST_ROWS, _FEWEST_ROWS, _MOST_ENTRIES = 64, 2, 2**17
_SCRAMBLE = 0x9E3779B97F4A7C15  # an odd multiplier that spreads consecutive numbers evenly


class Exclusions(NamedTuple):
    rows: Matrix
    seen: Ints  # how many positions have been offered, alone in an array

    @classmethod
    def blank(cls, size: int) -> "Exclusions":
        count = np.clip(_MOST_ENTRIES // max(size, 1), _FEWEST_ROWS, _MOST_ROWS)
        return cls(np.zeros((count, size)), np.zeros(1, dtype=np.int64))

    def add(self, positions: Matrix) -> None:
        """As `note_exclusion` does, for those that Python has found."""
        for position in positions:
            seen = int(self.seen[0])
            self.seen[0] = seen + 1
            row = seen if seen < len(self.rows) else (seen * _SCRAMBLE % 2**64 >> 16) % (seen + 1)
            if row < len(self.rows):
                self.rows[row] = position

    def take(self) -> Matrix:
        """The sample, after which a new one begins."""
        taken = self.rows[: self.seen[0]].copy()
        self.seen[0] = 0
        return taken


@compiled
def note_exclusion(exclusions: Exclusions, position: Floats) -> None:
    """Reservoir sampling, so that copying grows ever rarer."""
    rows, seen = exclusions.rows, exclusions.seen[0]
    exclusions.seen[0] = seen + 1
    row = seen
    if seen >= len(rows):
        row = np.int64(np.uint64(seen) * np.uint64(_SCRAMBLE) >> np.uint64(16)) % (seen + 1)
    if row < len(rows):
        copy(rows[row], position[: rows.shape[1]])
