"""Order statistics for small arrays, on which NumPy's own spend most of their time in checks."""

from typing import Any

import numpy as np


def median(values: Any, axis: int = 0, keepdims: bool = False) -> Any:
    """NaN counts as the largest value."""
    ordered = np.sort(values, axis=axis)
    count = ordered.shape[axis]
    if ordered.ndim == 1 and not keepdims:
        return (ordered[(count - 1) // 2] + ordered[count // 2]) / 2
    low, high = (ordered.take([k] if keepdims else k, axis) for k in ((count - 1) // 2, count // 2))
    return (low + high) / 2
