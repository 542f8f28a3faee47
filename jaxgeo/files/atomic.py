"""Atomic writing, by which a file appears complete or not at all.

The contents are first written to a scratch file in a hidden folder beside the destination, and then renamed.
"""

import errno
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PathLike = str | os.PathLike[str]
# GDAL keeps statistics, a CRS, overviews and masks in sidecar files beside a raster. It trusts them over the raster
# itself, so those of a replaced file must go.
_SIDECARS = (".aux.xml", ".ovr", ".msk")
_REMEDIES = {
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT, errno.EFBIG), "Make room there, or write elsewhere."),
    **dict.fromkeys((errno.EACCES, errno.EPERM, errno.EROFS), "Change the folder's permissions, or write elsewhere."),
    errno.ENAMETOOLONG: "Choose a shorter name.",
    errno.EIO: "Check the disk, or write elsewhere.",
}
# These signals end a process at once, without the clean-up that an exception would trigger.
_FATAL_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_scratch_folders: set[str] = set()


def check_folder(path: PathLike) -> Path:
    """Check that the folder that is to hold `path` exists, and return the path."""
    file = Path(path)
    if not file.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {file}: the folder {file.parent} does not exist. Create it first.")
    return file


def check_writable(path: PathLike) -> Path:
    """Check that `path` can be written. Return the file that would be, which is the target of any symbolic link."""
    final = check_folder(os.path.realpath(check_folder(path)))
    if final.is_symlink() or (final.exists() and not final.is_file()):
        raise OSError(f"Cannot write {path}: it is a folder, a device or a circle of links. Choose another name.")
    # The mode is checked here, since a rename would replace even a read-only file, and `os.access` always lets an
    # administrator write.
    if final.exists() and not (final.stat().st_mode & 0o222 and os.access(final, os.W_OK)):
        raise PermissionError(f"Cannot write {path}: it is read-only. Make it writable, or choose another name.")
    if not os.access(final.parent, os.W_OK):
        raise PermissionError(f"Cannot write {path}: its folder is read-only. {_REMEDIES[errno.EACCES]}")
    return final


@contextmanager
def _naming(path: PathLike) -> Iterator[None]:
    """Reword the system's errors so that they name `path` and a remedy. The error number stays the same.

    The system's own message names the scratch file, or no file at all.
    """
    try:
        yield
    except OSError as error:
        if error.errno not in _REMEDIES or str(error.strerror).startswith("Cannot write"):
            raise
        cause = os.strerror(error.errno).lower()
        message = f"Cannot write {path}: {cause}. Any earlier file of that name is kept. {_REMEDIES[error.errno]}"
        raise OSError(error.errno, message) from error


def _tidy_and_end(number: int, frame: object) -> None:
    """Handle a fatal signal: remove the scratch folders, and then let the signal end the process."""
    for folder in list(_scratch_folders):
        shutil.rmtree(folder, ignore_errors=True)
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


@contextmanager
def _scratch_folder(parent: Path) -> Iterator[str]:
    """A temporary folder in `parent`, which is removed even if a signal ends the process.

    Python lets only the main thread install signal handlers, so other threads lack that protection.
    """
    is_main = threading.current_thread() is threading.main_thread()
    unhandled = [number for number in _FATAL_SIGNALS if is_main and signal.getsignal(number) is signal.SIG_DFL]
    for number in unhandled:
        signal.signal(number, _tidy_and_end)
    folder = ""
    try:
        # The folder is private, so the new contents of a private file are never open to others.
        with tempfile.TemporaryDirectory(prefix=".jaxgeo-", dir=parent) as folder:
            _scratch_folders.add(folder)
            yield folder
    finally:
        _scratch_folders.discard(folder)
        for number in unhandled:
            signal.signal(number, signal.SIG_DFL)


def _take_place(scratch: Path, final: Path) -> None:
    """Flush the scratch file to disk and rename it to `final`, keeping the owner and permissions of any old file."""
    with scratch.open("rb+") as file:
        os.fsync(file.fileno())  # a network disk may say only now that it is full
    if final.exists():
        old = final.stat()
        with suppress(OSError, AttributeError):  # only some users may change an owner, and Windows has no chown
            os.chown(scratch, -1, old.st_gid)
            os.chown(scratch, old.st_uid, -1)
        with suppress(OSError):  # some file systems have no permissions
            shutil.copymode(final, scratch)
    os.replace(scratch, final)


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path to write to. It replaces `path` if the block succeeds, and is removed otherwise.

    A file that is replaced keeps its permissions, and a symbolic link goes on pointing to it.
    """
    with _naming(path), _scratch_folder((final := check_writable(path)).parent) as folder:
        scratch = Path(folder, Path(path).name)
        yield scratch
        _take_place(scratch, final)
        for ending in _SIDECARS:
            for file in {Path(path), final}:
                Path(f"{file}{ending}").unlink(missing_ok=True)
                if Path(f"{scratch}{ending}").exists():  # a new sidecar holds what the format itself cannot
                    shutil.copyfile(f"{scratch}{ending}", f"{file}{ending}")
