import os
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import psutil
from threadpoolctl import threadpool_info, threadpool_limits

from jaxgeo.core import machine


def test_memory_is_found_without_sysconf_and_in_a_container(monkeypatch, tmp_path):
    monkeypatch.setattr(machine, "_CONTAINER_LIMITS", (tmp_path / "max", tmp_path / "limit"))
    (tmp_path / "max").write_text("max\n")
    assert machine.memory() == psutil.virtual_memory().total
    monkeypatch.delattr(os, "sysconf")  # as on Windows
    assert machine.memory() == psutil.virtual_memory().total
    (tmp_path / "limit").write_text("123456789\n")
    assert machine.memory() == 123456789


def test_the_last_thread_to_leave_lifts_the_blas_limit():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def visit(_):
        with machine.one_blas_thread():
            barrier.wait()
            return threads()

    barrier = Barrier(4)
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as pool:
        assert all(1 in inside for inside in pool.map(visit, range(4)))
        assert threads() == {2}
