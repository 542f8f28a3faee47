"""Checkpoints, which keep the state of an MCMC run in a file so that it can resume after being killed."""

import hashlib
import sys
import time
from pathlib import Path

import jax
import numpy as np
from jaxtyping import PyTree

from jaxgeo.files.atomic import PathLike, check_writable
from jaxgeo.files.saved_fits import storage
from jaxgeo.files.saved_fits.encoding import State
from jaxgeo.inference.mcmc.chains import Chains, Record, evaluate, join

_SECONDS = 10.0  # the time between writes


def saved_draws(path: PathLike | None) -> State:
    """The draws that a checkpoint holds. The result is empty if there is no checkpoint."""
    records = storage.read(path)[1].get("records") if path is not None and Path(path).exists() else None
    return records["draw"] if records else {}


def is_of_earlier_version(path: PathLike | None) -> bool:
    """Whether there is a checkpoint from before version 0.3, whose run had that version's defaults."""
    return path is not None and Path(path).exists() and "layout" not in storage.read(path)[1]


class Checkpoint:
    """The checkpoint file of one run. If the path is None, it does nothing.

    `problem` is a pytree of all that the draws depend on, and its first item is the density.
    """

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
        """A hash of the `problem`, by which a run recognises its own checkpoint."""
        # The digests are sorted, because NumPyro lists the leaves of a distribution in another order in each process.
        digests = sorted(
            hashlib.sha256(np.asarray(leaf).tobytes()).hexdigest() for leaf in jax.tree.leaves(self.problem)
        )
        # Static fields, such as the name of the correlation, are not leaves, and so are hashed separately.
        static = [x for x in vars(self.problem[0]).values() if isinstance(x, str | int)]
        return hashlib.sha256(repr([digests, static]).encode()).hexdigest()

    def _foreign(self) -> ValueError:
        """The error for a file that is not a checkpoint of this run."""
        return ValueError(
            f"{self.path} is not a checkpoint of this run: the data, model, sampler or seed differ. "
            "Delete it, or name another file."
        )

    def read(self) -> State | None:
        """The saved state, or None if there is nothing to resume. A checkpoint of another run raises an error."""
        if self.path is None or not Path(self.path).exists():
            return None
        kind, saved = storage.read(self.path)
        if kind != "checkpoint":
            raise self._foreign()
        if saved.get("fingerprint") != self.fingerprint:
            if "layout" in saved:
                raise self._foreign()
            if not saved.get("records"):  # An old checkpoint with no draws cannot be checked, and loses nothing.
                return None
        self.retunings = saved.get("retunings", 0)
        return saved

    def confirm(self, saved: State, chains: Chains) -> None:
        """Check that a checkpoint from before version 0.3 belongs to this run.

        Its problem had another layout, and so its fingerprint differs. It is accepted if the density has the recorded
        values at the chains' positions.
        """
        if saved["fingerprint"] == self.fingerprint:
            return
        for state, recorded in zip(chains.states, saved["records"]["stats"]["lp"][:, -1], strict=True):
            position = np.concatenate(
                [getattr(state, name) for name in ("position", "z", "white") if hasattr(state, name)]
            )
            if not abs(evaluate(self.problem[0], position)[0] - recorded) < 1e-4:
                raise self._foreign()

    def stride(self, pace: float) -> int:
        """The number of draws to make, at `pace` draws a second, before checking whether a write is due."""
        return sys.maxsize if self.path is None else max(int(pace * _SECONDS / 2), 1)

    def write(self, chains: Chains, records: list[Record], due: bool = False) -> None:
        """Save the chains and their records, if the last write is old enough or one is `due` regardless."""
        if self.path is not None and (due or time.monotonic() - self.written > _SECONDS):
            state = {
                "fingerprint": self.fingerprint,
                "layout": storage.FORMAT,
                "states": chains.snapshot(),
                "records": join(records) if records else None,
                "retunings": self.retunings,
            }
            storage.write(self.path, "checkpoint", state)
            self.written = time.monotonic()
