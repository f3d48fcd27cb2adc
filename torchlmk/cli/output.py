"""The folder that a subcommand writes to."""

import tempfile
from pathlib import Path


def prepare_folder(folder: Path) -> None:
    """Create the folder and try it out, so that a bad `--out` is refused before the work and not after it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OSError(f"cannot write to the folder {str(folder)!r} ({error.strerror}); choose another --out") from None
