"""Plain data as bytes, to the bit and with no pickle, so that reading them runs no code.

The bytes are a NumPy `.npz` file of two arrays. `outline` is JSON, and `data` holds the entries of
every array that it describes.
"""

import io
import json
from typing import Any

import numpy as np

_PACKAGE = __name__.partition(".")[0]


def to_bytes(value: Any) -> bytes:
    """Of numbers, text, arrays, tuples and the package's own named tuples."""
    data = bytearray()

    def outline(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            first = len(data)
            data.extend(value.tobytes())
            return {"array": [np.lib.format.dtype_to_descr(value.dtype), value.shape, first]}
        if hasattr(value, "_fields"):
            return {type(value).__name__: {k: outline(v) for k, v in value._asdict().items()}}
        if isinstance(value, tuple | list):
            return [outline(item) for item in value]
        return value.item() if isinstance(value, np.generic) else value

    text, file = json.dumps(outline(value)).encode(), io.BytesIO()
    np.savez(file, outline=np.frombuffer(text, np.uint8), data=np.frombuffer(data, np.uint8))
    return file.getvalue()


def from_bytes(content: bytes) -> Any:
    """Lists come back as tuples. A field that a named tuple has since gained gets its default."""
    with np.load(io.BytesIO(content), allow_pickle=False) as stored:
        text, data = stored["outline"].tobytes(), stored["data"]
    own = [k for k in tuple.__subclasses__() if k.__module__.startswith(f"{_PACKAGE}.")]
    kinds: list[Any] = [kind for base in own for kind in (base, *base.__subclasses__())]

    def rebuild(value: Any) -> Any:
        if not isinstance(value, dict):
            return tuple(map(rebuild, value)) if isinstance(value, list) else value
        ((name, fields),) = value.items()
        if name == "array":
            description, shape, first = fields
            if isinstance(description, list):
                description = list(map(tuple, description))
            dtype = np.lib.format.descr_to_dtype(description)
            return np.frombuffer(data, dtype, int(np.prod(shape)), first).reshape(shape).copy()
        for kind in kinds:
            if kind.__name__ == name and set(fields) <= set(kind._fields):
                return kind(**{field: rebuild(item) for field, item in fields.items()})
        raise KeyError(f"{_PACKAGE} has no {name} with the fields {list(fields)}.")

    return rebuild(json.loads(text))
