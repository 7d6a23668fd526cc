"""Writes files so that they appear whole or not at all, and a killed writer leaves no litter.

On Linux a file has no name until it is complete. Elsewhere, and for the instant between naming and
renaming it, its writer holds a lock on it, which the system releases when the writer dies. So a
partial file that can be locked is abandoned, and the next write to that folder removes it.
"""

import fcntl
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

_PREFIX, _SUFFIX = ".cbm-torch-", ".partial"
_DESCRIPTORS = Path("/proc/self/fd")


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file to write, which then takes the place of `path` in one step, or else is removed."""
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {path.parent}")
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file")
    _remove_abandoned(path.parent)
    partial = path.with_name(f"{_PREFIX}{uuid.uuid4().hex}{_SUFFIX}")
    try:
        with ExitStack() as files:
            nameless = _open_nameless(path.parent)
            file = files.enter_context(nameless or _open_named(partial))
            yield file
            _settle(file, path)
            if nameless and not _name(nameless, partial):
                file = files.enter_context(_open_named(partial))
                nameless.seek(0)
                shutil.copyfileobj(nameless, file)
                _settle(file, path)
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _settle(file: BinaryIO, replaced: Path) -> None:
    file.flush()
    os.fsync(file.fileno())
    if replaced.exists():
        os.fchmod(file.fileno(), replaced.stat().st_mode)


def _open_nameless(folder: Path) -> BinaryIO | None:
    if not (hasattr(os, "O_TMPFILE") and _DESCRIPTORS.is_dir()):
        return None
    try:
        return _locked(os.fdopen(os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666), "w+b"))
    except OSError:  # not every file system can
        return None


def _open_named(partial: Path) -> BinaryIO:
    # Until it is locked, another writer may take it for abandoned.
    while True:
        file = _locked(partial.open("wb"))
        if partial.exists():
            return file
        file.close()


def _locked(file: BinaryIO) -> BinaryIO:
    with suppress(OSError):  # where there are no locks, nothing counts as abandoned either
        fcntl.flock(file, fcntl.LOCK_EX)
    return file


def _name(file: BinaryIO, name: Path) -> bool:
    """Some file systems and sandboxes make a nameless file, but then refuse it a name."""
    # Only with a folder's descriptor does os.link follow the link in /proc.
    descriptors = os.open(_DESCRIPTORS, os.O_RDONLY)
    try:
        os.link(str(file.fileno()), name, src_dir_fd=descriptors)
    except OSError:
        return False
    finally:
        os.close(descriptors)
    return True


def _remove_abandoned(folder: Path) -> None:
    for partial in folder.glob(f"{_PREFIX}*{_SUFFIX}"):
        with suppress(OSError), partial.open("r+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            partial.unlink()
