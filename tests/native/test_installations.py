import errno
import threading
from pathlib import Path

import numba
import numpy as np
import pymc as pm
import pytensor
import pytest
from numba.core import caching

from pymc_circular.chains.engine.engine import Engine
from pymc_circular.chains.execution import executors
from pymc_circular.chains.execution.scheduler import Call, drive
from pymc_circular.graph.density.target import Target
from pymc_circular.native import Entry
from pymc_circular.native.linking import self_contained


def nothing(first, second):
    pass


@pytest.mark.parametrize("pytensor_is_writable", [True, False])
def test_kernels_compile_where_numba_has_nowhere_to_write(monkeypatch, pytensor_is_writable):
    ensure, folder = caching._CacheLocator.ensure_cache_path, str(pytensor.config.base_compiledir)

    def read_only(locator):
        if not (pytensor_is_writable and locator.get_cache_path().startswith(folder)):
            raise PermissionError
        ensure(locator)

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", read_only)
    usual = numba.config.CACHE_DIR
    compiled = Entry(nothing).load()
    assert compiled.address
    assert (compiled._cache.cache_path or "").startswith(folder) == pytensor_is_writable
    assert usual == numba.config.CACHE_DIR


def twice(x):
    return 2 * x


@pytest.mark.parametrize("damage", ["empty", "flipped", "empty on a full disk"])
@pytest.mark.parametrize("kind", ["nbi", "nbc"])
def test_a_damaged_cache_is_compiled_again_and_mended(monkeypatch, tmp_path, kind, damage):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    def load():
        return self_contained(twice, numba.int64(numba.int64), cache=True)

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    (path,) = Path(load()._cache.cache_path).glob(f"*.{kind}")
    content = bytearray(path.read_bytes())
    content[len(content) // 5] ^= 0xFF
    path.write_bytes(content if damage == "flipped" else b"")
    if "full" in damage:
        monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", full)
    compiled = load()
    assert compiled.ctypes(21) == 42 and not compiled.cache_hits
    assert load().cache_hits == ("full" not in damage)


@pytest.mark.parametrize(
    "hook",
    [
        "pytensor.link.numba.cache.compile_numba_function_src",
        "pytensor.link.numba.dispatch.basic.numba_funcify_and_cache_key",
        "numba.core.base.BaseContext.call_internal_no_propagate",
    ],
)
def test_a_missing_hook_gives_one_message_with_the_versions(monkeypatch, hook):
    with pm.Model() as model:
        pm.Normal("x", np.random.default_rng().normal(), shape=2)  # so that no cache has it
    target = Target(model, backend="numba")
    monkeypatch.delattr(hook)
    versions = f"numba {numba.__version__}, pytensor {pytensor.__version__}, pymc {pm.__version__}"
    with pytest.raises(ImportError, match=f"{hook.rpartition('.')[2]}.*{versions}"):
        target.engine.link()


def test_each_sampling_thread_limits_its_own_blas(monkeypatch):
    limited, limit = {}, executors.ThreadpoolController.limit

    def watched(controller, **options):
        limited[threading.current_thread()] = options["limits"]
        return limit(controller, **options)

    def job():
        return (yield [Call(lambda engine: limited[threading.current_thread()], ())] * 6)

    monkeypatch.setattr(executors.ThreadpoolController, "limit", watched)
    with executors.open_executor(Engine([], 0, np.arange(0)), 3, blas_threads=2) as executor:
        assert drive(executor, [job()], lambda: None) == [[2] * 6]
    assert len(limited) == 4
