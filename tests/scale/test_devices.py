"""Work on several devices and processes."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.threaded


def launch(*arguments, devices=1):
    environment = os.environ | {
        "JAX_NUM_CPU_DEVICES": str(devices),
        "JAX_PLATFORMS": "cpu",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
    }
    return subprocess.Popen([sys.executable, Path(__file__).with_name("job.py"), *map(str, arguments)], env=environment)


@pytest.mark.slow
def test_virtual_devices_and_two_processes_give_the_same_results(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    jobs = [launch(tmp_path / "one"), launch(tmp_path / "virtual", devices=3)]
    jobs += [launch(tmp_path / f"host{number}", address, number) for number in range(2)]
    try:
        assert [job.wait(400) for job in jobs] == [0] * 4
    finally:
        for job in jobs:
            job.kill()
    expected = np.load(tmp_path / "one.npz")
    for name, count in (("virtual", 3), ("host0", 2), ("host1", 2)):
        results = np.load(tmp_path / f"{name}.npz")
        np.testing.assert_array_equal(results["devices"], np.repeat(range(count), 12 // count))
        for key in ("chains", "mode", "mixture", "kriging"):
            np.testing.assert_allclose(results[key], expected[key], rtol=1e-6, err_msg=f"{name}: {key}")
