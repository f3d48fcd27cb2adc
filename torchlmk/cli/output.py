"""The files that a subcommand writes. None replaces a file that the command did not write itself."""

import hashlib
import json
import tempfile
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

_SOFTWARE = "torchlmk"


def prepare_folder(folder: Path) -> None:
    """Create the folder and try it out, so that a bad `--out` is refused before the work and not after it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OSError(f"cannot write to the folder {str(folder)!r} ({error.strerror}); choose another --out") from None


def source_of(path: Path | None) -> dict[str, str]:
    """The entries by which a result names its input, or a simulation."""
    if path is None:
        return {"source": "simulated", "source_sha256": ""}
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while chunk := file.read(2**20):
            digest.update(chunk)
    return {"source": path.name, "source_sha256": digest.hexdigest()}


def check_names(paths: list[Path], folder: Path, kind: str) -> None:
    for position, path in enumerate(paths):
        if path.stem in (other.stem for other in paths[:position]):
            raise ValueError(
                f"two {kind} files would both be written to {folder / path.stem}.npz; "
                "rename one, or run them separately"
            )


def check_result(folder: Path, name: str, source: dict[str, str], inputs: Iterable[Path | None], force: bool) -> None:
    """Refuse to write NAME.npz and NAME.png over anything but a result; and over another input's, unless forced."""
    record = folder / f"{name}.npz"
    check_outputs(record, [folder / f"{name}.png"], inputs)
    if record.exists() and not force:
        former = _record(record) or {}
        if former.get("source_sha256") != source["source_sha256"]:
            origin = f"another input ({former['source']})" if "source" in former else "an input that it does not name"
            raise ValueError(f"{record} is the result of {origin}; choose another --out, or pass --force to replace it")


def check_outputs(record: Path, others: list[Path], inputs: Iterable[Path | None] = ()) -> None:
    """`record` is the file with a format version. Beside one, an unmarked figure is from an earlier release."""
    given = [path for path in inputs if path is not None and path.exists()]
    former = _record(record) if record.exists() else None
    for path in (path for path in (record, *others) if path.exists()):
        if any(path.samefile(other) for other in given):
            raise ValueError(f"the result would overwrite the input {path}; choose another --out")
        if not (_is_our_figure(path, former) if path.suffix == ".png" else _record(path) is not None):
            raise ValueError(f"the result would overwrite {path}, which torchlmk did not write; choose another --out")


def save_figure(figure: Any, path: Path, dpi: int) -> None:
    figure.savefig(path, dpi=dpi, metadata={"Software": _SOFTWARE})


def _is_our_figure(path: Path, record: dict[str, Any] | None) -> bool:
    with path.open("rb") as file:
        start = file.read(512)
    is_earlier = record is not None and "source" not in record and b"Software\0Matplotlib" in start
    return is_earlier or f"Software\0{_SOFTWARE}".encode() in start


def _record(path: Path) -> dict[str, Any] | None:
    """The version and source of a .npz or .json file of ours; None for any other file."""
    import numpy as np

    try:
        if path.suffix == ".json":
            content = json.loads(path.read_text("utf-8"))
            return content if isinstance(content, dict) and {"format_version", "methods"} <= set(content) else None
        with zipfile.ZipFile(path) as archive:
            names = {name.removesuffix(".npy") for name in archive.namelist()}
        if "format_version" not in names or not names & {"conductivity", "attenuation", "lmk"}:
            return None
        with np.load(path, allow_pickle=False) as content:
            return {key: content[key].item() for key in names & {"format_version", "source", "source_sha256"}}
    except (OSError, ValueError, zipfile.BadZipFile):
        return None
