"""Per-draw sampler statistics from the kernels' tallies."""

import numpy as np


def draw_statistics(tallies: np.ndarray) -> dict[str, np.ndarray]:
    """Under ArviZ's names; a statistic is left out if no update of the run has it."""
    regions = {"region": tallies["region"].astype(np.int64) - 1} if tallies["region"].any() else {}
    return _of_moves(tallies) | regions


def _of_moves(tallies: np.ndarray) -> dict[str, np.ndarray]:
    trajectories = np.maximum(tallies["trajectories"], 1)
    if tallies["trajectories"].any():
        return {
            "acceptance_rate": tallies["trajectories_accepted"] / trajectories,
            "diverging": tallies["divergences"] > 0,
            "energy": tallies["energy"].copy(),
            "n_steps": tallies["n_steps"].astype(np.int64),
            "step_size": tallies["step_size"] / trajectories,
        }
    if tallies["proposals"].any():
        return {"acceptance_rate": tallies["accepted"] / np.maximum(tallies["proposals"], 1)}
    return {}
