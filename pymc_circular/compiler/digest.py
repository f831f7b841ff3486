"""A short digest of arrays and plain values, which is the same in every process."""

import hashlib
from typing import Any

import numpy as np

_LENGTH = 16  # hexadecimal digits


def digest(*parts: Any) -> str:
    found = hashlib.sha256()
    for part in parts:
        if hasattr(part, "indptr"):  # a sparse matrix
            part = digest(part.data, part.indices, part.indptr)
        if isinstance(part, np.ndarray) and part.dtype != object:
            found.update(f"{part.shape}{part.dtype}".encode())
            found.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
        elif isinstance(part, str | int | float | slice | np.generic):
            found.update(str(part).encode())
    return found.hexdigest()[:_LENGTH]
