"""Files that are replaced in one move, so that a crash leaves the former one whole."""

import contextlib
import glob
import os
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

if sys.platform != "win32":
    import fcntl


@contextlib.contextmanager
def replacing(target: Path) -> Iterator[BinaryIO]:
    """A file that becomes `target` once it is whole. What killed writers of that target left behind is removed."""
    for former in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 32}.partial"):
        # A live writer holds its lock; Windows removes no open file.
        with contextlib.suppress(OSError):
            if sys.platform == "win32":
                former.unlink()
                continue
            with former.open("r+b") as stale:
                fcntl.flock(stale, fcntl.LOCK_EX | fcntl.LOCK_NB)
                former.unlink()
    partial, file = _locked(target)
    try:
        with file:
            yield file
            file.flush()
            os.fsync(file.fileno())
            if sys.platform == "win32":
                file.close()
            partial.replace(target)
    except OSError as error:
        if error.errno and error.filename is None:
            error.filename = str(target)
        raise
    finally:
        partial.unlink(missing_ok=True)


def _locked(target: Path) -> tuple[Path, BinaryIO]:
    while True:
        partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}.partial")
        file = partial.open("wb")
        if sys.platform != "win32":
            with contextlib.suppress(OSError):  # Some network file systems have no locks.
                fcntl.flock(file, fcntl.LOCK_EX)
        # Before it was locked, another writer may have taken it for stale.
        if partial.exists():
            return partial, file
        file.close()
