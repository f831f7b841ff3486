import subprocess
import sys

import numba
import pytest

from pymc_circular.chains.engine import rows
from pymc_circular.native import Entry, compile_aside


@pytest.fixture
def entry(monkeypatch, tmp_path):
    """As it is just after installing."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(rows.call_on_rows, "_compiled", None)
    monkeypatch.setattr(rows.call_on_rows, "wait_for_cache", None)
    assert isinstance(rows.call_on_rows, Entry) and rows.call_on_rows.awaits_caching()
    return rows.call_on_rows


def test_another_process_fills_the_cache_once(entry, monkeypatch):
    compile_aside([entry])
    assert entry.load().cache_hits == 1
    entry._compiled = entry.wait_for_cache = None
    monkeypatch.delattr(subprocess, "Popen")
    compile_aside([entry])
    assert entry.wait_for_cache is None


@pytest.mark.parametrize("fault", ["no interpreter", "an error"])
def test_what_it_fails_to_deliver_is_compiled_here(entry, monkeypatch, tmp_path, fault):
    if fault == "no interpreter":
        monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    else:
        monkeypatch.setattr("pymc_circular.native.aside._SCRIPT", "1 / 0")
    compile_aside([entry])
    assert entry.load().address and entry.load().cache_hits == 0
