"""Guards against the HDF5 library, which hangs or crashes on damage that it trusts, and on a write that fails."""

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

_CHECKSUM = 4  # bytes at the end of a chunk


class GuardedFile(io.FileIO):
    """A file that keeps its first failure from HDF5, which could then no longer close it. Later writes are dropped."""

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
    """A file for HDF5 to write to. A failure is raised at the end, in place of whatever it has led to."""
    with GuardedFile(path, mode) as file:
        try:
            yield file
        finally:
            file.check()


def write(dataset: "xr.Dataset", path: Path, encoding: dict | None = None) -> None:
    with guarded(path, "w+") as file:
        dataset.to_netcdf(file, engine="h5netcdf", encoding=encoding)  # type: ignore[call-overload]


def check_structure(path: Path, complete: bool = False) -> None:
    """Refuse damage that would hang or crash HDF5. A `complete` file has no unwritten chunks, so none may be absent."""
    import h5py

    _check_heaps(path)
    with h5py.File(path, "r") as file:
        for array in file.values():
            if isinstance(array, h5py.Dataset) and array.chunks and array.size:
                _check_chunk_lengths(array, path.stat().st_size)
                if complete and not array.is_scale:
                    _check_chunks_present(array)


def _check_chunk_lengths(array: "Dataset", file_length: int) -> None:
    """HDF5 reads outside a chunk that is listed as shorter than its checksum, or than its uncompressed values."""
    filters = array.id.get_create_plist().get_nfilters()
    is_plain = array.dtype.kind in "iuf" and filters == array.shuffle + array.fletcher32
    least = max(math.prod(array.chunks) * array.dtype.itemsize * is_plain, _CHECKSUM * array.fletcher32 + 1)
    chunks: list = []
    if hasattr(array.id, "chunk_iter"):  # from HDF5 1.10.10 and 1.12.3
        array.id.chunk_iter(chunks.append)
    if not all(least <= chunk.size <= file_length - chunk.byte_offset for chunk in chunks):
        raise ValueError(f"the index of {array.name[1:]} is broken")


def _check_chunks_present(array: "Dataset") -> None:
    """HDF5 gives fill values, and no error, for a chunk that its index has lost."""
    for part in array.iter_chunks():
        try:
            array.id.read_direct_chunk(tuple(axis.start for axis in part))
        except (OSError, RuntimeError):
            raise ValueError(f"part of {array.name[1:]} is lost") from None


def _check_heaps(path: Path) -> None:
    """HDF5 loops for ever in a broken heap of strings."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as raw:

        def length(header: int) -> int:
            return int.from_bytes(raw[header + 8 : header + 16], "little")

        start = 0
        while (start := raw.find(b"GCOL\x01", start + 1)) > 0:
            place = start + 16
            end = start + length(start)
            if end > len(raw):  # it is no heap, or one that HDF5 refuses by itself
                continue
            while place + 16 <= end:
                free = raw[place : place + 2] == b"\0\0"  # the free space counts its own header
                step = length(place) if free else 16 + (length(place) + 7) // 8 * 8
                if step < 16 or place + step > end:
                    raise ValueError(f"the heap at byte {start} is broken")
                place += step
