"""How much the pilot may do: a number of iterations, which a time limit can lower."""

import math
import zlib
from collections.abc import Callable

STAGE_SHARE = 0.4  # of the budget that is left, so that later stages still get some
# Below an ample budget, each halving also shortens optimisations and trajectories by one level.
_LEAST, _AMPLE = 8, 256
_OPTIMISER_ROUNDS = (2, 3, 5, 8, 13, 24)  # of L-BFGS; the last is some 1,300 iterations in all
_FEWEST_STEPS = 4  # in a trajectory, at the lowest level
_THOROUGH_LEVEL = 3  # from which checks that cost evaluations for each coordinate are made
_EVALUATIONS_PER_ITERATION = 100  # of a small budget, on a hard posterior, with the optimisations
_SLOWING = 1.5  # later iterations take more steps than earlier ones


class Budget:
    """Under a time limit it lowers itself, but only to a limit under which every answer so far
    would have been the same. That limit, given as `tune`, therefore replays the pilot.
    """

    def __init__(
        self,
        limit: int | None = None,
        seconds_left: Callable[[], float] | None = None,
        affordable_evaluations: float = math.inf,
    ) -> None:
        affordable = max(affordable_evaluations / _EVALUATIONS_PER_ITERATION, _LEAST)
        self.was_hurried = self._is_clocked = affordable < min(limit or math.inf, _AMPLE)
        self.limit = int(affordable) if self._is_clocked else limit
        self.spent = 0
        doublings = max((self.limit or _AMPLE) // _LEAST, 1).bit_length()
        self._level = min(doublings, len(_OPTIMISER_ROUNDS)) - 1
        self.checksum = self._level  # of its answers, on which the pilot's calls depend
        self._least_limit = min(_LEAST << self._level, self.limit or _AMPLE)
        self._seconds_left = seconds_left
        self._seconds_at_first = 0.0
        self._may_be_lowered = seconds_left is not None

    @property
    def optimiser_rounds(self) -> int:
        return _OPTIMISER_ROUNDS[self._level]

    @property
    def most_steps(self) -> int:
        """In a trajectory."""
        return _FEWEST_STEPS << self._level

    @property
    def is_sparing(self) -> bool:
        return self._level < _THOROUGH_LEVEL

    @property
    def seconds_left(self) -> float:
        return max(self._seconds_left(), 0.0) if self._seconds_left else math.inf

    def could_allow(self, iterations: int = 1, share: float = 1.0) -> bool:
        return self._granted(iterations, share) == iterations

    def allow(self, iterations: int, share: float = 1.0) -> int:
        """Book up to `iterations`, taking no more than a share of what is left."""
        granted = self._granted(iterations, share)
        self.spent += granted
        return granted

    def _granted(self, iterations: int, share: float) -> int:
        needed = self.spent + math.ceil(iterations / share) + (share < 1)
        granted = iterations
        if self._may_be_lowered:
            self._fit_to_clock(needed)
        if self.limit is not None:
            left = max(self.limit - self.spent, 0)
            granted = min(iterations, left, max(1, int(share * left)))
        if granted < iterations:  # no other limit would give this answer
            self._may_be_lowered = False
            self.was_hurried |= self._is_clocked and share < 1
        self._least_limit = max(self._least_limit, needed)
        self.checksum = zlib.crc32(str(granted).encode(), self.checksum)
        return granted

    def _fit_to_clock(self, needed: int) -> None:
        left = self.seconds_left
        if not self.spent:
            self._seconds_at_first = left
            return
        each = _SLOWING * max(self._seconds_at_first - left, 1e-9) / self.spent
        limit = max(self._least_limit, self.spent + int(left / each))
        if limit < min(needed, self.limit or math.inf):
            self.limit = limit
            self._is_clocked = True
