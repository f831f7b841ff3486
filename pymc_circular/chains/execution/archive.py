"""Plain data as bytes, to the bit and with no pickle, so that reading them runs no code.

The bytes are a NumPy `.npz` file of two arrays. `outline` is JSON, and `data` holds the entries of
every array that it describes, in order. Arrays pass in small pieces, so none is held twice.
"""

import io
import json
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

_PACKAGE = __name__.partition(".")[0]
_PIECE = 2**20  # bytes


class Schema:
    """The names under which named tuples and their fields are stored.

    The table gives each stored name a class, and its fields between spaces. A field that is called
    something else in the class is written ``stored=attribute``. What only earlier formats hold is
    read by the function in `migrations` that has its name, which gets its fields as keywords.
    """

    def __init__(
        self,
        table: Mapping[str, tuple[Any, str]],
        migrations: Mapping[str, Callable[..., Any]] | None = None,
    ) -> None:
        self._migrations = migrations or {}
        self.names = {kind: name for name, (kind, _) in table.items()}
        self.kinds = {name: kind for name, (kind, _) in table.items()}
        self.fields = {
            name: {field.partition("=")[0]: field.rpartition("=")[2] for field in fields.split()}
            for name, (_, fields) in table.items()
        }

    @classmethod
    def of_this_code(cls) -> "Schema":
        """Every named tuple of the package as it is now, for what no other version will read."""
        own = [k for k in tuple.__subclasses__() if k.__module__.startswith(f"{_PACKAGE}.")]
        kinds: list[Any] = [kind for base in own for kind in (base, *base.__subclasses__())]
        return cls({f"{k.__module__}.{k.__name__}": (k, " ".join(k._fields)) for k in kinds})

    def take_apart(self, value: Any) -> tuple[str, dict[str, Any]]:
        name = self.names.get(type(value))
        if name is None or set(self.fields[name].values()) != set(value._fields):
            raise TypeError(f"The schema lacks {type(value).__name__}, or some of its fields.")
        return name, {field: getattr(value, own) for field, own in self.fields[name].items()}

    def put_together(self, name: str, fields: Mapping[str, Any]) -> Any:
        """A field that has been added since they were stored gets its default."""
        if name in self._migrations:
            return self._migrations[name](**fields)
        if name not in self.kinds or not fields.keys() <= self.fields[name].keys():
            raise KeyError(f"This {_PACKAGE} has no {name} with the fields {list(fields)}.")
        return self.kinds[name](**{self.fields[name][key]: fields[key] for key in fields})


def write(file: IO[bytes], value: Any, schema: Schema) -> None:
    """Of numbers, text, arrays, tuples and the schema's named tuples."""
    arrays: list[np.ndarray] = []
    size = 0

    def outline(value: Any) -> Any:
        nonlocal size
        if isinstance(value, np.ndarray):
            arrays.append(value)
            first, size = size, size + value.nbytes
            return {"array": [np.lib.format.dtype_to_descr(value.dtype), value.shape, first]}
        if hasattr(value, "_fields"):
            name, fields = schema.take_apart(value)
            return {name: {field: outline(item) for field, item in fields.items()}}
        if isinstance(value, tuple | list):
            return [outline(item) for item in value]
        return value.item() if isinstance(value, np.generic) else value

    text = json.dumps(outline(value)).encode()
    with zipfile.ZipFile(file, "w") as archive:
        _write_member(archive, "outline", len(text), [text])
        _write_member(archive, "data", size, (piece for x in arrays for piece in _pieces(x)))
    arrays.clear()  # `outline` refers to itself, and would keep them until the next collection


def read(file: IO[bytes], schema: Schema) -> Any:
    """Lists come back as tuples."""

    def rebuild(value: Any) -> Any:
        if not isinstance(value, dict):
            return tuple(map(rebuild, value)) if isinstance(value, list) else value
        ((name, fields),) = value.items()
        if name != "array":
            return schema.put_together(name, {key: rebuild(item) for key, item in fields.items()})
        description, shape, _ = fields
        if isinstance(description, list):
            description = list(map(tuple, description))
        array = np.empty(shape, np.lib.format.descr_to_dtype(description))
        for piece in _pieces(array):
            piece[:] = data.read(len(piece))
        return array

    with zipfile.ZipFile(file) as archive:
        with _read_member(archive, "outline") as text:
            outline = json.loads(text.read())
        with _read_member(archive, "data") as data:
            return rebuild(outline)


def to_bytes(value: Any, schema: Schema | None = None) -> bytes:
    write(file := io.BytesIO(), value, schema or Schema.of_this_code())
    return file.getvalue()


def from_bytes(content: bytes, schema: Schema | None = None) -> Any:
    return read(io.BytesIO(content), schema or Schema.of_this_code())


def _pieces(array: np.ndarray) -> Iterator[memoryview]:
    """Views of its bytes, if it is contiguous. NumPy refuses those of an array of objects."""
    entries = array.ravel().view(np.uint8).data
    return (entries[first : first + _PIECE] for first in range(0, len(entries), _PIECE))


def _write_member(archive: zipfile.ZipFile, name: str, size: int, pieces: Iterable[Any]) -> None:
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        header = {"descr": "|u1", "fortran_order": False, "shape": (size,)}
        np.lib.format.write_array_header_1_0(member, header)
        member.writelines(pieces)


@contextmanager
def _read_member(archive: zipfile.ZipFile, name: str) -> Iterator[IO[bytes]]:
    with archive.open(f"{name}.npy") as member:
        np.lib.format.read_magic(member)
        np.lib.format.read_array_header_1_0(member)
        yield member
        member.read()  # zip compares its checksum at the end
