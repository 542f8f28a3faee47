"""The reading of a file's bytes and text, whatever its compression and its encoding."""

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

LARGEST_FILE = 256 * 1024**2  # in bytes; text takes some thirty times its size in memory while it is checked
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
    """Open the one file in a zip archive.

    A workbook is a zip archive too. It is opened without unpacking, and so is a damaged archive, which may be one.
    """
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


# The name and the opener of each kind of compression, by the pattern of its first bytes.
_UNPACKERS: dict[bytes, tuple[str, Callable[[Path], IO[bytes]]]] = {
    rb"\x1f\x8b": ("gzip", gzip.open),  # type: ignore[dict-item]
    rb"BZh[1-9]1AY&SY": ("bzip2", bz2.open),
    rb"\xfd7zXZ\x00": ("xz", lzma.open),
    rb"PK\x03\x04": ("zip", _only_member),
}
# These archives are recognised only so that the error can name them.
_OTHER_ARCHIVES = {
    rb"\x28\xb5\x2f\xfd": "Zstandard",
    rb"\x04\x22\x4d\x18": "LZ4",
    rb"\x1f\x9d": "Unix compress",
    rb"7z\xbc\xaf": "7-Zip",
    rb"Rar!\x1a\x07": "RAR",
    rb"(?s).{257}ustar[ \x00]": "tar",
}


def _unpacked(path: Path) -> bytes:
    """A file's bytes, decompressed if need be. Decompression stops one byte past `LARGEST_FILE`."""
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
    """A file's decompressed bytes. A file that is too large, or packed in an unsupported way, is refused."""
    if check_file(path).stat().st_size > LARGEST_FILE or len(raw := _unpacked(path)) > LARGEST_FILE:
        raise ValueError(f"{path} holds more than {LARGEST_FILE:,} bytes. Read it with pandas, and pass the table.")
    for pattern, kind in _OTHER_ARCHIVES.items():
        if re.match(pattern, raw):
            raise ValueError(
                f"{path} is compressed or packed with {kind}, which jaxgeo does not read. Unpack it first."
            )
    return raw


def marked_encoding(raw: bytes) -> str | None:
    """The encoding that a byte-order mark declares, or None if there is no such mark."""
    return next((name for mark, name in _MARKS if raw.startswith(mark)), None)


def decode(raw: bytes, encoding: str | None, path: Path) -> str:
    """The text in a file's bytes, with every line ending as a newline.

    The encoding is the one given, or else the one that a byte-order mark declares. Failing both, many zero bytes mean
    UTF-16. Otherwise UTF-8 is tried, and then Windows-1252 with a warning.
    """
    marked = marked_encoding(raw)
    start = raw[:200]
    if not marked and start.count(0) > len(start) // 3:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    known = encoding or marked
    candidates = [known] if known else ["utf-8", "cp1252"]
    for candidate in candidates:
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
