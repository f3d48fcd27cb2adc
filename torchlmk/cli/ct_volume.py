"""`torchlmk ct --slice A:B`. Each slice is saved as it ends, so that an interrupted volume goes on where it was."""

import glob
import os
import shutil
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchlmk.atomic import replacing
from torchlmk.cli.ct_report import entries_of, report
from torchlmk.cli.output import record_of, save_figure, set_aside
from torchlmk.plots.ct import reconstruction_figure
from torchlmk.problems import ct
from torchlmk.problems.ct.files import ScanFile

#: The axis is that of the slice which shows most, of so many.
_PROBES = 5
_IMAGES = "attenuation", "segmentation"


class Volume:
    """`select` keeps the chosen views of a scan, and finds its axis. All slices share that axis."""

    def __init__(self, file: ScanFile, span: slice, select: Callable[[ct.Scan], ct.Scan]) -> None:
        self.slices = range(span.start or 0, file.count if span.stop is None else span.stop)
        if not self.slices or self.slices.stop > file.count:
            raise ValueError(
                f"{file.path}: it has the slices 0:{file.count}, and not {self.slices.start}:{self.slices.stop}"
            )
        self.name = f"{Path(file.path).stem}_slices_{self.slices.start}-{self.slices.stop}"
        probes = {self.slices[k * (len(self.slices) - 1) // (_PROBES - 1)] for k in range(_PROBES)}
        scan = file.scan(max(sorted(probes), key=lambda k: _contrast(file.sinogram(k))))
        self._model = replace(scan, geometry=replace(scan.geometry, axis=select(scan).geometry.axis))
        self._file, self._select = file, select

    def run(self, folder: Path, source: dict[str, str], settings: str, options: dict[str, Any], force: bool) -> None:
        """`settings` is a digest of all that the result depends on. `options` are those of `reconstruct`."""
        target, parts = folder / f"{self.name}.npz", folder / f".{self.name}.{settings[:16]}.parts"

        def is_done() -> bool:
            return (record_of(target) or {}).get("settings_sha256") == settings

        if is_done() and target.with_suffix(".png").exists() and not force and not parts.exists():
            return print(f"{self.name}: it is complete; pass --force to reconstruct it again")
        parts.mkdir(exist_ok=True)
        paths = {k: parts / f"{k}.npz" for k in self.slices}
        rank, size = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
        own = self.slices[len(paths) * rank // size : len(paths) * (rank + 1) // size]
        if kept := sum(paths[k].exists() for k in own):
            print(f"{self.name}: {kept} of {len(own)} slices are kept from an interrupted run", flush=True)
        try:
            for k in (k for k in own if not paths[k].exists()):
                neighbour = _entry(paths[k - 1], "attenuation") if k - 1 in own else None
                entries = self._reconstruct(k, neighbour, options)
                with replacing(paths[k]) as file:
                    np.savez(file, **entries)
            # Whichever rank ends last finds them all.
            if not all(path.exists() for path in paths.values()):
                return None
            self._assemble(target, list(paths.values()), source, settings)
        except FileNotFoundError:
            if not is_done():  # Else another rank has assembled the parts, and removed them.
                raise
        for former in folder.glob(f".{glob.escape(self.name)}.*.parts"):
            shutil.rmtree(former, ignore_errors=True)
        return None

    def _reconstruct(self, k: int, neighbour: np.ndarray | None, options: dict[str, Any]) -> dict[str, Any]:
        sinogram, name = self._file.sinogram(k), f"{Path(self._file.path).stem}, slice {k}"
        if (np.nan_to_num(sinogram, posinf=0.0) > 0).any():
            scan = self._select(replace(self._model, sinogram=sinogram))
            result = ct.reconstruct(scan, neighbour=neighbour, **options)
            report(name, result)
            return entries_of(result)
        print(f"{name}: empty, as no ray is attenuated", flush=True)
        geometry, image = self._model.geometry, np.zeros((self._model.side,) * 2, np.float32)
        entries: dict[str, Any] = dict.fromkeys(("hardening", "noise_std", "misfit", "air"), np.nan)
        entries |= {"attenuation": image, "binning": 1, "axis": geometry.axis, "pixel": geometry.pixel}
        entries |= {"segmentation": image.astype(np.uint8)} if options["prior"] == "phases" else {}
        return entries | {"status": "empty"}

    def _assemble(self, target: Path, paths: list[Path], source: dict[str, str], settings: str) -> None:
        """The images are copied one at a time, since the volume may not fit in memory."""
        with np.load(paths[len(paths) // 2]) as content:
            middle = dict(content)
        entries = {"format_version": 1, **source, "settings_sha256": settings, "slices": list(self.slices)}
        entries |= {key: middle.pop(key) for key in ("axis", "pixel")}
        entries |= {key: [_entry(path, key) for path in paths] for key in middle if key not in _IMAGES}
        with replacing(target) as file, zipfile.ZipFile(file, "w") as archive:
            for key, value in entries.items():
                with archive.open(f"{key}.npy", "w") as member:
                    np.lib.format.write_array(member, np.asarray(value))
            for key in (key for key in _IMAGES if key in middle):
                with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                    header = np.lib.format.header_data_from_array_1_0(np.ascontiguousarray(middle[key]))
                    np.lib.format.write_array_header_1_0(member, header | {"shape": (len(paths), *middle[key].shape)})
                    for path in paths:
                        member.write(_entry(path, key).tobytes())
            set_aside(target.parent, self.name, source)
        title, pixel = f"{self.name}, slice {self.slices[len(paths) // 2]}", self._model.geometry.pixel
        figure = reconstruction_figure(middle["attenuation"], middle.get("segmentation"), pixel, title)
        save_figure(figure, target.with_suffix(".png"), 90)


def _entry(path: Path, key: str) -> np.ndarray:
    with np.load(path) as content:
        return content[key]


def _contrast(sinogram: np.ndarray) -> float:
    known = sinogram[np.isfinite(sinogram)]
    return float(known.std()) if known.size else 0.0
