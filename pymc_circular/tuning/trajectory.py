"""Choose the trajectory time: long ones mix slow directions, but can destroy the coupling."""

from typing import Any

import numpy as np

from pymc_circular.circle.scheduler import Job, together
from pymc_circular.tuning.coupling import contraction_rate
from pymc_circular.tuning.lab import Lab
from pymc_circular.tuning.warmup import Explorer, Window, observe

_GROWTH = 1.6
_MOST_TRIALS = 5
_SLOW = 5.0  # the correlation time from which longer trajectories are worth a trial


def pairs_from(window: Window) -> list[tuple[np.ndarray, np.ndarray]]:
    return list(zip(window.ends, window.ends[1:] + window.ends[:1], strict=True))


def _jump(window: Window, spread: np.ndarray) -> float:
    """The mean squared jump of the slowest coordinates, in their standard deviations."""
    walks = window.states.reshape(len(window.ends), -1, len(spread))[..., spread > 0]
    jumps = np.square(np.diff(walks, axis=1)).mean(axis=(0, 1)) / spread[spread > 0] ** 2
    return float(np.mean(jumps**-4.0) ** -0.25) if jumps.all() else 0.0


def choose_path_length(lab: Lab, explorer: Explorer, window: Window) -> Job[tuple[Explorer, float]]:
    """Lengthen it while that pays; also returns the gain in the rate of mixing per transition."""
    time = window.correlation_time
    if time < _SLOW or not explorer.size:
        return explorer, 1.0
    best, best_score, jumps = explorer, 0.0, []
    for trial in range(_MOST_TRIALS):
        iterations = lab.allow(48, share=0.2)
        if iterations < 48:
            break
        candidate = explorer.with_hmc(path_length=explorer.hmc.path_length * _GROWTH**trial)
        transition, metric = candidate.transition(), candidate.hmc.metric
        trials: list[Job[Any]] = [
            observe(lab, candidate, window.ends, iterations, 0.0),
            contraction_rate(lab, transition, metric, pairs_from(window), iterations // 2),
        ]
        (_, seen), rate = yield from together(trials)
        jump = _jump(seen, window.spread)
        # Whichever of mixing and meeting is the slower decides how long a circle must be.
        score = min(jump, 8 * rate + jump / 4) / (seen.per_trajectory("n_steps") + 1)
        if trial and not score > 1.1 * best_score:
            break
        best, best_score = candidate, score
        jumps.append(jump)
        if jump > 1 or candidate.steps == candidate.hmc.max_steps:
            break
    return best, (jumps[-1] / jumps[0] if jumps and jumps[0] else 1.0)
