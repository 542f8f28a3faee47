"""The limits on memory and on BLAS threads."""

import os
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import psutil
import pytest
from threadpoolctl import threadpool_info

from jaxgeo.core.hardware import machine

pytestmark = pytest.mark.threaded


def test_memory_is_found_without_sysconf_and_in_a_container(monkeypatch, tmp_path):
    monkeypatch.setattr(machine, "_CONTAINER_LIMITS", (tmp_path / "max", tmp_path / "limit"))
    (tmp_path / "max").write_text("max\n")
    memory = machine.memory.__wrapped__  # which is asked anew each time
    assert memory() == psutil.virtual_memory().total
    monkeypatch.delattr(os, "sysconf")  # as on Windows
    assert memory() == psutil.virtual_memory().total
    (tmp_path / "limit").write_text("123456789\n")
    assert memory() == 123456789


def test_the_share_of_mappings_in_use(monkeypatch, tmp_path):
    monkeypatch.setattr(machine, "_MAPPINGS", tmp_path / "maps")
    monkeypatch.setattr(machine, "_MAPPING_LIMIT", tmp_path / "limit")
    assert machine.mappings_used() == 0  # as on macOS and Windows
    (tmp_path / "maps").write_bytes(b"a\n\xff\nc\n")
    (tmp_path / "limit").write_text("12\n")
    assert machine.mappings_used() == 0.25


def test_the_last_thread_to_leave_lifts_the_blas_limit(two_blas_threads):
    def threads():
        return [pool["num_threads"] for pool in threadpool_info() if pool.get("threading_layer") == "pthreads"]

    def visit(go, entered, leave):
        go and go.wait()
        with machine.one_blas_thread():
            entered.set()
            leave.wait()
            inside = threads()
        first_out.set()
        return inside

    before, first_in, second_in, first_out = threads(), Event(), Event(), Event()
    with ThreadPoolExecutor(2) as pool:
        seen = list(pool.map(visit, (None, first_in), (first_in, second_in), (second_in, first_out)))
        assert seen == [[1] * len(before)] * 2 and threads() == before
