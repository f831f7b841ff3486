import _thread
import signal
import threading

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import threadpoolctl
from pymc.exceptions import SamplingError
from pytensor.compile.ops import wrap_py

from pymc_circular import CoalescenceError
from pymc_circular.chains.circle.circle import Circle
from pymc_circular.chains.execution.scheduler import Call
from pymc_circular.chains.execution.threads import ThreadExecutor
from pymc_circular.pipeline import reporting, resources, running, stages
from pymc_circular.results import checks, convert, verdict
from tests.circle.models import assert_same_run
from tests.pipeline.checks import assert_same_draws, draws_of, sample


def minibatch():
    batch = pm.Minibatch(np.arange(50.0), batch_size=5)
    pm.Normal("y", pm.Normal("x"), observed=batch, total_size=50)


def simulator():
    simulate = lambda rng, x, size: rng.normal(x, size=size)  # noqa: E731
    pm.Simulator("y", simulate, pm.Normal("x"), observed=np.zeros(3))


def random_deterministic():
    pm.Deterministic("noisy", pm.Normal("x") + pm.Normal.dist())


def impossible_data():
    pm.Poisson("y", pm.HalfNormal("x"), observed=[1, -1])


REFUSED = {
    "no variables": (lambda: None, "no free variables"),
    "all observed": (lambda: pm.Normal("y", observed=1.0), "no free variables"),
    "all empty": (lambda: pm.Normal("x", shape=0), "Every free variable of the model is empty"),
    "minibatch": (minibatch, "density of 'y' draws random numbers.*full data"),
    "Simulator": (simulator, "density of 'y' draws random numbers"),
    "unnamed distribution": (
        lambda: pm.Potential("p", pm.Normal("x") * pm.Normal.dist()),
        "density of 'p' draws random numbers",
    ),
    "random Deterministic": (random_deterministic, "'noisy'.*Leave it out of `var_names`"),
    "no finite start": (impossible_data, "No start with a finite log density.*'y'.*`initvals`"),
}


@pytest.mark.filterwarnings("ignore:RandomVariables")
@pytest.mark.parametrize(("build", "message"), REFUSED.values(), ids=REFUSED)
def test_models_that_cannot_be_sampled_are_refused_with_the_cause(build, message):
    with pm.Model() as model:
        build()
    with pytest.raises((ValueError, SamplingError), match=message):
        sample(model)


def test_a_result_that_cannot_fit_in_memory(small):
    with pytest.raises(MemoryError, match=r"GiB.*`var_names`"):
        sample(small, 10**12)


def test_the_arrays_that_would_not_fit_are_named_and_no_others(monkeypatch):
    monkeypatch.setattr(resources, "_memory_limit", lambda: 2**25)
    x = np.linspace(-1, 1, 2000)
    with pm.Model() as model:
        pm.Normal("y", pm.Deterministic("mean", pm.Normal("slope") * x), observed=x)
    with pytest.raises(MemoryError, match=r"Leave 'mean' out of `var_names`, or"):
        sample(model)
    with pytest.raises(
        MemoryError, match=r"Leave 'y' out of `idata_kwargs\['log_likelihood'\]`, or"
    ):
        sample(model, var_names=["slope"], idata_kwargs={"log_likelihood": True})


def test_labels_that_do_not_fit_fail_before_sampling(small, monkeypatch):
    monkeypatch.delattr(Circle, "run")
    options = {"dims": {"mean": ["side"]}, "coords": {"side": ["one", "too", "many"]}}
    with pytest.raises(ValueError, match=r"could not be labelled.*'side'"):
        sample(small, idata_kwargs=options)


class UsersError(Exception):
    pass


class BlackBox:
    """A model whose Python Op calls `hook`, so that one compiled model serves many tests."""

    def __init__(self):
        @wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
        def call_hook(x):
            return np.asarray(_hooks[0](x) or 0.0)

        with pm.Model() as self.model:
            pm.Potential("box", call_hook(pm.Normal("x")))

    def sample(self, hook, *args, **options):
        _hooks[:] = [hook]
        return sample(self.model, *args, **options)


_hooks = []


@pytest.fixture(scope="module")
def box():
    return BlackBox()


@pytest.mark.parametrize("calls", [0, 300, 6000])
@pytest.mark.parametrize("kind", [UsersError, ZeroDivisionError])
def test_an_exception_in_an_op_reaches_the_user_as_itself(box, calls, kind):
    error, countdown = kind("my message"), iter(range(calls))

    def fail_later(x):
        if next(countdown, None) is None:
            raise error

    with pytest.raises(kind) as caught:
        box.sample(fail_later)
    assert caught.value is error
    assert "fail_later" in [entry.name for entry in caught.traceback]


def test_an_op_that_is_random_is_refused(box):
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="log density is random"):
        box.sample(lambda x: rng.normal())


def blas_threads():
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


@pytest.mark.parametrize(
    ("blas_cores", "cores", "expected"), [("auto", 2, 1), (2, 1, 2), (2, 2, 1), (None, 1, 3)]
)
def test_blas_threads_are_held_to_blas_cores_and_restored(box, blas_cores, cores, expected):
    if not blas_threads():
        pytest.skip("threadpoolctl cannot control this BLAS")
    seen = []

    def look(x):
        if not seen and threading.current_thread() is not threading.main_thread():
            seen.append(blas_threads())

    with threadpoolctl.threadpool_limits(3, user_api="blas"):
        box.sample(look, 100, chains=1, cores=cores, blas_cores=blas_cores)
        assert blas_threads() == {3}
    assert seen == [{expected}]


def workers():
    return [thread for thread in threading.enumerate() if thread.name == "pymc_circular"]


def test_ctrl_c_returns_the_circles_that_had_finished(small, monkeypatch):
    whole, run = sample(small, 200), Circle.run

    def run_two(circle):
        if len(begun) == 2:
            begun.append(circle)
            while not all(other.finished for other in begun[:2]):
                yield [Call(_nothing, ())]
            _thread.interrupt_main()
        elif len(begun) < 2:
            begun.append(circle)
            return (yield from run(circle))
        while True:
            yield [Call(_nothing, ())]

    begun = []
    monkeypatch.setattr(Circle, "run", run_two)
    with pytest.warns(UserWarning, match="interrupted: returning 200 of 200 draws from 2 of 4"):
        part = sample(small, 200)
    np.testing.assert_array_equal(draws_of(part)["mean"], draws_of(whole)["mean"][:2])
    assert part["sample_stats"]["wrapped"].values.tolist() == [True, True]


def _nothing(engine):
    threading.Event().wait(0.001)


def test_ctrl_c_stops_compiled_code_that_would_run_for_days(small, monkeypatch):
    run = Circle.run

    def interrupted(circle):
        if not timers:
            timers.append(threading.Timer(0.2, _thread.interrupt_main))
            timers[0].start()
        return run(circle)

    timers = []
    monkeypatch.setattr(Circle, "run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        sample(small, 1000, thin=10**8)
    for thread in workers():
        thread.join(60)
    assert not workers()


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize(
    "place",
    [
        (checks, "run_convergence_checks"),
        (verdict, "closing_line"),
        (verdict, "failure_message"),
        (reporting, "add_region_summary"),
        (reporting, "to_bytes"),
        (convert, "sample_stats"),
        (ThreadExecutor, "close"),
        (convert, "compute_density"),
    ],
    ids=lambda place: place[1],
)
def test_a_failure_after_sampling_never_loses_the_draws(small, monkeypatch, place, error):
    def fail(*args, **kwargs):
        if place[1] == "close":
            close(*args)
        raise error

    close, whole = ThreadExecutor.close, sample(small, 100)
    monkeypatch.setattr(*place, fail)
    options = {"log_likelihood": place[1] == "compute_density"}
    with pytest.warns(UserWarning, match=error.__name__):
        result = sample(small, 100, quiet=False, progressbar=False, idata_kwargs=options)
    assert_same_draws(result, whole)


@pytest.mark.parametrize(
    "place",
    [(running, "_most_draws"), (ThreadExecutor, "close"), (convert, "sample_stats")],
    ids=lambda place: place[1],
)
def test_ctrl_c_after_the_circles_returns_the_whole_result(small, monkeypatch, place):
    def pressed_twice(*args):
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)
        return usual(*args)

    usual, whole = getattr(*place), sample(small, 100)
    monkeypatch.setattr(*place, pressed_twice)
    with pytest.warns(UserWarning, match="Ctrl-C came after"):
        assert_same_run(sample(small, 100), whole)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_still_ends_a_slow_check(small, monkeypatch):
    monkeypatch.setattr(
        checks, "run_convergence_checks", lambda *_: signal.raise_signal(signal.SIGINT)
    )
    with pytest.warns(UserWarning, match="convergence checks.*KeyboardInterrupt"):
        assert sample(small, 100, quiet=False, progressbar=False)["sample_stats"]["wrapped"].all()


def test_a_failed_run_says_so_even_if_its_result_cannot_be_built(small, monkeypatch):
    monkeypatch.setattr(convert, "sample_stats", None)
    with pytest.warns(UserWarning), pytest.raises(CoalescenceError):
        sample(small, 100, max_coalescence=1)


@pytest.mark.parametrize(
    "options",
    [
        {"starts": 10**9},
        {"starts": 10**5, "chains": 1000},
        {"chains": 10**7},
        {"max_coalescence": 10**12},
        {"thin": 10**18},
        {"thin": 10**8, "draws": 10**5},
        {"cores": 10**6},
        {"blas_cores": 10**12},
        {"target_ess": 1e15},
    ],
    ids=str,
)
def test_absurd_sizes_are_refused_by_name_before_compiling(small, monkeypatch, options):
    monkeypatch.setattr(stages, "compiled_for", None)
    with pytest.raises(ValueError, match=f"`{next(iter(options))}` must be at most"):
        sample(small, **options)
