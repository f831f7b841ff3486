"""Random graphs and whole models, by both backends and by PyTensor's own Python code."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.scan.utils import until

from benchmarks import generated, sweep
from pymc_circular._compat import PYMC_6
from pymc_circular.compiler.function import LOOPS, NUMBA, ModelFunction
from pymc_circular.compiler.interpreter import interpret, interpreting
from pymc_circular.graph.density.layout import coordinates_of
from pymc_circular.graph.density.target import Target
from tests.density.test_checking import check_of

SHAPE = (5, 4)


class RandomGraph:
    """Every real and every whole expression has the same shape, and stays of a moderate size."""

    def __init__(self, x, rng):
        self.rng, self.reals, self.wholes = rng, [x], [x > 0]

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def real(self):
        a, b, k = self.pick(self.reals), self.pick(self.reals), self.pick(self.wholes)
        axis, rows = int(self.rng.integers(2)), self.rng.integers(-5, 5, 5)
        kinds = [
            lambda: self.pick([pt.tanh, pt.sigmoid, pt.softplus, pt.sin, pt.erf])(a),
            lambda: self.pick([pt.add, pt.sub, pt.mul, pt.logaddexp])(a, b / 2),
            lambda: a / (1 + b**2) + self.rng.normal(size=SHAPE[1]),
            lambda: pt.gammaln(1 + abs(a)) - pt.log1p(b**2),
            lambda: a - self.pick([pt.mean, pt.logsumexp])(b, axis=axis, keepdims=True),
            lambda: pt.cumsum(a, axis) / 3,
            lambda: pt.special.softmax(a, axis=axis),
            lambda: pt.inc_subtensor(a[rows], b[::-1]),
            lambda: pt.concatenate([a[2:], b[:2]]),
            lambda: pt.tanh(a) @ pt.tanh(b.T @ a),
            lambda: pt.switch(k, a, b),
            lambda: a * k / 50 + b,
            lambda: a[k[:, 0].astype("int64") % 5],
        ]
        return pt.specify_shape(self.pick(kinds)(), SHAPE)

    def scanned(self, may_nest=True):
        """Down the rows, with a random graph for its body."""
        rng, sequence, first, fixed = self.rng, *(self.pick(self.reals) for _ in range(3))
        taps, stops = self.pick([[-1], [-2, -1], [-3, -1]]), PYMC_6 and rng.random() < 0.3

        def step(row, *rest):
            body = RandomGraph(pt.tanh(sum(rest) + row), rng)
            for _ in range(2):
                body.wholes.append(body.whole())
                body.reals.append(body.real())
            new = body.scanned(False) if may_nest and rng.random() < 0.2 else body.reals[-1]
            outputs = new, pt.sin(new * rest[0]).sum(0)
            return (outputs, until(new[0, 0] > 0.5)) if stops else outputs

        past = {"initial": pt.stack([first * k for k in range(1, 1 - taps[0])]), "taps": taps}
        states, collected = pytensor.scan(
            step,
            sequence,
            [past if len(taps) > 1 else first, None],
            [fixed],
            go_backwards=rng.random() < 0.3,
            return_updates=False,
        )
        kinds = [states[-1], states.mean(0), first + collected.sum(0), states[0] + collected[-1]]
        return pt.specify_shape(self.pick(kinds), SHAPE)

    def whole(self):
        a, j, k = self.pick(self.reals), self.pick(self.wholes), self.pick(self.wholes)
        dtype = self.pick(["int8", "uint8", "int16", "int32", "int64"])
        kinds = [
            lambda: a > self.rng.normal(),
            lambda: self.pick([pt.and_, pt.or_, pt.xor, pt.mul])(j > 0, ~pt.eq(k, 1)),
            lambda: pt.floor(7.3 * pt.sigmoid(a) + 0.1).astype(dtype),
            lambda: self.pick([pt.maximum, pt.minimum])(j, k),
            lambda: (j.astype("int16") - 3 * k.astype("int16")) % 7,
            lambda: (j + k.sum(axis=0).astype("int64")) // 4,
            lambda: pt.switch(j, k, 2),
        ]
        return self.pick(kinds)()

    def outputs(self, size, scans=0):
        for k in range(size):
            self.wholes.append(self.whole())
            self.reals.append(self.scanned() if k < scans else self.real())
        total = sum((x * self.rng.normal(size=SHAPE)).sum() for x in self.reals)
        return [self.reals[-1], *self.wholes[-2:], pytensor.grad(total, self.reals[0])]


def compare(x, outputs, backend, rng):
    size = np.prod(SHAPE)
    spans = [slice(k * size, (k + 1) * size) for k in range(len(outputs))]
    function = ModelFunction([x], outputs, spans, True, backend=backend)
    assert function.backend == backend
    linked, reference = function.link(print), interpret([x], outputs)
    for value in rng.normal(size=(3, *SHAPE)):
        np.testing.assert_allclose(linked(value.ravel()), np.ravel(reference(value)), 1e-8, 1e-9)


@pytest.mark.parametrize(("seed", "backend"), [*((k, LOOPS) for k in range(12)), (0, NUMBA)])
def test_random_graphs(seed, backend):
    rng, x = np.random.default_rng(seed), pt.tensor("x", shape=SHAPE)
    compare(x, RandomGraph(x, rng).outputs(8 if backend == LOOPS else 3), backend, rng)


@pytest.mark.parametrize("seed", range(4))
def test_random_graphs_with_scans(seed):
    rng, x = np.random.default_rng(seed), pt.tensor("x", shape=SHAPE)
    compare(x, RandomGraph(x, rng).outputs(2, scans=1 + seed % 2), LOOPS, rng)


MODELS = [(name, LOOPS) for name in [*sweep.NAMES[::13], *range(8)]] + [
    ("Beta 1", NUMBA),
    (3, NUMBA),
]


@pytest.mark.parametrize(("name", "backend"), MODELS)
def test_whole_models(name, backend):
    model = sweep.build(name) if isinstance(name, str) else generated.generate(name)[0]
    target, rng = Target(model, backend=backend), np.random.default_rng(0)
    layout, moving = target.layout, coordinates_of(target.continuous)
    position = layout.initial.copy()
    position[moving] *= 1 + rng.normal(size=len(moving)) / 100
    pairs = zip(layout.arrays(position), layout.variables, strict=True)
    point = {v.value_name: array.astype(v.dtype) for array, v in pairs}
    mode = pytensor.compile.Mode("py", "fast_compile").including("canonicalize", "stabilize")
    with interpreting():
        lp = model.compile_logp(mode=mode)(point)
        gradient = model.compile_dlogp(mode=mode)(point) if len(moving) else np.empty(0)
    found = target.engine.call(0, position)
    np.testing.assert_allclose(found[-1], lp, rtol=1e-6)
    is_defined = ~np.isnan(gradient)  # PyMC's has 0 / 0 where a peak is at a bound
    np.testing.assert_allclose(found[moving][is_defined], gradient[is_defined], 1e-6, 1e-9)
    assert backend == NUMBA or check_of(model).near_starts() is None
