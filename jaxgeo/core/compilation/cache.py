"""A cache of compiled programs on disk, so that a new process need not compile them again.

JAX's own cache is a global setting that would take in the user's programs too, so jaxgeo keeps its own. Loading a
program runs code, so the folder is used only if nobody else can write to it. If the cache fails in any way, the program
is simply compiled again.
"""

import hashlib
import os
import platform
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import jax
import jaxlib.version
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

_USUAL_MEGABYTES = 256
_SUFFIX = ".program"
_DIGEST = 32  # the bytes of the SHA-256 checksum that begins each file
# These words show that a program's text does not describe all of it, so that it cannot be cached. The program calls
# back into Python, or has a large constant that is left out of the text or (from JAX 0.12) passed beside it.
_INCOMPLETE = ("callback", "jax.const", "__elided__")


def folder() -> Path | None:
    """The folder in which programs are kept, or None if the cache is off or cannot be trusted."""
    chosen = os.environ.get("JAXGEO_CACHE", "")
    settings = jax.config.values
    left_to_jax = settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]
    if left_to_jax or chosen.lower() in ("0", "off", "false", "no"):
        return None
    chosen = "" if chosen.lower() in ("1", "on", "true", "yes") else chosen
    try:
        usual = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
        path = Path(chosen or Path(usual, "jaxgeo")).expanduser() / "compiled"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.stat()
    except (OSError, RuntimeError):
        return None
    others_can_write = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if others_can_write else path


@cache
def _machine() -> str:
    """A description of all that machine code depends on: the processor, the device, the versions and XLA's flags.

    The processor matters because a cluster shares one home folder among different machines.
    """
    processor = platform.node()
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    device = jax.devices()[0]
    versions = (sys.version, jax.__version__, jaxlib.version.__version__, device.client.platform_version)
    return repr((processor, device.device_kind, versions, os.environ.get("XLA_FLAGS")))


def _read(file: Path, lowered: Lowered) -> Compiled | None:
    """The program in a file, or None if it is absent, damaged or cannot be loaded."""
    try:
        contents = file.read_bytes()
        if hashlib.sha256(contents[_DIGEST:]).digest() != contents[:_DIGEST]:
            return None
        os.utime(file)
        return serialize_executable.deserialize_and_load(contents[_DIGEST:], lowered.in_tree, lowered.out_tree)
    except Exception:  # the file is absent, or XLA refuses it
        return None


def _write(file: Path, compiled: Compiled) -> None:
    contents = serialize_executable.serialize(compiled)[0]
    with tempfile.NamedTemporaryFile(dir=file.parent, suffix=_SUFFIX, delete=False) as scratch:
        scratch.write(hashlib.sha256(contents).digest() + contents)
    os.replace(scratch.name, file)


def _prune(path: Path) -> None:
    """Remove the programs that have gone longest without use, until the rest fit the cache's size."""
    room = float(os.environ.get("JAXGEO_CACHE_MB") or _USUAL_MEGABYTES) * 2**20
    entries = [(own.stat(), own.path) for own in os.scandir(path) if own.name.endswith(_SUFFIX)]
    for status, file in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
        if (room := room - status.st_size) < 0:
            os.unlink(file)


def load_or_compile(lowered: Lowered, options: object, build: Callable[[], Compiled]) -> Compiled:
    """Load a program from disk, or else compile it with `build` and store it.

    The key includes the program's whole text, so an entry cannot go stale.
    """
    if (path := folder()) is None:
        return build()
    text = lowered.as_text()
    if any(mark in text for mark in _INCOMPLETE):
        return build()
    settings = sorted((name, value) for name, value in jax.config.values.items() if "optimiz" in name)
    name = hashlib.sha256(repr((text, str(lowered.in_tree), options, settings, _machine())).encode()).hexdigest()
    file = path / f"{name}{_SUFFIX}"
    if (compiled := _read(file, lowered)) is None:
        compiled = build()
        with suppress(OSError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
            _write(file, compiled)
            _prune(path)
    return compiled
