"""Whether two ways of computing a log density agree. Every fast form is judged here."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors, graph_inputs

from pymc_circular.graph.density.mismatch import Mismatch, Source
from pymc_circular.graph.structure.ops import Expression
from pymc_circular.native import Floats, Matrix

NEGLIGIBLE = 1e-5  # a change in the log density that no run could notice
_ROUNDINGS = 16  # units in the last place of a total's magnitude


class Tolerance(NamedTuple):
    relative: float
    rounding: float  # relative to the magnitude of a total's terms
    nudge: float  # a relative change of the state that shows how rounding moves a result

    @classmethod
    def of(cls, outputs: Sequence[Expression]) -> "Tolerance":
        if any(map(_is_computed_as_single, ancestors(outputs))):
            return cls(1e-3, _ROUNDINGS * float(np.finfo("f4").eps), 1e-6)
        return cls(1e-6, _ROUNDINGS * float(np.finfo("f8").eps), 1e-11)


def _is_computed_as_single(x: Expression) -> bool:
    """A fixed number does not count."""
    if getattr(x.type, "dtype", None) not in ("float16", "float32"):
        return False
    if isinstance(x, Constant | SharedVariable):
        return False
    return any(not isinstance(y, Constant) or np.size(y.data) > 1 for y in graph_inputs([x]))


class Form(NamedTuple):
    """A faster way to a model's log density than its compiled graph."""

    subject: str
    source: Source
    densities: Callable[[Matrix], Floats]  # at positions
    slack: float = 0.0  # in nats, for rounding that is far larger than usual

    def mismatch(self, predicate: str) -> Mismatch:
        return Mismatch(self.source, f"{self.subject} {predicate}")


def differ(ours: Any, theirs: Any, tolerance: Any) -> Any:
    """Entry by entry. NaN agrees with NaN, and anything agrees within an infinite tolerance."""
    ours = np.asarray(ours, dtype=float)
    theirs = np.asarray(theirs, dtype=float)
    is_same = (ours == theirs) | (np.isnan(ours) & np.isnan(theirs)) | (tolerance == np.inf)
    return ~(is_same | (abs(ours - theirs) <= tolerance))


@np.errstate(all="ignore")
def disagreement(
    ours: Floats, theirs: Floats, magnitudes: Floats, tolerance: Tolerance, slack: float = 0.0
) -> float:
    """The widest gap between log densities at some positions, or 0 if they agree.

    A constant may be a little off, as when it is held as a single. Changes are held more strictly.
    """
    is_possible = np.isfinite(ours) | np.isfinite(theirs)
    if slack == np.inf or not is_possible.any():
        return 0.0
    ours, theirs, magnitudes = (x[is_possible] for x in (ours, theirs, magnitudes))
    if not np.isfinite(gaps := ours - theirs).all():
        return np.inf
    slacks = NEGLIGIBLE + slack + tolerance.rounding * (magnitudes + magnitudes[0])
    changes_agree = abs(gaps - gaps[0]) <= slacks + tolerance.relative * abs(theirs - theirs[0])
    levels_agree = abs(gaps) <= slacks + tolerance.relative * magnitudes
    return 0.0 if changes_agree.all() and levels_agree.all() else float(abs(gaps).max())


def evenly(rows: Matrix, count: int) -> Matrix:
    """The first, the last, and some between."""
    return rows[np.linspace(0, len(rows) - 1, min(count, len(rows))).astype(int)]
