"""Check an accelerator against the CPU and time both. With `--count`, count what each plan would ask of a GPU.

It needs only bundled and generated data. With no accelerator, the wide plan on the CPU stands in for one.
"""

import argparse
import sys
import time
import warnings
from contextlib import AbstractContextManager

import jax
import numpy as np

import jaxgeo as jg
from benchmarks.harness import report
from benchmarks.steps import counting
from benchmarks.workloads import WORKLOADS, Work

CARD = 16e9  # bytes of the GPU that is counted for


def difference(found: np.ndarray, expected: np.ndarray) -> float:
    return float(np.abs(found - expected).max() / np.abs(expected).max())


def _timed(work: Work, where: AbstractContextManager) -> tuple[np.ndarray, float, float]:
    """The result, and the seconds of a first run, which compiles, and of a second."""
    with where:
        began = time.perf_counter()
        result = work()
        middle = time.perf_counter()
        work()
    return result, middle - began, time.perf_counter() - middle


def compare(name: str, share: float) -> dict:
    work = WORKLOADS[name].prepare(share)
    device = jax.devices()[0]
    expected, *on_cpu = _timed(work, jax.default_device(jax.devices("cpu")[0]))
    wide = device.platform == "cpu"
    found, *times = _timed(work, jg.execution("wide") if wide else jax.default_device(device))
    columns = [
        f"{where} {run} s" for where in ("CPU", "wide plan" if wide else device.platform) for run in ("first", "warm")
    ]
    gap = difference(found, expected)
    agrees = {"difference": gap, "agrees": gap <= WORKLOADS[name].tolerance}
    return {"job": name, **dict(zip(columns, on_cpu + times, strict=True)), **agrees}


def count(name: str, share: float) -> dict:
    work = WORKLOADS[name].prepare(share)
    row = {"job": name}
    for plan in ("narrow", "wide"):
        with jax.default_device(jax.devices("cpu")[0]), jg.execution(plan, CARD), counting() as tally:
            work()
        row |= {
            f"{plan}: dispatches": tally.dispatches,
            f"{plan}: waits": tally.synchronisations,
            f"{plan}: steps": tally.steps,
        }
    return row | {"fewer steps": max(row["narrow: steps"], 1) / max(row["wide: steps"], 1)}


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"by default all: {', '.join(WORKLOADS)}")
    parser.add_argument("--share", type=float, default=1.0, help="of the benchmarks' sizes, such as 0.1")
    parser.add_argument("--count", action="store_true", help="count dispatches, waits and loop steps")
    options = parser.parse_args(arguments)
    if unknown := set(options.jobs) - set(WORKLOADS):
        parser.error(f"There is no job {min(unknown)!r}. Choose among {', '.join(WORKLOADS)}.")
    print(f"jax {jax.__version__} on {jax.devices()[0].device_kind}")
    with warnings.catch_warnings(action="ignore", category=jg.JaxgeoWarning):
        rows = [(count if options.count else compare)(name, options.share) for name in options.jobs or WORKLOADS]
    report(rows)
    return int(not all(row.get("agrees", True) for row in rows))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
