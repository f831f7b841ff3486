"""Stage 1: the arguments of `sample_circular`, checked."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pymc_circular.compiler.function import LOOPS
from pymc_circular.graph.summing.summation import Sums
from pymc_circular.native import Floats
from pymc_circular.tuning.pilot.earlier import WarmStart
from pymc_circular.tuning.steps.base import CoupledStep
from pymc_circular.tuning.steps.description import describe_step

OWN_FUNCTION = "a function"


@dataclass(frozen=True)
class Request:
    """The arguments of `sample_circular`, checked."""

    model: Any
    draws: int
    chains: int
    thin: int | None
    starts: int
    start_from: Any
    max_coalescence: int | None
    steps: list[CoupledStep]
    tune: int | None
    parallel: bool
    client: Any
    max_restarts: int | None
    wrap: bool
    cores: int
    blas_threads: int | None
    seed: int
    initvals: list[Any]
    var_names: list[str] | None
    target_accept: float | None
    reparameterize: bool
    options: dict[str, Any]
    quiet: bool
    checks: bool
    on_failure: str
    time_limit: float | None = None
    target_ess: float | None = None
    checkpoint: Path | None = None
    backend: str = LOOPS
    warm_start: WarmStart | None = None
    marginalize: bool = True
    sums: Sums | None = None  # what is summed out; None until that is settled
    # Whole positions in the regions that a pilot found, before the sums were changed.
    known_regions: tuple[Floats, ...] = ()
    first_starts: int = 0  # in an extension, the `starts` of the first run

    @property
    def is_extension(self) -> bool:
        return self.first_starts > 0

    def arguments(self) -> dict[str, Any]:
        """Those on which the result depends, as plain data, but for the seed and `initvals`."""
        names = (
            "draws",
            "chains",
            "thin",
            "starts",
            "max_coalescence",
            "tune",
            "max_restarts",
            "wrap",
        )
        others: tuple[str, ...]
        others = ("var_names", "target_accept", "reparameterize", "time_limit", "target_ess")
        others += ("backend",) * (self.backend != LOOPS)  # older checkpoints have none
        others += ("marginalize",)
        return {name: getattr(self, name) for name in names + others} | {
            "start_from": OWN_FUNCTION if callable(self.start_from) else self.start_from,
            "step": [describe_step(step) for step in self.steps],
            "warm_start": self.warm_start and self.warm_start.digest,
            "method": "parallel" if self.parallel else "sequential",
            "include_transformed": bool(self.options.get("include_transformed")),
        }
