"""The files that a subcommand writes. Each appears whole or not at all, and none costs a file of another origin."""

import hashlib
import json
import re
import sys
import tempfile
import zipfile
from collections.abc import Iterable
from itertools import count
from pathlib import Path
from typing import Any

from torchlmk.atomic import replacing

_SOFTWARE = "torchlmk"
_STARTS = {".npz": b"PK", ".png": b"\x89PNG", ".json": b'{\n  "format_version"'}
#: The array or method that tells each kind of output.
_KINDS = {"attenuation": "a scan", "conductivity": "a tank", "fbp": "the CT simulation"}
DOPING, SIMULATION = "the doping experiment", _KINDS["fbp"]


def warn(text: str) -> None:
    print(f"warning: {text}", file=sys.stderr)


def prepare_folder(folder: Path) -> None:
    """Create the folder and try it out, so that a bad `--out` is refused before the work and not after it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OSError(f"cannot write to the folder {str(folder)!r} ({error.strerror}); choose another --out") from None


def source_of(path: Path | None, **selection: Any) -> dict[str, str]:
    """The entries by which a result names its input, with the flags that selected from it; or a simulation."""
    given = {flag.replace("_", "-"): value for flag, value in selection.items() if value is not None}
    flags = {"selection": " ".join(f"--{flag} {value}" for flag, value in given.items())}
    if path is None:
        return {"source": "simulated", "source_sha256": ""} | flags
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while chunk := file.read(2**20):
            digest.update(chunk)
    return {"source": path.name, "source_sha256": digest.hexdigest()} | flags


def check_names(paths: list[Path], folder: Path, kind: str) -> None:
    for position, path in enumerate(paths):
        if path.stem in (other.stem for other in paths[:position]):
            raise ValueError(
                f"two {kind} files would both be written to {folder / path.stem}.npz; "
                "rename one, or run them separately"
            )


def check_result(folder: Path, name: str, source: dict[str, str], inputs: Iterable[Path | None], force: bool) -> None:
    """Refuse to write NAME.npz and NAME.png over anything but a result; and over another input's, unless forced."""
    record, figure = folder / f"{name}.npz", folder / f"{name}.png"
    _check_ours(record, [figure], inputs, force)
    if force:
        return
    if record.exists() and (former := record_of(record) or {}).get("source_sha256") != source["source_sha256"]:
        origin = f"another input ({former['source']})" if "source" in former else "an input that it does not name"
        raise ValueError(f"{record} is the result of {origin}; choose another --out, or pass --force to replace it")
    if figure.exists() and not record.exists() and record_of(folder / "summary.json"):
        raise ValueError(f"{figure} is a simulation's figure; choose another --out, or pass --force to replace it")


def check_outputs(
    kind: str, record: Path, others: list[Path], inputs: Iterable[Path | None] = (), force: bool = False
) -> None:
    """Refuse to write a simulation's files over anything but those of the same `kind`, unless forced."""
    _check_ours(record, others, inputs, force)
    for path in (record, *others):
        # A figure belongs to the result of the same name.
        former = record_of(path.with_suffix(".npz") if path.suffix == ".png" else path)
        if path.exists() and former is not None and former["kind"] != kind and not force:
            raise ValueError(f"{path} is the result of {former['kind']}; choose another --out")


def _check_ours(record: Path, others: list[Path], inputs: Iterable[Path | None], force: bool) -> None:
    """`record` is the file with a format version. Beside one, an unmarked figure is from an earlier release."""
    given = [path for path in inputs if path is not None and path.exists()]
    for path in (path for path in (record, *others) if path.exists()):
        if any(path.samefile(other) for other in given):
            raise ValueError(f"the result would overwrite the input {path}; choose another --out")
        if _is_our_figure(path, record_of(record)) if path.suffix == ".png" else record_of(path) is not None:
            continue
        if not _is_half_written(path):
            raise ValueError(f"the result would overwrite {path}, which torchlmk did not write; choose another --out")
        if not force:
            raise ValueError(f"{path} is half written; delete it, or choose another --out, or pass --force")


def save_result(folder: Path, name: str, source: dict[str, str], entries: dict[str, Any], figure: Any) -> None:
    import numpy as np

    with replacing(folder / f"{name}.npz") as file:
        np.savez_compressed(file, format_version=1, **{**source, **entries})
        set_aside(folder, name, source)
    save_figure(figure, folder / f"{name}.png", 90)


def set_aside(folder: Path, name: str, source: dict[str, str]) -> None:
    """Rename the result of another selection from the same input after that selection."""

    def origin(record: dict[str, Any] | None) -> tuple[Any, ...]:
        return tuple((record or {}).get(key) for key in ("source_sha256", "selection"))

    sha256, selection = former = origin(record_of(folder / f"{name}.npz"))
    if not sha256 or sha256 != source["source_sha256"] or selection == source["selection"]:
        return
    words = "earlier" if selection is None else "-".join(re.findall(r"(?:(?<= )-)?[\w.]+", selection)) or "default"
    for number in count(1):
        aside = folder / f"{name}.{words}{f'.{number}' * (number > 1)}.npz"
        is_free = not aside.exists() and not aside.with_suffix(".png").exists()
        if is_free or (selection is not None and origin(record_of(aside)) == former):
            break
    for suffix in ".png", ".npz":
        if (path := folder / f"{name}{suffix}").exists():
            path.replace(aside.with_suffix(suffix))
    print(f"{name}: the former result, of another selection from this file, is now {aside.name}")


def save_figure(figure: Any, path: Path, dpi: int) -> None:
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=dpi, metadata={"Software": _SOFTWARE})


def save_summary(settings: dict[str, Any], methods: dict[str, Any], path: Path) -> None:
    summary = {"format_version": 1, "settings": settings, "methods": methods}
    with replacing(path) as file:
        file.write(json.dumps(summary, indent=2).encode() + b"\n")


def _is_our_figure(path: Path, record: dict[str, Any] | None) -> bool:
    with path.open("rb") as file:
        start = file.read(512)
    is_earlier = record is not None and "source" not in record and b"Software\0Matplotlib" in start
    return is_earlier or f"Software\0{_SOFTWARE}".encode() in start


def _is_half_written(path: Path) -> bool:
    """As an interrupted run of an earlier release left it: cut off, or closed before its arrays were in."""
    with path.open("rb") as file:
        start = file.read(64)
    mark = _STARTS[path.suffix]
    if not start.startswith(mark) or path.suffix == ".png":
        return mark.startswith(start)
    if path.suffix == ".json":
        return not path.read_bytes().endswith(b"\n}\n")
    if not zipfile.is_zipfile(path):
        return True
    with zipfile.ZipFile(path) as archive:
        return set(archive.namelist()) <= {"format_version.npy", "source.npy", "source_sha256.npy"}


def record_of(path: Path) -> dict[str, Any] | None:
    """The kind, version and source of a .npz or .json file of ours; None for any other file."""
    import numpy as np

    try:
        if path.suffix == ".json":
            content = json.loads(path.read_text("utf-8"))
            if not (isinstance(content, dict) and {"format_version", "methods"} <= set(content)):
                return None
            return {"kind": SIMULATION if "fbp" in content["methods"] else DOPING}
        with zipfile.ZipFile(path) as archive:
            names = {name.removesuffix(".npy") for name in archive.namelist()}
        if "format_version" not in names or not (marks := names & set(_KINDS)):
            return None
        with np.load(path, allow_pickle=False) as content:
            keys = names & {"format_version", "source", "source_sha256", "selection", "settings_sha256"}
            return {"kind": _KINDS[marks.pop()]} | {key: content[key].item() for key in keys}
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile):
        return None
