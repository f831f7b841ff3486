import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_circular import cross_validate, log_evidence
from pymc_circular.analysis.comparing.scaling import scaling_of
from tests.pipeline.checks import MOST_STANDARD_ERRORS, sample

Y = np.array([30, 10, 20, 50])


def scaling(outcome, law=pm.Normal):
    with pm.Model() as model:
        return scaling_of(model, law("y", observed=outcome(pm.Data("raw", Y))))


@pytest.mark.parametrize(
    ("outcome", "slopes"),
    [
        (lambda y: y, 1),
        (lambda y: y / y.max(), 1 / 50),
        (lambda y: (y - y.mean()) / y.std(), 1 / Y.std()),
        (lambda y: y / pm.Data("exposure", [1.0, 2, 3, 4]), 1 / np.arange(1, 5)),
        (lambda y: pt.log(y[::-1]), 1 / Y[::-1]),
    ],
)
def test_the_slopes_are_those_against_the_data(outcome, slopes):
    np.testing.assert_allclose(np.exp(scaling(outcome).log_slopes), slopes, 1e-6)


def test_a_censored_value_has_a_probability_that_no_scale_alters():
    found = scaling(lambda y: y / 10, lambda *x, **k: pm.Censored(*x, pm.Normal.dist(), 0, 5, **k))
    np.testing.assert_allclose(np.exp(found.log_slopes), [0.1, 0.1, 0.1, 1])


def test_an_outcome_that_is_no_rescaling_brings_a_warning():
    with pytest.warns(UserWarning, match="scored on its own scale"):
        assert not scaling(lambda y: pt.diff(y) / 10).log_slopes.any()


def test_scores_and_the_evidence_are_on_the_scale_of_the_data():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mean"), observed=pm.Data("raw", Y) / pm.Data("unit", 20.0))
        result = sample(model)
        score = cross_validate(result, [([0], [1])], quiet=True)
        evidence = log_evidence(result)
    exact = stats.norm(Y[0] / 2, 20 * np.sqrt(1.5)).logpdf(Y[1])
    assert abs(score.elpd - exact) < MOST_STANDARD_ERRORS * score.mcse
    exact = stats.multivariate_normal(cov=400 * (np.eye(4) + 1)).logpdf(Y)
    assert abs(evidence.estimate - exact) < MOST_STANDARD_ERRORS * evidence.mcse
    assert "'raw'" in score.scale_note
    assert evidence.scale_note == score.scale_note
