"""Stage 1: the arguments of `sample_circular`, checked."""

from dataclasses import dataclass
from typing import Any

from pymc_circular.steps.base import CoupledStep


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
