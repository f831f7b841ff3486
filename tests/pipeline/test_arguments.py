"""Bad arguments fail before any work, and no keyword of `pm.sample` is dropped in silence."""

import inspect
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

from pymc_circular import sample_circular
from pymc_circular.pipeline import stages
from pymc_circular.pipeline.arguments import seed_from


class WorkBeganError(Exception):
    pass


@pytest.fixture
def no_work(monkeypatch):
    def begin(request):
        raise WorkBeganError(request)

    monkeypatch.setattr(stages, "compiled_for", begin)


def request_for(model, **options):
    with pytest.raises(WorkBeganError) as began:
        sample_circular(model=model, progressbar=False, **options)
    return began.value.args[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 0}, "`draws` must be at least 1"),
        ({"draws": 10.0}, "`draws` must be an integer"),
        ({"chains": True}, "`chains` must be an integer"),
        ({"chains": 0}, "`chains` must be at least 1"),
        ({"cores": -1}, "`cores` must be at least 1"),
        ({"thin": 0}, "`thin` must be at least 1"),
        ({"tune": -1}, "`tune` must be at least 0"),
        ({"starts": 0}, "`starts` must be at least 1"),
        ({"draws": 5, "thin": 1}, "`starts=10` exceeds the 5 transitions"),
        ({"thin": 1, "max_coalescence": 2000}, "`max_coalescence=2000` exceeds"),
        ({"max_restarts": -1}, "`max_restarts` must be at least 0"),
        ({"start_from": "priors"}, "`start_from` must be"),
        ({"start_from": {"mean": 0}}, "`start_from` must be"),
        ({"method": "serial"}, "`method` must be one of 'parallel', 'sequential'"),
        ({"on_failure": "ignore"}, "`on_failure` must be one of"),
        ({"wrap": "no"}, "`wrap` must be True or False"),
        ({"quiet": "no"}, "`quiet` must be True or False"),
        ({"compute_convergence_checks": "no"}, "`compute_convergence_checks` must be True or"),
        ({"target_accept": 1}, "`target_accept` must be a number between 0 and 1"),
        ({"blas_cores": "all"}, "`blas_cores` must be"),
        ({"blas_cores": 0}, "`blas_cores` must be at least 1"),
        ({"random_seed": -3}, "`random_seed` must be"),
        ({"random_seed": 1.5}, "`random_seed` must be"),
        ({"random_seed": "1"}, "`random_seed` must be"),
        ({"var_names": ["scales"]}, "`var_names` names 'scales'.*Did you mean 'scale'"),
        ({"var_names": []}, "`var_names` is empty"),
        ({"initvals": [{}]}, "one for each of the 4 chains"),
        ({"idata_kwargs": True}, "`idata_kwargs` must be a dict"),
        ({"idata_kwargs": {"loglikelihood": True}}, "Did you mean 'log_likelihood'"),
        ({"idata_kwargs": {"log_likelihood": ["mean"]}}, r"takes only \['y'\]"),
        ({"idata_kwargs": {"log_likelihood": True}, "var_names": "mean"}, "leaves out 'scale'"),
        ({"chain": 2}, "unexpected keyword argument 'chain'. Did you mean 'chains'"),
        ({"target_acept": 0.9}, "Did you mean 'target_accept'"),
        ({"nuts": {"target_accept": 0.9}, "target_accept": 0.8}, "`target_accept` is given twice"),
    ],
    ids=str,
)
def test_bad_arguments_are_named_before_any_work(no_work, small, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sample_circular(model=small, **options)


def test_something_that_is_not_a_model(no_work):
    with pytest.raises(TypeError, match="No model on context stack"):
        sample_circular()
    with pytest.raises(TypeError, match="`model` must be a PyMC model"):
        sample_circular(model="model")


PM_KEYWORDS = {
    name: parameter.default
    for name, parameter in inspect.signature(pm.sample).parameters.items()
    if parameter.kind is not parameter.VAR_KEYWORD
}
WARNS = {
    "init": "adapt_diag",
    "n_init": 10,
    "jitter_max_retries": 3,
    "discard_tuned_samples": False,
    "keep_warning_stat": True,
    "mp_ctx": "spawn",
    "nuts_sampler": "nutpie",
    "nuts_sampler_kwargs": {"maxdepth": 4},
    "nuts": {"max_treedepth": 4},
    "max_treedepth": 4,
    "backend": "jax",
    "compile_kwargs": {"mode": "JAX"},
}
RAISES = {"return_inferencedata": False, "trace": object(), "callback": print}


def test_every_keyword_of_pm_sample_is_accounted_for_and_documented():
    ours = inspect.signature(sample_circular).parameters
    assert set(PM_KEYWORDS) <= {*ours, *WARNS, *RAISES}
    page = (Path(__file__).parents[2] / "docs" / "support.md").read_text()
    assert not [name for name in [*PM_KEYWORDS, *WARNS] if f"`{name}`" not in page]


@pytest.mark.filterwarnings("error")
def test_the_defaults_of_pm_sample_pass_without_a_word(no_work, small):
    defaults = {k: v for k, v in PM_KEYWORDS.items() if k not in ("model", "progressbar")}
    assert request_for(small, **defaults).chains == 4


@pytest.mark.parametrize("name", WARNS)
def test_keywords_without_effect_warn_at_the_callers_line(no_work, small, name):
    with pytest.warns(UserWarning, match=f"`{name}` has no effect") as caught:
        request_for(small, **{name: WARNS[name]})
    assert caught[0].filename == __file__


@pytest.mark.parametrize("name", RAISES)
def test_keywords_that_a_program_would_rely_on_raise(no_work, small, name):
    with pytest.raises(ValueError, match=f"`{name}=.*is not supported"):
        sample_circular(model=small, **{name: RAISES[name]})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["nuts", "nuts_sampler_kwargs"])
def test_target_accept_is_read_from_the_options_for_nuts(no_work, small, name):
    options = {"target_accept": 0.95}
    assert request_for(small, **{name: options}).target_accept == 0.95
    assert options == {"target_accept": 0.95}


def test_var_names_takes_names_or_variables(no_work, small):
    for given in ("total", ["total"], small["total"], [small["total"]], {"total"}):
        assert request_for(small, var_names=given).var_names == ["total"]


SEEDS = {
    "int": lambda n: n,
    "NumPy int": np.uint8,
    "huge int": lambda n: 2**100 + n,
    "list": lambda n: [1, 2, 3, n],
    "array": lambda n: np.array([n, 2]),
    "Generator": np.random.default_rng,
    "RandomState": np.random.RandomState,
    "SeedSequence": np.random.SeedSequence,
    "BitGenerator": np.random.PCG64,
}


@pytest.mark.parametrize("form", SEEDS.values(), ids=SEEDS)
def test_every_form_of_seed_gives_an_integer_that_stands_for_it(form):
    seed = seed_from(form(5))
    assert type(seed) is int
    assert seed == seed_from(form(5)) == seed_from(seed) != seed_from(form(6))
