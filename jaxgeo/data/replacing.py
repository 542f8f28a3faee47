"""Files that appear whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


def check_folder(path: PathLike) -> Path:
    file = Path(path)
    if not file.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {file}: the folder {file.parent} does not exist. Create it first.")
    return file


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """A scratch path that replaces `path` once it is written whole, and is removed otherwise."""
    final = check_folder(path)
    scratch = final.with_name(f".{uuid.uuid4().hex[:8]}.{final.name}")
    try:
        yield scratch
        os.replace(scratch, final)
    finally:
        scratch.unlink(missing_ok=True)
