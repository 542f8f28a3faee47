"""From a file to its bytes and its text, whatever its compression and encoding."""

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO

from jaxgeo.core.messages import listing, warn

LARGEST_FILE = 256 * 1024**2  # text takes some thirty times its size while it is checked
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def check_file(path: Path) -> Path:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    return path


def _only_member(path: Path) -> IO[bytes]:
    """The one file in a zip archive. A workbook is an archive too, and is given as it is, even if it is damaged."""
    if not zipfile.is_zipfile(path):
        return path.open("rb")
    with zipfile.ZipFile(path) as archive:
        members = [x for x in archive.infolist() if not x.is_dir() and "__MACOSX" not in x.filename]
        if len(members) == 1:
            return archive.open(members[0])
    if any(x.filename.startswith(("xl/", "[Content_Types]", "mimetype")) for x in members):
        return path.open("rb")
    names = listing(x.filename for x in members)
    raise ValueError(f"{path} is a zip archive of {len(members)} files ({names}). Unpack the one that you mean.")


_UNPACKERS: dict[bytes, tuple[str, Callable[[Path], IO[bytes]]]] = {
    rb"\x1f\x8b": ("gzip", gzip.open),  # type: ignore[dict-item]
    rb"BZh[1-9]1AY&SY": ("bzip2", bz2.open),
    rb"\xfd7zXZ\x00": ("xz", lzma.open),
    rb"PK\x03\x04": ("zip", _only_member),
}
_OTHER_ARCHIVES = {
    rb"\x28\xb5\x2f\xfd": "Zstandard",
    rb"\x04\x22\x4d\x18": "LZ4",
    rb"\x1f\x9d": "Unix compress",
    rb"7z\xbc\xaf": "7-Zip",
    rb"Rar!\x1a\x07": "RAR",
    rb"(?s).{257}ustar[ \x00]": "tar",
}


def _unpacked(path: Path) -> bytes:
    """At most one byte more than the largest file."""
    with path.open("rb") as file:
        start = file.read(10)
    found = [own for pattern, own in _UNPACKERS.items() if re.match(pattern, start)]
    if not found:
        return path.read_bytes()
    kind, unpack = found[0]
    try:
        with unpack(path) as file:
            return file.read(LARGEST_FILE + 1)
    except (EOFError, OSError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is a damaged {kind} file ({error}). Copy or compress it again.") from None


def read_bytes(path: Path) -> bytes:
    if check_file(path).stat().st_size > LARGEST_FILE or len(raw := _unpacked(path)) > LARGEST_FILE:
        raise ValueError(f"{path} holds more than {LARGEST_FILE:,} bytes. Read it with pandas, and pass the table.")
    for pattern, kind in _OTHER_ARCHIVES.items():
        if re.match(pattern, raw):
            raise ValueError(
                f"{path} is compressed or packed with {kind}, which jaxgeo does not read. Unpack it first."
            )
    return raw


def marked_encoding(raw: bytes) -> str | None:
    """The encoding that a byte-order mark declares."""
    return next((name for mark, name in _MARKS if raw.startswith(mark)), None)


def decode(raw: bytes, encoding: str | None, path: Path) -> str:
    marked = marked_encoding(raw)
    start = raw[:200]
    if not marked and start.count(0) > len(start) // 3:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    for candidate in [encoding or marked] if encoding or marked else ["utf-8", "cp1252"]:
        try:
            text = raw.decode(str(candidate))
        except UnicodeDecodeError:
            continue
        except LookupError:
            raise ValueError(f"Unknown encoding {encoding!r}. Use a name such as 'utf-8' or 'cp1252'.") from None
        if "\0" in text:
            break
        if candidate == "cp1252" and not encoding:
            warn(f"{path} is not UTF-8, and was read as Windows-1252. If accents look wrong, give its encoding.")
        return re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
    raise ValueError(f"{path} is not text in a known encoding. Save it as CSV, or give its encoding.")
