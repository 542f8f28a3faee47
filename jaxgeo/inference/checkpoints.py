"""Keeping the state of a run in a file, so that it can resume after being killed."""

import hashlib
import sys
import time
from pathlib import Path

import jax
import numpy as np
from jaxtyping import PyTree

from jaxgeo.files import storage
from jaxgeo.files.encoding import State
from jaxgeo.files.replacing import PathLike, check_writable
from jaxgeo.inference.stepping import Chains, Record, join

_SECONDS = 10.0  # between writes


class Checkpoint:
    """With no path it does nothing. `problem` is a pytree of all that the draws depend on."""

    def __init__(self, path: PathLike | None, problem: PyTree):
        if path is not None and jax.process_count() > 1:
            raise ValueError("A checkpoint is kept by one process. Leave it out when running on several hosts.")
        if path is not None:
            check_writable(path)
        self.path = path
        self.problem = problem
        self.written = -np.inf
        self.retunings = 0

    @property
    def fingerprint(self) -> str:
        # Sorted, because NumPyro lists the leaves of a distribution in another order in each process.
        digests = sorted(
            hashlib.sha256(np.asarray(leaf).tobytes()).hexdigest() for leaf in jax.tree.leaves(self.problem)
        )
        # Static fields, such as the name of the correlation, are no leaves.
        static = [x for x in vars(self.problem[0]).values() if isinstance(x, str | int)]
        return hashlib.sha256(repr([digests, static]).encode()).hexdigest()

    def matches(self) -> bool:
        exists = self.path is not None and Path(self.path).exists()
        return exists and storage.read(str(self.path))[1].get("fingerprint") == self.fingerprint

    def read(self) -> State | None:
        if self.path is None or not Path(self.path).exists():
            return None
        kind, saved = storage.read(self.path)
        if kind != "checkpoint" or saved.get("fingerprint") != self.fingerprint:
            raise ValueError(
                f"{self.path} is not a checkpoint of this run: the data, model, sampler or seed differ. "
                "Delete it, or name another file."
            )
        self.retunings = saved.get("retunings", 0)
        return saved

    def stride(self, pace: float) -> int:
        """How many draws to make before looking at the clock again."""
        return sys.maxsize if self.path is None else max(int(pace * _SECONDS / 2), 1)

    def write(self, chains: Chains, records: list[Record], due: bool = False) -> None:
        if self.path is not None and (due or time.monotonic() - self.written > _SECONDS):
            state = {
                "fingerprint": self.fingerprint,
                "states": chains.snapshot(),
                "records": join(records) if records else None,
                "retunings": self.retunings,
            }
            storage.write(self.path, "checkpoint", state)
            self.written = time.monotonic()
