"""The file of a saved fit: one NetCDF file, with the arrays as variables and their arrangement as JSON.

The file ends in a seal, which is the SHA-256 digest of all that comes before it. Other NetCDF readers ignore the seal,
and here it is checked before HDF5 sees the file. Format 1 has none, and neither has a file that another program has
rewritten. A fit with the user's own code has one more attribute, own_code, which a reader may ignore and a file may
lack.
"""

import dataclasses
import hashlib
import json
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import xarray as xr
from jaxtyping import PyTree

from jaxgeo.core.compilation import code_changes
from jaxgeo.core.hardware.machine import memory
from jaxgeo.files import hdf5
from jaxgeo.files.atomic import PathLike, atomic
from jaxgeo.files.saved_fits import own_code, schema
from jaxgeo.files.saved_fits.encoding import JSON, Arrays, State, decode, encode
from jaxgeo.files.tables.decoding import check_file

FORMAT = 3  # the version of the format that is written
_SEAL = b"jaxgeo sha256 "
_SEAL_LENGTH = len(_SEAL) + 64


class Pickled:
    """The base of fits that can be saved and pickled. A subclass is a frozen dataclass, which pickles as its fields.

    JAX arrays are converted to NumPy and caches are left out, because JAX unpickles arrays in single precision.
    """

    def _examples(self) -> dict[str, np.ndarray]:
        """A few values that the user's own code computes, by the name of each field that may hold such code."""
        return {}

    def _notice_edits(self) -> None:
        """Make sure that no compiled program holds an older version of the user's own code."""

    def __getstate__(self) -> State:
        return {field.name: _on_host(getattr(self, field.name)) for field in dataclasses.fields(self)}  # type: ignore[arg-type]


def _on_host(value: PyTree) -> PyTree:
    """A value with every JAX array in it converted to NumPy."""
    if isinstance(value, dict):  # `jax.tree.map` would sort the keys
        return {key: _on_host(item) for key, item in value.items()}
    if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        return value
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, value)


def _seal_of(path: Path, length: int) -> bytes:
    """Compute the seal of the first `length` bytes of a file."""
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(min(2**22, length - file.tell())):
            digest.update(block)
    return _SEAL + digest.hexdigest().encode()


def _seal_on(path: Path) -> bytes | None:
    """The seal at the end of a file, or None if it has none."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _SEAL_LENGTH, 0))
        end = file.read()
    return end if end.startswith(_SEAL) else None


def is_sealed(path: PathLike) -> bool:
    return _seal_on(Path(path)) is not None


def write(path: PathLike, kind: str, state: State, examples: Callable[[], dict[str, np.ndarray]] = dict) -> None:
    """Write and seal the `state` of a fit or a checkpoint. `examples` gives values that the user's code computes."""
    arrays: Arrays = {}
    attrs = {"jaxgeo_format": FORMAT, "kind": kind, "contents": json.dumps(encode(state, arrays))}
    if (found := examples()) or code_changes.own_code(state.get("covariance")):
        attrs["own_code"] = json.dumps(own_code.record(state.get("covariance"), found))
    file = xr.Dataset(arrays, attrs=attrs)
    checksums = {name: {"fletcher32": True} for name, array in file.items() if array.ndim and array.size}
    with atomic(path) as scratch:
        hdf5.write(file, scratch, checksums)
        seal = _seal_of(scratch, scratch.stat().st_size)
        with scratch.open("ab") as end:
            end.write(seal)


def save(path: PathLike, kind: str, fit: Pickled) -> None:
    """Save a fit, with the entries that `schema.FITS` lists for its `kind`."""
    write(path, kind, schema.FITS[kind].saved(fit), fit._examples)


def damaged(path: PathLike, cause: object) -> ValueError:
    """The error to raise for a damaged file."""
    return ValueError(f"{path} is damaged: {str(cause).rstrip('.')}. Copy or save it again.")


def _open(path: Path) -> tuple[dict, dict[str, np.ndarray]]:
    """Read a NetCDF file's attributes, and its arrays if jaxgeo saved it."""
    try:
        if not is_sealed(path):
            hdf5.check_structure(path, complete=True)
        with xr.open_dataset(path, engine="h5netcdf", decode_times=False, decode_timedelta=False) as file:
            if "jaxgeo_format" not in file.attrs:
                return file.attrs, {}
            if file.nbytes > memory():
                raise MemoryError(f"its arrays claim {file.nbytes:,} bytes")
            return file.attrs, {str(name): array.to_numpy() for name, array in file.variables.items()}
    except Exception as error:  # HDF5 and its wrappers raise most kinds
        raise ValueError(f"{path} is not a saved fit, or is truncated or damaged ({error}). Save it again.") from None


def own_code_in(path: PathLike) -> JSON:
    """The record of the user's own code in a file that `read` has accepted. It is empty if there is none."""
    try:
        return dict(json.loads(_open(Path(path))[0].get("own_code", "{}")))
    except (ValueError, TypeError) as error:
        raise damaged(path, f"its record of your own code cannot be read ({error})") from None


def read(path: PathLike) -> tuple[str, State]:
    """Check a saved file, and return its kind, such as "kriging" or "checkpoint", and its decoded state."""
    file = check_file(Path(path))
    if (seal := _seal_on(file)) and seal != _seal_of(file, file.stat().st_size - _SEAL_LENGTH):
        raise damaged(path, "it no longer matches its checksum")
    attrs, arrays = _open(file)
    if "jaxgeo_format" not in attrs:
        raise ValueError(f"{path} is a NetCDF file, but not a saved fit. Maps open with xarray.open_dataset.")
    if isinstance(version := attrs["jaxgeo_format"], int | np.integer) and version > FORMAT:
        raise ValueError(f"{path} has format {version}, and this jaxgeo reads up to {FORMAT}. Upgrade jaxgeo.")
    try:
        kind = str(attrs["kind"])
        state = dict(decode(json.loads(attrs["contents"]), arrays))
    except ImportError:
        raise
    except Exception as error:  # the contents may be any JSON
        raise damaged(path, f"its contents cannot be read ({type(error).__name__}: {error})") from None
    if arrays:
        raise damaged(path, "its contents do not account for all its arrays")
    return kind, state
