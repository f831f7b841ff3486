"""How a compiled model can disagree with PyMC's."""

from dataclasses import dataclass
from enum import StrEnum


class Source(StrEnum):
    """The path that is at fault. Results store these values."""

    COMPILER = "compiler"
    NUMBA = "numba"  # as `backend="numba"` compiles, so that no plainer path is left
    FIELD = "field"
    SUM = "sum"
    CUT_SUM = "cut_sum"


@dataclass(frozen=True)
class Mismatch:
    source: Source
    clause: str  # on what disagrees

    def __str__(self) -> str:
        return self.clause
