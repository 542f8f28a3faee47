"""Guards around the HDF5 library, through which NetCDF files are written and read.

HDF5 can hang or crash after a write that fails, and on a damaged file whose structure it trusts. So write errors are
hidden from it until it has finished, and a file's structure can be checked before it is read.
"""

import io
import math
import mmap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr
    from h5py import Dataset

_CHECKSUM = 4  # the length in bytes of the checksum at the end of a chunk


class GuardedFile(io.FileIO):
    """A file that hides its first failure from HDF5, which could otherwise no longer close it.

    Later writes are dropped, and `check` raises the failure.
    """

    failure: BaseException | None = None

    def _attempt(self, action: Callable[[], object]) -> None:
        try:
            if self.failure is None:
                action()
        except BaseException as error:  # an interruption would do the same harm
            self.failure = error

    def _write_whole(self, rest: memoryview) -> None:
        while len(rest):
            rest = rest[super().write(rest) :]

    def write(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        self._attempt(lambda: self._write_whole(view))
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        self._attempt(lambda: io.FileIO.truncate(self, size))
        return size or 0

    def check(self) -> None:
        if self.failure is not None:
            raise self.failure


@contextmanager
def guarded(path: Path, mode: str) -> Iterator[GuardedFile]:
    """Open a file for HDF5 to write to. A failed write is raised at the end, in place of any error it has led to."""
    with GuardedFile(path, mode) as file:
        try:
            yield file
        finally:
            file.check()


def write(dataset: "xr.Dataset", path: Path, encoding: dict | None = None) -> None:
    with guarded(path, "w+") as file:
        dataset.to_netcdf(file, engine="h5netcdf", encoding=encoding)  # type: ignore[call-overload]


def check_structure(path: Path, complete: bool = False) -> None:
    """Refuse a file with damage that would hang or crash HDF5.

    With `complete`, the file is known to have had all its chunks written, so an absent chunk is damage too.
    """
    import h5py

    _check_heaps(path)
    with h5py.File(path, "r") as file:
        for array in file.values():
            if isinstance(array, h5py.Dataset) and array.chunks and array.size:
                _check_chunk_lengths(array, path.stat().st_size)
                if complete and not array.is_scale:
                    _check_chunks_present(array)


def _check_chunk_lengths(array: "Dataset", file_length: int) -> None:
    """Refuse a chunk that is listed as shorter than its checksum or uncompressed values, or as ending past the file.

    HDF5 would read outside such a chunk.
    """
    filters = array.id.get_create_plist().get_nfilters()
    is_plain = array.dtype.kind in "iuf" and filters == array.shuffle + array.fletcher32
    least = max(math.prod(array.chunks) * array.dtype.itemsize * is_plain, _CHECKSUM * array.fletcher32 + 1)
    chunks: list = []
    if hasattr(array.id, "chunk_iter"):  # the method exists from HDF5 1.10.10 and 1.12.3
        array.id.chunk_iter(chunks.append)
    if not all(least <= chunk.size <= file_length - chunk.byte_offset for chunk in chunks):
        raise ValueError(f"the index of {array.name[1:]} is broken")


def _check_chunks_present(array: "Dataset") -> None:
    """Refuse an array whose index has lost a chunk. HDF5 would give fill values for it, and no error."""
    for part in array.iter_chunks():
        try:
            array.id.read_direct_chunk(tuple(axis.start for axis in part))
        except (OSError, RuntimeError):
            raise ValueError(f"part of {array.name[1:]} is lost") from None


def _check_heaps(path: Path) -> None:
    """Refuse a broken heap of strings, in which HDF5 would loop for ever.

    Each heap is found by its signature GCOL, and its objects are walked to check that their lengths fit inside it.
    """
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as raw:

        def length(header: int) -> int:
            return int.from_bytes(raw[header + 8 : header + 16], "little")

        start = 0
        while (start := raw.find(b"GCOL\x01", start + 1)) > 0:
            place = start + 16
            end = start + length(start)
            if end > len(raw):  # this is not a heap, or is one that HDF5 refuses by itself
                continue
            while place + 16 <= end:
                free = raw[place : place + 2] == b"\0\0"  # the free space counts its own header
                step = length(place) if free else 16 + (length(place) + 7) // 8 * 8
                if step < 16 or place + step > end:
                    raise ValueError(f"the heap at byte {start} is broken")
                place += step
