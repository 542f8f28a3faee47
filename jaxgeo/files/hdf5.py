"""Checks on the parts of an HDF5 file that have no checksum, and that the library trusts."""

import mmap
from pathlib import Path


def check_heaps(path: Path) -> None:
    """Refuse an HDF5 file whose heaps of strings are broken. They have no checksum, and HDF5 loops in them for ever."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as raw:

        def length(header: int) -> int:
            return int.from_bytes(raw[header + 8 : header + 16], "little")

        start = 0
        while (start := raw.find(b"GCOL\x01", start + 1)) > 0:
            place, end = start + 16, start + length(start)
            if end > len(raw):  # it is no heap, or one that HDF5 refuses by itself
                continue
            while place + 16 <= end:
                free = raw[place : place + 2] == b"\0\0"  # the free space counts its own header
                step = length(place) if free else 16 + (length(place) + 7) // 8 * 8
                if step < 16 or place + step > end:
                    raise ValueError(f"the heap at byte {start} is broken")
                place += step
