"""Loops must give what PyTensor's own Python code gives, or leave the graph to Numba."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.ifelse import ifelse
from pytensor.tensor.signal import convolve1d

from pymc_circular._compat import PYMC_6
from pymc_circular.compiler.function import ModelFunction
from pymc_circular.compiler.interpreter import interpret
from pymc_circular.compiler.loop_code import LoopCode
from pymc_circular.graph.density.target import Target

SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.5, -2.5, 3.0, 1e-200, -800.0, 800.0, np.inf, -np.inf, np.nan]
UNARY = """exp expm1 exp2 log log1p log2 log10 sqrt sqr abs neg sign reciprocal floor ceil trunc
sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arccosh arctanh sigmoid softplus log1mexp
erf erfc erfcx erfinv erfcinv gamma i0 i1 isnan isinf round round_half_away_from_zero"""
BINARY = "add sub mul true_div maximum minimum lt le gt ge eq neq arctan2 mod int_div"


def compiled(x, outputs, shapes, **options):
    ends = np.cumsum([int(np.prod(shape)) for shape in shapes]).tolist()
    spans = list(map(slice, [0, *ends], ends))
    return ModelFunction([x], outputs, spans, True, merge_alike=False, **options), spans


def assert_as_in_python(build, *values, in_loops=True, rtol=1e-11):
    x = pt.tensor("x", shape=values[0].shape)
    outputs = list(build(x))
    expected = list(map(interpret([x], outputs), values))
    function, spans = compiled(x, outputs, [each.shape for each in expected[0]])
    assert isinstance(function.code, LoopCode) == in_loops
    linked = function.link(print)
    for value, wanted in zip(values, expected, strict=True):
        found = linked(value.ravel())
        for number, (span, each) in enumerate(zip(spans, wanted, strict=True)):
            np.testing.assert_allclose(
                found[span], np.ravel(each), rtol=rtol, atol=rtol / 100, err_msg=f"output {number}"
            )


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def with_gradient(build):
    def both(x):
        outputs = list(build(x))
        weighed = sum(
            (y * pt.cos(pt.arange(y.size)).reshape(y.shape, ndim=y.ndim)).sum() for y in outputs
        )
        return [*outputs, pytensor.grad(weighed, x)]

    return both


@pytest.mark.parametrize("length", [1, len(SPECIAL)])
def test_functions_of_one_entry_at_awkward_values(length):
    values = np.reshape(SPECIAL, (-1, length))
    assert_as_in_python(lambda x: [getattr(pt, name)(x) for name in UNARY.split()], *values)


def test_functions_of_two_entries_at_awkward_values():
    pairs = np.stack(np.meshgrid(SPECIAL, SPECIAL)).reshape(2, -1)

    def build(x):
        plain = [getattr(pt, name)(x[0], x[1]) for name in BINARY.split()[:-1]]
        return [
            *plain,
            pt.switch(x[0], x[1], 2),
            pt.clip(x[0], -1, 2),
            x[0] ** -3,
            abs(x[0]) ** x[1],
        ]

    assert_as_in_python(build, pairs)
    assert_as_in_python(
        lambda x: [x[0] // x[1], pt.betainc(abs(x[0]), abs(x[1]), 0.3)], normal(2, 50)
    )


@pytest.mark.parametrize("dtype", ["int8", "int32", "int64"])
def test_integers_wrap_round_down_and_never_trap(dtype):
    pairs = np.stack(np.meshgrid(*[[-128, -7, -1, 0, 1, 3, 127.0]] * 2)).reshape(2, -1)

    def build(x):
        a, b = x.astype(dtype)[0], x.astype(dtype)[1]
        bits = a & b, a | b, a ^ b, ~a, ~(a > b), (a > 0) * (b > 0), abs(a), pt.sign(a)
        return [*(getattr(pt, name)(a, b) for name in BINARY.split() if "tan" not in name), *bits]

    assert_as_in_python(build, pairs, rtol=1e-6)


def test_whole_powers_and_quotients_are_exact():
    def build(x):
        counts = x.astype("int64")
        return [2.0**x, x**3, x**2.0 * x**5, (counts * counts[-1]) / counts[-1]]

    assert_as_in_python(build, np.arange(50.0), rtol=0)


def test_single_precision_stays_single():
    def build(x):
        x = x.astype("float32")
        return [x + np.float32(1e8) > 1e8, pt.exp(x), x.sum(), x.T @ x]

    assert_as_in_python(build, normal(40, 20), rtol=1e-3)


@pytest.mark.parametrize("shape", [(3, 4, 5), (70, 1, 2), (2, 33, 33)])
def test_totals_along_any_axes(shape):
    def smooth(x):
        for axis in (None, 0, 1, 2, (0, 2), (1, 2)):
            yield from (x.sum(axis), x.max(axis), pt.logsumexp(x, axis))
        yield from (pt.cumsum(x, 0), pt.cumsum(x), pt.special.softmax(x, axis=-1))
        yield pt.special.log_softmax(x, axis=0)

    def others(x):
        for axis in (None, 0, (1, 2)):
            yield from (x.min(axis), x.prod(axis), (x > -2).all(axis), (x > 2).any(axis))
            yield from ((x > 0).sum(axis), (2 * (x > 0) - 3).max(axis), x[:0].sum(axis))
        yield pt.cumprod(x, 2)

    spoilt = normal(*shape)
    spoilt[1, 0, 1] = np.nan
    assert_as_in_python(with_gradient(smooth), normal(*shape))
    assert_as_in_python(others, normal(*shape), spoilt)


def random_index(rng, shape):
    length = rng.integers(1, 90)
    kinds = [
        lambda n: int(rng.integers(-n, n)),
        lambda n: slice(None),
        lambda n: slice(*map(int, rng.integers(-n, n, 2)), int(rng.choice([-2, -1, 1, 2]))),
        lambda n: rng.integers(-n, n, length),
        lambda n: np.sort(rng.integers(n, size=(2, length))),
        lambda n: np.full(length, n - 1),
    ]
    return tuple(kinds[rng.integers(len(kinds))](n) for n in shape[: rng.integers(1, 4)])


@pytest.mark.parametrize("seed", range(6))
def test_random_indexing_reading_and_adding(seed):
    rng = np.random.default_rng(seed)
    shape, order = tuple(rng.integers(1, 8, 3).tolist()), rng.permutation(3).tolist()

    def build(x):
        y = pt.exp(x).transpose(order)
        for _ in range(8):
            index = random_index(rng, y.type.shape)
            yield from (y[index], pt.inc_subtensor(y[index], y[index] ** 2))

    assert_as_in_python(with_gradient(build), normal(*shape))


def test_indices_that_the_state_chooses():
    def build(x):
        labels, table = (x[:3] > 0).astype("int64") - (x[3] > 1), pt.exp(x[4:])
        k, rows = labels[0, 0], labels[1]
        yield from (
            table[labels],
            table[k],
            table[:, k],
            table[rows, rows[::-1]],
            table[2, labels.T],
        )
        yield from (pt.inc_subtensor(table[rows], x[0]), pt.set_subtensor(table[k], 0))
        yield from (pt.as_tensor(np.arange(5.0))[labels], table[None, rows, 1::2])

    assert_as_in_python(build, normal(9, 70), normal(9, 70, seed=1))


def test_rearranging():
    mask = np.tri(4, 6, dtype=bool)

    def build(x):
        yield from (x.T.reshape((3, -1)), x[::-1].ravel(), pt.concatenate([x, x[:, :1] ** 2], 1))
        yield from (pt.stack([x[0, 0], 2, x[1, 1]]), pt.diagonal(x, 1), pt.diag(x[0]), x[mask])
        yield from (pt.tile(x, (2, 1)), pt.repeat(x, 3, axis=1), pt.roll(x, 2, 1), pt.tril(x))
        yield from (pt.set_subtensor(x[mask], 1), pt.set_subtensor(x[[2, 0]], x[1]), pt.diff(x))
        yield from (pt.outer(x[0], x[1]), ifelse(x[0, 0] > 0, x * 2, pt.sin(x)), x[:0] + 1)
        yield from (pt.broadcast_to(x[0], (3, 6)), pt.einsum("ij,kj->ik", x, x), pt.pad(x, 1))

    assert_as_in_python(with_gradient(build), normal(4, 6), -normal(4, 6))


@pytest.mark.parametrize("shape", [(3, 2), (2, 200), (200, 30), (13, 14)])
def test_products_of_any_size_and_layout(shape):
    data = normal(*shape, seed=1)

    def build(x):
        yield from (x @ x[0], x[:, 0] @ x, data @ x[0], x[::-1, 1] @ data, x[0] @ x[1])
        yield from (x.T @ x, x @ data.T, x[::2].T @ data[::2, ::-1], x @ np.ones(shape[1]))
        yield pt.stack([x, 2 * x]) @ data.T

    assert_as_in_python(with_gradient(build), normal(*shape), rtol=1e-9)


@pytest.mark.parametrize("size", [1, 3, 9])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_factors_and_triangular_systems(size, batch):
    def build(x):
        matrix = x @ x.mT + np.eye(size)
        for lower in (True, False):
            factor = pt.linalg.cholesky(matrix, lower=lower)
            yield factor
            yield pt.linalg.solve_triangular(factor, x, lower=lower, b_ndim=2)
            yield pt.linalg.solve_triangular(factor.mT, x[..., 0], lower=not lower, b_ndim=1)
            solved = pt.linalg.cho_solve((factor, lower), x, b_ndim=2)
            yield pytensor.gradient.disconnected_grad(solved)  # PyTensor 2 has no gradient for it

    assert_as_in_python(with_gradient(build), normal(*batch, size, size + 2), rtol=1e-9)


def test_a_matrix_with_no_factor_spoils_only_its_own():
    x = pt.tensor("x", shape=(2, 6, 6))
    function, _ = compiled(x, [pt.linalg.cholesky(x)], [(2, 6, 6)])
    found = function.link(print)(np.stack([-np.eye(6), 4 * np.eye(6)]).ravel()).reshape(2, 6, 6)
    assert np.isnan(found[0]).all()
    np.testing.assert_array_equal(found[1], 2 * np.eye(6))


def test_a_draw_keeps_every_bit_of_an_integer():
    x = pt.tensor("x", shape=(5,))
    function, _ = compiled(x, [x.astype("int64") ^ (2**53 + 1), x > 0], [5, 5], is_draw=True)
    found = function.link(print)(np.arange(-2.0, 3)).view(np.int64)
    assert found.tolist() == [k ^ (2**53 + 1) for k in range(-2, 3)] + [0, 0, 0, 1, 1]


@pytest.mark.parametrize("size", [1, 2, 4, 7])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_general_systems_inverses_and_determinants(size, batch):
    def build(x):
        a, b = x[..., :size], x[..., size:]
        yield from (pt.linalg.solve(a, b, b_ndim=2), pt.linalg.solve(a.mT, b[..., 0], b_ndim=1))
        yield from (pt.linalg.inv(a), pt.linalg.det(a), pt.linalg.slogdet(a)[1])
        for kind in ("pos", "sym"):
            yield pt.linalg.solve(x @ x.mT, b, assume_a=kind, b_ndim=2)

    needs_pivots = normal(*batch, size, size + 2, seed=1)
    needs_pivots[..., 0, 0] *= size == 1
    assert_as_in_python(
        with_gradient(build), normal(*batch, size, size + 2), needs_pivots, rtol=1e-8
    )


def test_convolutions():
    def build(x):
        for mode in ("full", "valid"):
            yield from (convolve1d(x[0], x[1, :3], mode), convolve1d(x[0, :2], x[1:, ::-1], mode))
            yield from (convolve1d(x, x[:, :1], mode), convolve1d(np.ones(30), x[2], mode))

    assert_as_in_python(with_gradient(build), normal(3, 20))


def test_matrix_exponentials_small_and_stiff():
    def build(x):
        rates = abs(x[0]) - pt.diag(abs(x[0]).sum(1))
        return [pt.linalg.expm(x), pt.linalg.expm(1000 * rates), pt.linalg.expm(x[0, :1, :1])]

    values = [scale * normal(2, 3, 3) for scale in (0, 1e-9, 1, 20)]
    # PyTensor 2 takes the gradient through complex numbers.
    assert_as_in_python(with_gradient(build) if PYMC_6 else build, *values, rtol=1e-8)


def test_special_functions_and_the_series_for_their_gradients():
    def build(x):
        a, b, z = 1 + abs(x[0]), 1 + abs(x[1]), pt.sigmoid(x[2])
        yield from (pt.betainc(a, b, z), pt.gammainc(a, b), pt.hyp2f1(a, b, a + b, z / 2))
        yield from (pt.iv(2, a), pt.jv(1.5, b), pt.kv(0.5, a), pt.owens_t(a, z))

    assert_as_in_python(with_gradient(build), normal(3, 5), rtol=1e-6)


@pytest.mark.parametrize(
    "build", [lambda x: pt.unique(x).sum(), lambda x: pt.arange(9 * x[0]).sum()]
)
def test_what_loops_cannot_express_goes_to_numba(build):
    assert_as_in_python(lambda x: [build(x)], normal(6), -normal(6), in_loops=False)


def test_the_usual_models_need_no_numba():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        factor, _, _ = pm.LKJCholeskyCov("factor", n=3, eta=2, sd_dist=pm.HalfNormal.dist())
        effects = pm.MvNormal("effects", 0, chol=factor, shape=(8, 3))
        mean = effects[pm.Data("group", rng.integers(8, size=40)), 0]
        pm.NegativeBinomial("counts", pt.exp(mean), pm.Gamma("spread", 2, 1), observed=range(40))
        shares, centres = pm.Dirichlet("shares", np.ones(3)), pm.ZeroSumNormal("centres", shape=3)
        pm.NormalMixture("mixed", shares, centres, observed=rng.normal(size=30))
    target = Target(model)
    assert isinstance(target.engine.functions[0].code, LoopCode)
    point = model.initial_point()
    (expected,) = interpret(model.value_vars, [model.logp()])(*point.values())
    assert target.density(target.layout.flatten(point)) == pytest.approx(expected, rel=1e-7)
