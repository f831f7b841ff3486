import importlib
import pkgutil
from typing import NamedTuple

import numpy as np
import pytest

from pymc_circular import CoupledLangevin
from pymc_circular.chains import kernels
from pymc_circular.chains.engine import schedule
from pymc_circular.chains.engine.chain import Chain, current_density, density, move_to_proposal
from pymc_circular.chains.engine.stream import uniforms
from pymc_circular.chains.engine.vectors import copy
from pymc_circular.chains.kernels.wrap_angles import WrapAngles
from pymc_circular.native import unpack
from tests.kernels.catalogue import CARRIED, CASES, nested, step
from tests.kernels.harness import LAWS, LIMIT, bench, exact_states


def test_the_exact_laws_are_the_models():
    states, target = exact_states(20, np.random.default_rng(0)), bench().target
    size = target.layout.size
    x = dict(zip(list(LAWS)[:size], states.T, strict=False))
    x["tau"], x["p"] = np.exp(x["tau"]), 1 / (1 + np.exp(-x["p"]))
    expected = np.log(x["tau"] * x["p"] * (1 - x["p"]))
    for name, value in x.items():
        law = LAWS[name](x)
        expected += law.logpmf(value) if hasattr(law, "pmf") else law.logpdf(value)
    assert np.ptp([target.density(state[:size]) for state in states] - expected) < 1e-5


@pytest.mark.parametrize("name", CASES)
def test_an_update_alone_leaves_the_target_invariant(name):
    case = CASES[name]
    verdict = bench().examine(case.update(bench()), case.differenced, thin=_cheaper(name, 12))
    assert verdict.z < LIMIT, verdict
    # Standing still would pass too.
    own, moved = bench().coordinates(*case.moves), verdict.moved[: bench().target.layout.size]
    assert moved[own].min() > (0.75 if "region jump" in name else 0.9)  # by maps that are wrong
    assert not np.delete(moved, own).any()


@pytest.mark.parametrize("name", CASES)
def test_an_update_in_a_nested_schedule_leaves_the_target_invariant(name):
    case = CASES[name]
    update = nested(bench(), case.update(bench()))
    verdict = bench().examine(update, case.differenced, kept=_cheaper(name, 18), thin=2)
    assert verdict.z < LIMIT, verdict


def _cheaper(name, usual):
    """A numeric Gibbs sweep evaluates the model some hundreds of times."""
    return usual // 9 if name == "numeric Gibbs" else usual


class Lopsided(NamedTuple):
    """Metropolis with a proposal that is off centre by a twentieth of its width."""

    coordinate: int

    def scratch_size(self):
        return 0


@schedule.implements(Lopsided)
def _lopsided(settings, chain_address):
    update, chain = unpack(settings, Lopsided), unpack(chain_address, Chain)
    accept, u, _, _ = uniforms(chain.status, 0, 0)
    copy(chain.proposal, chain.state)
    chain.proposal[update.coordinate] += 4 * (u - 0.45)
    before = current_density(chain)
    lp = density(chain, chain.proposal, chain.proposal_gradient)
    if np.log(accept) < lp - before:
        move_to_proposal(chain, lp)


def _uncorrected():
    return step(CoupledLangevin, step_size=0.65)(bench(), CARRIED)._replace(corrected=False)


WRONG = {
    "an asymmetric proposal": lambda: Lopsided(int(bench().coordinates("t")[0])),
    "no Metropolis test": _uncorrected,
    "dependent elements at once": lambda: (
        CASES["quantile Gibbs, in turn"].update(bench())._replace(in_turn=False)
    ),
}


@pytest.mark.parametrize("fault", WRONG)
def test_the_harness_catches_a_wrong_update(fault):
    update = WRONG[fault]()
    assert bench().examine(update).z > LIMIT
    assert bench().examine(nested(bench(), update), thin=2).z > LIMIT


def kinds_in(update):
    return {type(update)}.union(*map(kinds_in, getattr(update, "updates", ())))


def test_the_catalogue_has_every_kernel():
    for module in pkgutil.iter_modules(kernels.__path__):
        importlib.import_module(f"{kernels.__name__}.{module.name}")
    updates = [nested(bench(), case.update(bench())).update for case in CASES.values()]
    tested = set().union(*map(kinds_in, updates))
    shipped = {kind for kind in schedule.kinds() if kind.__module__.startswith("pymc_circular")}
    assert shipped - tested == {WrapAngles}  # which has a test of its own
