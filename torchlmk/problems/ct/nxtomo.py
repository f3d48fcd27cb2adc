"""NXtomo, the NeXus definition for tomography: one stack of frames, with a key that says what each shows."""

import numpy as np

from torchlmk.problems.ct.flats import absorbances
from torchlmk.problems.files import Archive

_VIEW, _FLAT, _DARK, _INVALID = range(4)
_DETECTOR = "instrument.detector.data"


class NXtomo:
    """The frames in the variable `name`, of the shape (frames, rows, cells)."""

    flats_place = "frames whose image_key is 1"

    def __init__(self, archive: Archive, name: str) -> None:
        self._archive, self._name, shape = archive, name, archive.shape(name)
        self._keys = archive.load(_key_beside(name)).ravel()
        if len(shape) != 3 or shape[0] != len(self._keys):
            raise ValueError(
                f"{archive.path}: expected {name!r} of shape (frames, rows, cells), with one frame for each of the "
                f"{len(self._keys)} entries of image_key, got {shape}"
            )
        if not np.isin(self._keys, [_VIEW, _FLAT, _DARK, _INVALID]).all() or _VIEW not in self._keys:
            raise ValueError(
                f"{archive.path}: image_key must mark views by 0, flat fields by 1, dark fields by 2 and invalid "
                f"frames by 3, but it holds {np.unique(self._keys)[:8].tolist()}"
            )
        self.views, self.rows, self.has_flats = int((self._keys == _VIEW).sum()), shape[1], _FLAT in self._keys

    @staticmethod
    def holds(archive: Archive, name: str) -> bool:
        return name.rpartition(".")[2] == "data" and _key_beside(name) in archive.names

    @classmethod
    def find(cls, archive: Archive) -> str | None:
        """The detector's own frames come before the link to them that an entry has for plotting."""
        names = [name for name in archive.names if cls.holds(archive, name)]
        names = [name for name in names if name.endswith(_DETECTOR)] or names
        if len(names) > 1:
            raise ValueError(
                f"{archive.path}: both {names[0]!r} and {names[1]!r} are scans; choose one with --variable"
            )
        return names[0] if names else None

    def angles_name(self) -> str | None:
        entry = self._name.partition(".")[0]
        return self._archive.find([f"{entry}.{group}.rotation_angle" for group in ("sample", "data")])

    def of_views(self, angles: np.ndarray) -> np.ndarray:
        """There is an angle for each frame, the flat and dark ones too."""
        return angles.ravel()[self._keys == _VIEW] if angles.size == len(self._keys) else angles

    def sinogram(self, row: int) -> np.ndarray:
        """Without flat fields, the views are taken for absorbances."""
        frames = self._archive.plane(self._name, 1, row)
        views, flats, darks = (frames[self._keys == key] for key in (_VIEW, _FLAT, _DARK))
        return absorbances(views, flats, darks if len(darks) else None) if self.has_flats else views


def _key_beside(name: str) -> str:
    return name.removesuffix("data") + "image_key"
