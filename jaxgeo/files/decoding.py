"""From a file to its bytes and its text, whatever its compression and encoding."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

from jaxgeo.core.problems import warn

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


def read_bytes(path: Path) -> bytes:
    with check_file(path).open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    too_large = ValueError(f"{path} holds more than {LARGEST_FILE:,} bytes. Read it with pandas, and pass the table.")
    if path.stat().st_size > LARGEST_FILE:
        raise too_large
    if not zipped:
        return path.read_bytes()
    try:
        with gzip.open(path) as unzipped:
            raw = unzipped.read(LARGEST_FILE + 1)
    except (EOFError, OSError, zlib.error) as error:
        raise ValueError(f"{path} is a damaged gzip file ({error}). Copy or compress it again.") from None
    if len(raw) > LARGEST_FILE:
        raise too_large
    return raw


def decode(raw: bytes, encoding: str | None, path: Path) -> str:
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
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
