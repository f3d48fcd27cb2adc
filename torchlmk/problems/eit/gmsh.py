"""A tank from a Gmsh mesh, whose electrodes are named physical curves."""

import contextlib
import io
import re
from typing import Any

import numpy as np
from skfem import MeshTri

from torchlmk.problems.eit.tank import Tank
from torchlmk.problems.files import FilePath

_ELECTRODE = re.compile(r"(?:electrode|elec|el|e)?[\s_-]*(\d+)", re.IGNORECASE)
_SAVED_ALL = "it was saved with all elements, so that its groups are unclear; save it with Mesh.SaveAll = 0"


def is_gmsh(path: FilePath) -> bool:
    with open(path, "rb") as file:
        return b"$MeshFormat" in file.read(256)


def read_gmsh(path: FilePath) -> Tank:
    """The curves named like `electrode1`, `E2` or `el_03` are the electrodes, in the order of their numbers."""
    import meshio

    try:
        with contextlib.redirect_stderr(io.StringIO()):
            mesh = meshio.gmsh.read(path)
    except Exception as error:
        if "gmsh:physical" in str(error):
            raise ValueError(_SAVED_ALL) from error
        raise ValueError(f"the mesh is truncated or damaged ({error or type(error).__name__})") from error
    kinds = {block.type for block in mesh.cells}
    if "triangle" not in kinds or kinds - {"vertex", "line", "triangle"}:
        raise ValueError(f"expected a 2-D mesh of linear triangles, got {', '.join(sorted(kinds)) or 'no cells'}")
    curves = [name for name, (_, dimension) in mesh.field_data.items() if dimension == 1]
    numbered = sorted((int(match[1]), name) for name in curves if (match := _ELECTRODE.fullmatch(name)))
    numbers = [number for number, _ in numbered]
    if len(numbers) < 2 or numbers != list(range(min(numbers[0], 1), min(numbers[0], 1) + len(numbers))):
        found = ", ".join(map(repr, curves[:12])) or "none"
        raise ValueError(
            f"expected physical curves named electrode1, electrode2 and so on, without gaps (it has {found})"
        )
    # Version 2 repeats an element for each group that it is in.
    corners = mesh.cells_dict["triangle"]
    corners = corners[np.sort(np.unique(np.sort(corners, 1), axis=0, return_index=True)[1])]
    used, triangles = np.unique(corners, return_inverse=True)
    electrodes = [np.flatnonzero(np.isin(used, _lines(mesh, name))) for _, name in numbered]
    nodes = np.ascontiguousarray(_in_plane(mesh.points[used]).T)
    return Tank(MeshTri(nodes, np.ascontiguousarray(triangles.reshape(-1, 3).T, dtype=np.int32)), electrodes)


def _lines(mesh: Any, name: str) -> np.ndarray:
    """Of a physical curve. In version 4, an element's own tag is only that of its first group."""
    tags = mesh.cell_data_dict.get("gmsh:physical", {}).get("line", np.zeros(0))
    if not tags.any():
        raise ValueError(_SAVED_ALL)
    is_tagged = tags == mesh.field_data[name][0]
    return mesh.cells_dict["line"][mesh.cell_sets_dict.get(name, {}).get("line", is_tagged)]


def _in_plane(points: np.ndarray) -> np.ndarray:
    """The two coordinates that vary, in the order x, y, z."""
    extents = np.ptp(points, 0)
    if extents.min() > 1e-6 * extents.max():
        raise ValueError("the mesh is not flat in the xy, xz or yz plane; turn it into one")
    return np.delete(points, extents.argmin(), 1)
