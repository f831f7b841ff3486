"""Scans in loops must give what PyTensor's own Python code gives, in value and gradient."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.ifelse import ifelse
from pytensor.scan.utils import until

from pymc_circular._compat import PYMC_6
from pymc_circular.graph.density.target import Target
from tests.compiler.test_lowering import assert_as_in_python, compiled, normal, with_gradient
from tests.density.test_checking import check_of


def scan(*arguments, **options):
    return pytensor.scan(*arguments, **options, return_updates=False)


def several_taps(x):
    past = {"initial": x[:3], "taps": [-3, -1]}
    around = {"input": x[:, 0], "taps": [-2, 0, 1]}
    return [scan(lambda a, b, c, far, near: pt.tanh(a * far + b - c * near), around, [past])]


def backwards_with_a_counter(x):
    def step(row, t, total, table):
        return t + 1, total * row + table[t], row[t % 3]

    return scan(step, x, [np.int64(0), x[0], None], [x], go_backwards=True)[1:]


def matrix_state(x):
    def step(row, cov):
        spread = cov + pt.outer(row, row)
        gain = pt.linalg.solve(spread + pt.diag(row**2), cov)
        return pt.eye(3) + gain @ gain.T, pt.linalg.slogdet(spread)[1] + pt.linalg.cholesky(cov)[2]

    return scan(step, x, [pt.eye(3) + x.T @ x, None])


def large_state(x):
    def step(row, state, mixing):
        return pt.tanh(mixing @ state + row.sum())

    mixing = pt.outer(pt.tile(x.ravel(), 4), pt.linspace(-0.1, 0.1, 72))
    return [scan(step, x, [pt.tile(x[0], 24)], [mixing])[::2, :5]]


def nested(x):
    def outer(row, last):
        return scan(lambda entry, sum_, k: pt.sin(sum_ * k) + entry, row, [last], [row[0]])[-1]

    return [scan(outer, x, [x[0, 0]])]


def learning(x):
    def step(choice, reward, values, rate):
        return pt.set_subtensor(values[choice], values[choice] + rate * (reward - values[choice]))

    choices = pt.as_tensor([0, 2, 2, 1, -1, 0])
    return [scan(step, [choices, x[:, 1]], [x[0]], [pt.sigmoid(x[1, 1])])]


def choosing(x):
    def step(row, last):
        return ifelse(row[0] > 0, last * row, last + row[pt.argmax(last)])

    return [scan(step, x, [x[0]])]


def one_step(x):
    return [scan(lambda last: last * x[1], outputs_info=[x[0]], n_steps=1)]


def window(x):
    def step(t, history):
        return pt.set_subtensor(history[t], pt.tanh(history[t - 3 : t] @ x[0]))

    return [scan(step, pt.arange(3, 6), [x[:, 1]])[-1]]


def gradient_within(x):
    return [scan(lambda z: z - pytensor.grad(pt.cos(z * x[1]).sum(), z), None, [x[0]], n_steps=4)]


def stopping(x):
    def step(row, total):
        return (total + row**2, row.prod()), until(total.sum() > 6)

    totals, products = scan(step, x, [x[0] ** 2, None])
    return [totals[-1], totals.sum(0), pt.exp(products).mean(), totals[1:].sum(), products[0]]


def newton(x):
    def step(root, square):
        better = (root + square / root) / 2
        return better, until(abs(better - root).max() < 1e-9)

    return [scan(step, outputs_info=[pt.ones(3)], non_sequences=[pt.exp(x[0])], n_steps=200)[-1]]


def stopping_with_taps(x):
    past = {"initial": abs(x[:2, 0]), "taps": [-2, -1]}
    return [scan(lambda a, b: (a + b, until(a > 4)), outputs_info=[past], n_steps=9).sum()]


def stopping_within(x):
    def halved(entry):
        return scan(lambda y: (y / 2, until(y < 0.3)), outputs_info=[abs(entry)], n_steps=9)[-1]

    return [scan(halved, x[:, 0])]


SCANS = [several_taps, backwards_with_a_counter, matrix_state, large_state, nested, learning]
SCANS += [choosing, one_step, window, gradient_within]
SCANS += [stopping, newton, stopping_with_taps, stopping_within]


@pytest.mark.parametrize("build", SCANS)
def test_scans_and_their_gradients(build):
    values = normal(6, 3), normal(6, 3, seed=1) / 3, 2 * normal(6, 3, seed=2)
    if build is stopping and not PYMC_6:  # PyTensor 2 fails on the gradient unless it stops early
        values = values[2:]
    assert_as_in_python(with_gradient(build), *values, rtol=1e-9)


def test_lengths_that_the_state_decides():
    def build(x):
        k, is_positive = (x[:, 0] > 0).sum(), x[:, 1] > 0
        for part in (x[:k], x[k:], x[-k::2], x[k::-1], x[1:][: k - 3], x[is_positive]):
            yield from (part.sum(0), pt.exp(part[::-1]).cumsum(0).sum(), (part @ x[0]).prod())
        yield from (pt.concatenate([x[k:], 2 * x[:k]]) * x, pt.set_subtensor(x[:k], x[0]))
        yield from (pt.set_subtensor(x[x > 0], 1), pt.inc_subtensor(x[:k], x[::-1][:k]))
        yield from (x[x < 0].sum(), x.T[1:, k:].sum(1), x.T[2, :k].sum(), x[:k].T[1:].sum(1))
        yield x.T[:, is_positive].sum(1)

    assert_as_in_python(with_gradient(build), normal(6, 3), abs(normal(6, 3)), -abs(normal(6, 3)))


def test_a_length_that_does_not_fit_is_an_error():
    x, errors = pt.tensor("x", shape=(4,)), []
    function, _ = compiled(x, [x[x > 0] + np.ones(2), x[x > 0][1]], [2, 1])
    linked = function.link(errors.append)
    assert linked(np.array([1.0, -1, 2, -2])).tolist() == [2, 3, 2]
    assert not errors
    assert np.isnan(linked(np.ones(4))[:2]).all()
    assert "does not fit" in str(errors[0])


def walk(moves, table):
    """The total of the entries that a walker visits."""

    def step(move, place, table):
        return (place + move, table[place + move])

    return scan(step, moves, [np.int64(0), None], [table])[1].sum()


def test_an_index_that_the_state_chooses_within_a_scan_is_guarded():
    with pm.Model() as model:
        table, moves = pm.Normal("table", shape=3), pm.Poisson("moves", 1, shape=2)
        pm.Potential("visits", walk(moves, table) + scan(walk, None, None, [moves, table], 3).sum())
    target, heights = Target(model), [0.1, 0.2, 0.4]
    assert target.route == "loops"
    assert check_of(model).near_starts() is None
    inside, outside = np.array([*heights, 1, 1]), np.array([*heights, 1, 2])
    np.testing.assert_allclose(target.engine.call(0, inside)[:3], np.array([0, 4, 4]) - heights)
    assert target.density(outside) == -np.inf
    assert target.graph.impossible_terms(outside) == ["an array index"]


def test_an_index_that_the_data_give_within_a_scan_is_refused():
    with pm.Model() as model:
        pm.Potential("visits", walk(pt.as_tensor(np.ones(3, "int64")), pm.Normal("table", shape=3)))
    with pytest.raises(IndexError, match="In 'visits', index 3"):
        check_of(model).near_starts()


def test_the_program_does_not_grow_with_the_steps_and_its_memory_grows_linearly():
    def program(steps):
        x = pt.tensor("x", shape=(steps, 3))
        gradient = pytensor.grad(matrix_state(x)[1].sum(), x)
        return compiled(x, [gradient], [(steps, 3)])[0].code.program

    short, long = program(3000), program(30_000)
    assert long.text.count("\n") < 1.02 * short.text.count("\n")
    assert long.context_bytes < 10.1 * short.context_bytes
