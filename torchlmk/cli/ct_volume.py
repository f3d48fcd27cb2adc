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
from torchlmk.cli.output import record_of, save_figure, set_aside, warn
from torchlmk.plots.ct import reconstruction_figure
from torchlmk.problems import ct
from torchlmk.problems.ct.files import ScanFile

#: The axis is that of the slice which shows most, of so many.
_PROBES = 5
_IMAGES = "attenuation", "segmentation"


class Volume:
    """`select` keeps the chosen views of a scan, and finds its axis. All slices share that, and their size."""

    def __init__(self, file: ScanFile, span: slice, select: Callable[[ct.Scan], ct.Scan]) -> None:
        self.slices = range(span.start or 0, file.count if span.stop is None else span.stop)
        if not self.slices or self.slices.stop > file.count:
            raise ValueError(
                f"{file.path}: it has the slices 0:{file.count}, and not {self.slices.start}:{self.slices.stop}"
            )
        self.name = f"{Path(file.path).stem}_slices_{self.slices.start}-{self.slices.stop}"
        probes = {self.slices[k * (len(self.slices) - 1) // (_PROBES - 1)] for k in range(_PROBES)}
        scan = file.scan(max(sorted(probes), key=lambda k: _contrast(file.sinogram(k))))
        chosen = select(scan)
        self._model = replace(scan, geometry=replace(scan.geometry, axis=chosen.geometry.axis), size=chosen.side)
        self._file, self._select = file, select

    def run(self, folder: Path, source: dict[str, str], settings: str, options: dict[str, Any], force: bool) -> None:
        """`settings` is a digest of all but the time that decides the result. `options` are those of `reconstruct`."""
        target, parts = folder / f"{self.name}.npz", folder / f".{self.name}.{settings[:16]}.parts"

        def is_done() -> bool:
            return (record_of(target) or {}).get("settings_sha256") == settings

        if is_done() and target.with_suffix(".png").exists() and not force and not parts.exists():
            return print(f"{self.name}: it is complete; pass --force to reconstruct it again")
        parts.mkdir(exist_ok=True)

        def path_of(k: int, is_late: bool) -> Path:
            """A slice whose time ran out stands only for that time."""
            return parts / (f"{k}.{options['max_seconds']:g}s.npz" if is_late else f"{k}.npz")

        def stored(k: int) -> Path:
            return path_of(k, not path_of(k, False).exists())

        rank, size = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
        own = self.slices[len(self.slices) * rank // size : len(self.slices) * (rank + 1) // size]
        if kept := sum(stored(k).exists() for k in own):
            print(f"{self.name}: {kept} of {len(own)} slices are kept from an earlier run", flush=True)
        try:
            for k in (k for k in own if not stored(k).exists()):
                neighbour = _entry(stored(k - 1), "attenuation") if k - 1 in own else None
                entries, is_late = self._reconstruct(k, neighbour, options)
                with replacing(path_of(k, is_late)) as file:
                    np.savez(file, **entries)
            # Whichever rank ends last finds them all.
            paths = [stored(k) for k in self.slices]
            if not all(path.exists() for path in paths):
                return None
            self._assemble(target, paths, source, settings)
            if late := sum(path != path_of(k, False) for k, path in zip(self.slices, paths, strict=True)):
                return warn(
                    f"the time ran out for {late} slices of {self.name}; a higher --max-seconds redoes only those"
                )
        except FileNotFoundError:
            if not is_done():  # Else another rank has assembled the parts, and removed them.
                raise
        for former in folder.glob(f".{glob.escape(self.name)}.*.parts"):
            shutil.rmtree(former, ignore_errors=True)
        return None

    def _reconstruct(
        self, k: int, neighbour: np.ndarray | None, options: dict[str, Any]
    ) -> tuple[dict[str, Any], bool]:
        """Its entries, and whether its time ran out."""
        sinogram, name = self._file.sinogram(k), f"{Path(self._file.path).stem}, slice {k}"
        if (np.nan_to_num(sinogram, posinf=0.0) > 0).any():
            scan = self._select(replace(self._model, sinogram=sinogram))
            result = ct.reconstruct(scan, neighbour=neighbour, **options)
            report(name, result)
            return entries_of(result), result.is_late
        print(f"{name}: empty, as no ray is attenuated", flush=True)
        geometry, image = self._model.geometry, np.zeros((self._model.side,) * 2, np.float32)
        entries: dict[str, Any] = dict.fromkeys(("hardening", "noise_std", "misfit", "air"), np.nan)
        entries |= {"attenuation": image, "binning": 1, "axis": geometry.axis, "pixel": geometry.pixel}
        entries |= {"segmentation": image.astype(np.uint8)} if options["prior"] == "phases" else {}
        return entries | {"status": "empty"}, False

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
