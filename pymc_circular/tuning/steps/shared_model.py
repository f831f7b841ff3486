"""What the steps of one model share under `pm.sample`: its compiled form, and the momenta."""

import weakref
from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType
from scipy import sparse

from pymc_circular.graph.density.target import Target
from pymc_circular.tuning.steps.context import Context


class SharedModel:
    _of_model: ClassVar[weakref.WeakValueDictionary[int, "SharedModel"]] = (
        weakref.WeakValueDictionary()
    )

    def __init__(self, model: Any) -> None:
        self._model, self._with_gradient = model, False
        self._moved: set[Any] = set()
        self._persistent: set[str] = set()
        self._context: Context | None = None
        self._built_from: Any = None
        self._data: dict[SharedVariable, Any] = {}  # copies of what the compiled model holds
        self._live: set[SharedVariable] = set()  # read from those very copies
        self.momenta: dict[str, np.ndarray] = {}

    @classmethod
    def of(cls, model: Any) -> "SharedModel":
        return cls._of_model.setdefault(id(model), cls(model))

    def enlist(self, moved: Iterable[Any], uses_gradient: bool, persistent: Iterable[str]) -> None:
        self._moved.update(moved)
        self._with_gradient |= uses_gradient
        self._persistent.update(persistent)

    def begin_chain(self) -> None:
        self.momenta = {}

    def context(self) -> Context:
        """Compiled again if the model, its data or its steps have changed."""
        model = self._model
        source = (len(model.named_vars), self._with_gradient, len(self._persistent))
        if self._context is None or source != self._built_from or not self._follow_data():
            roots = model.basic_RVs + model.potentials + list(model.rvs_to_values.values())
            shared = [x for x in graph_inputs(roots) if isinstance(x, SharedVariable)]
            data = [x for x in shared if not isinstance(x.type, RandomType)]
            self._context, self._data = None, {x: x.get_value() for x in data}
            live = {x: np.require(self._data[x], requirements="C") for x in data if x in self._live}
            self._data |= live
            target = Target(model, self._with_gradient, live, self._moved)
            self._context, self._built_from = Context.untuned(target, self._persistent), source
        return self._context

    def _follow_data(self) -> bool:
        """Whether the compiled model could be kept.

        Real values that have changed once may change at every draw, so from then on they are read
        from an array. Shapes and integers decide supports and indices, and are compiled in.
        """
        kept, has_changed = True, False
        for data, held in self._data.items():
            value = data.get_value(borrow=True)
            if _is_same(value, held):
                continue
            is_real = isinstance(value, np.ndarray) and value.dtype.kind == "f"
            if not is_real or value.shape != held.shape:
                kept = False
            elif data in self._live:
                held[...], has_changed = value, True
            else:
                self._live.add(data)
                kept = False
        assert self._context is not None
        return kept and (not has_changed or self._context.target.read_data())

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_context": None, "_data": {}}


def _is_same(a: Any, b: Any) -> bool:
    if sparse.issparse(a):
        return a.shape == b.shape and not (a != b).nnz
    return np.shape(a) == np.shape(b) and np.asarray(a).tobytes() == np.asarray(b).tobytes()
