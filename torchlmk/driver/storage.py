"""Reading and writing checkpoints and results."""

import io
import os
from pathlib import Path
from typing import Any

import torch

from torchlmk.atomic import replacing
from torchlmk.optim.checkpoint import FORMAT_VERSION, check_version, load

PathLike = str | os.PathLike[str]


def write(content: dict[str, Any], kind: str, path: PathLike) -> None:
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    # torch would report a write that fails, as on a full disk, as a fault of its own.
    torch.save({"format_version": FORMAT_VERSION, "kind": kind, **content}, buffer := io.BytesIO())
    with replacing(target) as file:
        file.write(buffer.getbuffer())


def read(kind: str, path: PathLike) -> dict[str, Any]:
    with open(path, "rb") as file:
        content = load(file, f"{path} is damaged, or is not a torchlmk {kind}.")
    check_version(content.get("format_version") if isinstance(content, dict) else None, f"a torchlmk {kind} ({path})")
    if content.get("kind") != kind:
        raise ValueError(
            f"{path} holds a {content.get('kind', 'state_dict')}, not a {kind}. Give the path of a {kind}."
        )
    return content
