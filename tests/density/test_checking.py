"""A model that is compiled wrongly must not pass, and one that is compiled rightly must."""

import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError

from pymc_circular import (
    CoalescenceWarning,
    RandomGridMetropolis,
    coalescence_summary,
    extend,
    run_coupled,
    sample_circular,
)
from pymc_circular.compiler import loop_code, scalar_lowering
from pymc_circular.graph.density import blankets
from pymc_circular.graph.density.checking import Check
from pymc_circular.graph.density.recorder import Recorder
from pymc_circular.graph.density.reference import Reference
from pymc_circular.graph.density.target import Target
from pymc_circular.loops.array import where

QUICK = {"draws": 200, "chains": 2, "cores": 1, "random_seed": 1, "quiet": True}


def check_of(model, blanket_of=()):
    target = Target(model)
    recorder = Recorder(target.graph, target.layout.initial, None)
    number = target.add_function(recorder.function())
    for name in blanket_of:
        target.neighbourhood([v for v in target.variables if v.name == name])
    return Check(target, recorder, number)


def miscompile(monkeypatch, op, spoil):
    right = scalar_lowering._IN_DOUBLES[op]
    monkeypatch.setitem(scalar_lowering._IN_DOUBLES, op, lambda x: spoil(right(x), x))


def bent(centre=0.0, constant=0.0):
    with pm.Model() as model:
        x = pm.Normal("x", centre, initval=0.0)
        pm.Potential("bend", pt.arctan(x))
        pm.Potential("constant", pt.constant(np.float64(constant)))
    return model


@pytest.mark.parametrize("constant", [0.0, 1e10])
def test_a_wrong_term_is_named_even_beside_a_large_constant(monkeypatch, constant):
    assert check_of(bent(constant=constant)).near_starts() is None
    miscompile(monkeypatch, "ArcTan", lambda y, x: 1.02 * y)
    assert "density of 'bend' differs" in str(check_of(bent(constant=constant)).near_starts())


def test_a_wrong_gradient_and_a_wrong_deterministic_are_named(monkeypatch):
    with pm.Model() as model:
        pm.Normal("others", shape=200)
        pm.Potential("wave", pt.sin(x := pm.Normal("x")))
        pm.Deterministic("tiny", 1e-6 * pt.sinh(x))
    with monkeypatch.context() as patch:
        miscompile(patch, "Cos", lambda y, x: 1.05 * y)
        assert "the gradient for 'x' differs" in str(check_of(model).near_starts())
    miscompile(monkeypatch, "Sinh", lambda y, x: 1.001 * y)
    assert "the value of 'tiny' differs" in str(check_of(model).near_starts())


def test_a_state_that_is_wrongly_ruled_out_is_noticed(monkeypatch):
    miscompile(monkeypatch, "ArcTan", lambda y, x: y * np.nan)
    assert "'bend' is not finite" in str(check_of(bent()).near_starts())


def test_wrong_gibbs_terms_are_noticed(monkeypatch):
    with pm.Model() as model:
        labels = pm.Bernoulli("labels", 0.3, shape=5)
        pm.Normal("y", 2 * labels, observed=np.arange(5.0) + 2)
    assert check_of(model, ["labels"]).near_starts() is None
    split = blankets.split_term
    monkeypatch.setattr(blankets, "split_term", lambda *a: (1.1 * x for x in split(*a)))
    assert "conditional density of 'labels'" in str(check_of(model, ["labels"]).near_starts())


def test_overflow_rounding_and_jumps_raise_no_alarm():
    x = np.linspace(0, 1, 40)[:, None]
    with pm.Model() as model:
        z = pm.Normal("z", shape=4)
        pm.Potential("overflows", -pt.log(1 + pt.exp(2000 + z[0])))
        pm.Potential("cancels", -(((z[1] + 1e9) * 3 - 3e9) ** 2))
        pm.Potential("jumps", pt.floor(z[2]) + 1e12)
        cov = pm.gp.cov.ExpQuad(1, pt.exp(z[3]))(x) + 1e-11 * np.eye(40)
        pm.MvNormal("nearly singular", 0, cov, observed=np.sin(9 * x[:, 0]))
        pm.Deterministic("nothing", (1e8 * (z - z.mean())).sum())
    check = check_of(model)
    assert check.near_starts() is None
    assert check.at_draws(np.random.default_rng(0).normal(size=(9, 4))) is None


def test_a_run_falls_back_to_numba_which_can_be_asked_for(monkeypatch):
    miscompile(monkeypatch, "ArcTan", lambda y, x: -5 * y)
    with pytest.warns(UserWarning, match="'bend' differs.*Numba backend is used"):
        fallen = sample_circular(model=bent(), **QUICK)
    with warnings.catch_warnings(action="error", category=UserWarning):
        asked = sample_circular(model=bent(), backend="numba", **QUICK)
        longer = extend(asked, draws=220, model=bent(), quiet=True, cores=1)
    for result in (fallen, asked, longer):
        assert result["sample_stats"].attrs["backend"] == "numba"
    np.testing.assert_array_equal(fallen["posterior"]["x"], asked["posterior"]["x"])
    assert fallen["posterior"]["x"].mean() > 0.3  # 0.63, and below 0 as it was miscompiled

    step = RandomGridMetropolis(model=(model := bent()), w=1.0)
    with pytest.warns(UserWarning, match="'bend' differs"):
        assert run_coupled(step, [{"x": 0}], 5, model=model).attrs["backend"] == "numba"


def test_if_numba_disagrees_too_nothing_is_run(monkeypatch):
    monkeypatch.setattr(
        Check, "near_starts", lambda self: self.mismatch("the value of 'x' differs")
    )
    with pytest.raises(SamplingError, match="Numba backend, the value of 'x'"):
        sample_circular(model=bent(), compile_kwargs={"mode": "NUMBA"}, **QUICK)


def test_a_mismatch_at_the_draws_fails_the_run_and_keeps_them(monkeypatch):
    miscompile(monkeypatch, "ArcTan", lambda y, x: where(x > 10, y + 0.01 * x, y))
    with pytest.warns(CoalescenceWarning, match="(?s)'bend' differs.*backend=.numba"):
        result = sample_circular(model=(model := bent(centre=30.0)), **QUICK)
    assert result["posterior"]["x"].shape == (2, 200)
    assert result["sample_stats"].attrs["backend"] == "loops"
    assert set(coalescence_summary(result)["status"]) == {"failed"}
    with pytest.warns(CoalescenceWarning, match="'bend' differs"):
        run_coupled(RandomGridMetropolis(model=model, w=3.0), [{"x": 0}], 300, model=model)


def test_only_a_lack_of_loops_is_passed_over_in_silence(monkeypatch):
    monkeypatch.setattr(loop_code, "emit", lambda _: 1 / 0)
    with pytest.warns(UserWarning, match="compiler stopped with ZeroDivisionError"):
        assert Target(bent()).route == "numba"


def stored_at(model, position):
    target = Target(model, live={x: x.get_value() for x in model.data_vars[:1]})
    recorder = Recorder(target.graph, target.layout.initial, None)
    row = target.engine.call(target.add_function(recorder.function()), np.array(position))
    return recorder.unpack(row), target.density(np.array(position))


@pytest.mark.parametrize("dtype", ["bool", "int8", "uint8"])
def test_running_totals_of_narrow_types_count(dtype):
    with pm.Model() as model:
        is_on = (pm.Data("dose", np.ones(300)) > pm.Normal("x")).astype(dtype)
        pm.Potential("all", pm.Deterministic("count", 2 * pt.cumsum(is_on))[-1])
    stored, lp = stored_at(model, [0.0])
    np.testing.assert_array_equal(stored["count"], 2 * np.arange(1, 301))
    assert lp == pytest.approx(600 - np.log(2 * np.pi) / 2)


@pytest.mark.parametrize("times", [np.True_, np.int8(100)])
def test_sums_beyond_a_narrow_type_warn(times):
    with pm.Model() as model:
        t, x = np.arange(-9.0, 9), pm.Normal("x")
        pm.Potential("apart", (t > x + 5) + (t < x - 5))
        pm.Potential("steps", times * (t > x) + times * (t > x + 2))
    with pytest.warns(UserWarning, match="In 'steps', arithmetic on booleans"):
        assert check_of(model).near_starts() is None


def test_functions_of_data_are_stabilised_whether_or_not_the_data_are_compiled_in():
    big = np.array([-1200.0, 0.0, 1200.0])
    with pm.Model() as model:
        x = pm.Normal("x")
        for name in ("live", "frozen"):
            data = pm.Data(name, big)
            pm.Deterministic(f"{name} hinge", x * pt.log(1 + pt.exp(data)))
            pm.Potential(f"{name} term", x * pt.log(pt.sigmoid(data)))
    stored, lp = stored_at(model, [1.0])
    for name in ("live", "frozen"):
        np.testing.assert_allclose(stored[f"{name} hinge"], np.logaddexp(0, big))
    assert lp == pytest.approx(-2 * np.logaddexp(0, -big).sum() - 0.5 - np.log(2 * np.pi) / 2)


def test_equal_quotients_and_products_cancel_exactly():
    with pm.Model() as model:
        v = pm.Normal("v", shape=64)
        pm.Deterministic("left", 1 - v / v[-1])
        pm.Deterministic("gap", v[0] * v[-1] - v[0] * v)
    for position in np.random.default_rng(0).normal(size=(3, 64)):
        stored, _ = stored_at(model, position)
        assert stored["left"][-1] == stored["gap"][-1] == 0


def test_an_index_beyond_a_length_that_data_set_is_refused():
    with pm.Model() as model:
        in_use = pm.Normal("a", shape=5)[: pm.Data("groups", np.array(4))]
        pm.Normal("y", in_use[pm.Data("group", np.arange(40) % 3 + 1)], observed=np.ones(40))
        sample_circular(**QUICK)
        pm.set_data({"groups": np.array(3)})
        with pytest.raises(IndexError, match="'y'"):
            sample_circular(model=model, **QUICK)


def test_a_refit_sees_an_array_that_was_edited_in_place():
    x = np.random.default_rng(0).normal(size=200)
    with pm.Model():
        pm.Normal("y", pm.Normal("b", 0, 10) * x, 0.1, observed=2 * x)
        sample_circular(**QUICK)
        x *= 2
        assert sample_circular(**QUICK)["posterior"]["b"].mean() == pytest.approx(1, abs=0.005)


def test_comparing_gradients_leaves_the_terms_of_pymc_as_they_are():
    with pm.Model() as model:
        pm.Bernoulli("y", pm.math.invprobit(pm.Normal("b") * np.array([-1, 1])), observed=[0, 1])
    target = Target(model)
    terms = [term for _, term in target.graph.written_terms]
    before = pytensor.dprint(terms, file="str")
    Reference(target.graph, {}).gradient(np.ones(1), target.variables)
    assert pytensor.dprint(terms, file="str") == before
