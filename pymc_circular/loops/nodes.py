"""A program is a graph of nodes, each an array of fixed shape in row-major order."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

Shape = tuple[int, ...]


class UnsupportedError(Exception):
    """The calculation has no form here; it may well have one elsewhere."""


class NoRuleError(UnsupportedError):
    """Only one operation has none, and its shapes are fixed, so other code can be called for it."""


class Strided(NamedTuple):
    """The entries of a node that a loop visits. Strides count entries, not bytes."""

    node: "Node"
    strides: Shape
    offset: int = 0


@dataclass(eq=False, repr=False)
class Node:
    shape: Shape
    dtype: np.dtype
    inputs: tuple[Strided, ...]  # each has a stride for every axis of `shape`

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def after(self) -> tuple["Node", ...]:
        """What must be complete first, besides the inputs."""
        return ()

    @property
    def literal(self) -> np.ndarray | None:
        """Its value, if that is one fixed number."""
        return None


@dataclass(eq=False, repr=False)
class Given(Node):
    data: np.ndarray | None  # None for the program's argument
    is_fixed: bool = False

    @property
    def literal(self) -> np.ndarray | None:
        return self.data if self.is_fixed and not self.shape else None


@dataclass(eq=False, repr=False)
class Cursor(Given):
    """In the body of a `Recurrence`, one of its inputs, moved on by `step` entries each time."""

    slot: int = 0
    step: int = 0


@dataclass(eq=False, repr=False)
class Map(Node):
    """One of `instructions.py`, entry by entry."""

    instruction: str


@dataclass(eq=False, repr=False)
class Length(Map):
    """A copy of an integer that is known to lie between 0 and `most`."""

    most: int


@dataclass(eq=False, repr=False)
class External(Node):
    """A C function of doubles, entry by entry. If `has_shortcut`, the last two inputs say where
    the answer is known already, and what it is there.
    """

    symbol: str
    has_shortcut: bool = False


@dataclass(eq=False, repr=False)
class Gather(Node):
    """The entries of the second input's node at the positions that the first gives."""


@dataclass(eq=False, repr=False)
class Running(Node):
    """Running totals along the last axis."""

    combine: str


@dataclass(eq=False, repr=False)
class Part(Node):
    """A step in making an `Assembled`. Its shape is that of its loop."""

    strides: Shape
    offset: int
    previous: tuple["Part", ...]

    @property
    def after(self) -> tuple[Node, ...]:
        return self.previous


@dataclass(eq=False, repr=False)
class Write(Part):
    """Store the first input, or `combine` it with what is there. A second gives the positions."""

    combine: str = ""
    is_first: bool = False  # nothing is there yet, and only trailing axes return to one entry


@dataclass(eq=False, repr=False)
class Routine(Part):
    """A call of BLAS or LAPACK for each of a batch of matrices.

    Arguments are letters and numbers, or `INPUT` for the next input, `RESULT` or `STATUS`.
    """

    symbol: str
    arguments: tuple[Any, ...]
    block: int  # the entries of one result, which are all NaN after a bad status


@dataclass(eq=False, repr=False)
class Call(Part):
    """A call of a C function of three addresses: an argument, this part's array, and a context.

    The inputs are a table with the function's address and the context's, the argument, and
    whether to make the call.
    """


class Within(NamedTuple):
    """As an argument of a `Routine`, a place so many entries into its result."""

    offset: int


INPUT, RESULT, STATUS = "input", "result", "status"


@dataclass(eq=False, repr=False)
class Assembled(Node):
    parts: tuple[Part, ...]

    @property
    def after(self) -> tuple[Node, ...]:
        return self.parts


class Store(NamedTuple):
    values: Node
    cursor: Cursor
    offset: int


@dataclass(eq=False, repr=False)
class Recurrence(Node):
    """Steps that each compute the values of all `stores`, and then copy them to their cursors."""

    steps: int
    stores: tuple[Store, ...]
    tapes: tuple[int, ...]  # the inputs that it changes in place, which nothing else reads
    proceed: int | None  # the input that says whether to take another step


@dataclass(eq=False, repr=False)
class Updated(Assembled):
    """Its input, in the same memory, once a `Recurrence` has changed it."""

    by: Node

    @property
    def after(self) -> tuple[Node, ...]:
        return (self.by,)


def row_major(shape: Shape) -> Shape:
    """Strides. That of an axis of length 1 is always 0, so that it broadcasts."""
    return tuple(math.prod(shape[k + 1 :]) * (length > 1) for k, length in enumerate(shape))


def identity_of(combine: str, dtype: np.dtype) -> np.ndarray:
    """The total of no entries."""
    zero = np.zeros((), dtype)
    if combine not in ("maximum", "minimum"):
        return np.array(~zero if combine == "and" else zero + (combine == "multiply"), dtype)
    if dtype.kind in "iu":
        return np.array(np.iinfo(dtype).min if combine == "maximum" else np.iinfo(dtype).max, dtype)
    limits = (-np.inf, np.inf) if dtype.kind == "f" else (False, True)
    return np.array(limits[combine == "minimum"], dtype)
