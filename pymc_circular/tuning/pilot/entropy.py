"""The entropy of discrete elements: the log of the number of settings that they spread over."""

from typing import NamedTuple

import numpy as np

from pymc_circular.native import Matrix


class Entropy(NamedTuple):
    nats: float
    error: float


def joint_entropy(values: Matrix) -> Entropy:
    """From successive draws, a column for each element.

    The elements' own entropies add up to the whole if they are independent. Dependent ones hold
    one another in place, so the sum is too high by up to the share of changes that went missing.
    """
    rows, elements = values.shape
    if rows < 2 or not elements:
        return Entropy(0.0, 0.0)
    is_new = np.diff(np.sort(values.T, axis=1), axis=1, prepend=np.nan) != 0
    counts = np.diff(np.flatnonzero(is_new), append=is_new.size)
    shares = counts / rows
    # Few draws understate it: Miller and Madow's correction, and as much again for each value
    # that was seen just once, since about as many were never seen.
    unseen = (counts == 1).sum() / rows
    most = -shares @ np.log(shares) + (len(counts) - elements) / (2 * rows) + unseen
    expected_changes = (elements - shares @ shares) * rows
    least = most * min(1.0, (values[1:] != values[:-1]).sum() / max(expected_changes, 1e-9))
    error = (most - least) / 2 + unseen / 2 + np.sqrt(max(most, 0.0)) / 2
    return Entropy(float(least + most) / 2, float(error))
