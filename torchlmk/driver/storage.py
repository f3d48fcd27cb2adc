"""Reading and writing checkpoints and results."""

import os
import uuid
from pathlib import Path
from typing import Any

import torch

from torchlmk.optim.checkpoint import FORMAT_VERSION, check_version, load

PathLike = str | os.PathLike[str]


def write(content: dict[str, Any], kind: str, path: PathLike) -> None:
    """Replace `path` in one move, so that a crash leaves the old file whole."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "wb") as file:
            torch.save({"format_version": FORMAT_VERSION, "kind": kind, **content}, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def read(kind: str, path: PathLike) -> dict[str, Any]:
    with open(path, "rb") as file:
        content = load(file, f"{path} is damaged, or is not a torchlmk {kind}.")
    check_version(content.get("format_version") if isinstance(content, dict) else None, f"a torchlmk {kind} ({path})")
    if content.get("kind") != kind:
        raise ValueError(
            f"{path} holds a {content.get('kind', 'state_dict')}, not a {kind}. Give the path of a {kind}."
        )
    return content
