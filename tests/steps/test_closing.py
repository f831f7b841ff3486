"""Closing updates are added exactly when the steps could never make chains meet."""

import logging

import numpy as np
import pymc as pm
import pytest

from pymc_circular import (
    CoupledHMC,
    CoupledLangevin,
    CoupledMetropolis,
    InverseCDFGibbs,
    RandomGridMetropolis,
    RefreshMomentum,
    Repeat,
    sample_circular,
)
from pymc_circular.chains.engine.schedule import Schedule
from pymc_circular.graph.density.target import Target
from pymc_circular.tuning.steps.closing import can_meet
from pymc_circular.tuning.steps.context import Context
from tests.steps.toy import assert_mean, normal_model, tau_given_rest, toy_model


def grid(*names):
    return RandomGridMetropolis(list(names) or None, w=0.1)


def persistent(*names):
    return CoupledLangevin(list(names) or None, step_size=0.3, persistence=0.9)


def tau():
    return InverseCDFGibbs("tau", conditional=tau_given_rest(pm.modelcontext(None)))


@pytest.fixture(scope="module")
def target():
    return Target(toy_model())


@pytest.mark.parametrize(
    ("steps", "meets"),
    [
        (lambda: [grid()], True),
        (lambda: [CoupledMetropolis(scale=1.0)], False),
        (lambda: [CoupledHMC(step_size=0.1, path_length=1.0)], False),
        (lambda: [CoupledLangevin(step_size=0.1), grid()], True),
        (lambda: [CoupledLangevin(step_size=0.1), grid("b", "x")], False),
        (lambda: [persistent(), grid()], False),
        (lambda: [persistent(), grid(), RefreshMomentum("b")], False),
        (lambda: [Repeat(3, [persistent(), Repeat(2, grid())]), RefreshMomentum()], True),
        (lambda: [persistent("b", "x"), grid("b", "x"), tau(), RefreshMomentum()], True),
        (lambda: [tau(), InverseCDFGibbs(["b", "x"])], False),
    ],
)
def test_which_schedules_can_meet(target, steps, meets):
    with target.model:
        steps = [InverseCDFGibbs("label"), *steps()]
    carried = [name for s in steps for leaf in s._leaves() for name in leaf._persistent_names()]
    context = Context.untuned(target, carried)
    assert can_meet(Schedule(tuple(s._describe(context) for s in steps)), context) == meets


@pytest.mark.parametrize(
    ("steps", "added"),
    [
        (lambda: CoupledHMC(step_size=0.3, path_length=1.2), "a random grid."),
        (lambda: Repeat(10, CoupledMetropolis(scale=0.7, mode="sweep")), "a random grid."),
        (lambda: CoupledLangevin(), "a random grid."),
        (lambda: Repeat(3, persistent()), "a random grid and a refresh of the momentum."),
        (lambda: [Repeat(10, persistent()), grid(), RefreshMomentum()], None),
    ],
)
def test_the_circle_closes_and_the_log_says_what_was_added(caplog, steps, added):
    with normal_model(), caplog.at_level(logging.INFO, "pymc"):
        result = sample_circular(
            step=steps(),
            chains=2,
            cores=1,
            random_seed=1,
            on_failure="raise",
            progressbar=False,
            compute_convergence_checks=False,
        )
    assert_mean(np.square(result["posterior"]["x"].values).mean(axis=-1), 1)
    lines = [line for line in caplog.messages if "closing updates" in line]
    assert [line.endswith(added) for line in lines] == ([True] if added else [])
