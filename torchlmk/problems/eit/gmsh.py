"""A tank from a Gmsh mesh, whose electrodes are named physical curves."""

import contextlib
import io
import re

import numpy as np
from skfem import MeshTri

from torchlmk.problems.eit.tank import Tank
from torchlmk.problems.files import FilePath

_ELECTRODE = re.compile(r"(?:electrode|elec|el|e)?[\s_-]*(\d+)", re.IGNORECASE)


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
        raise ValueError(f"the mesh is truncated or damaged ({error or type(error).__name__})") from error
    kinds = {block.type for block in mesh.cells}
    if "triangle" not in kinds or kinds - {"vertex", "line", "triangle"}:
        raise ValueError(f"expected a 2-D mesh of linear triangles, got {', '.join(sorted(kinds)) or 'no cells'}")
    curves = {name: tag for name, (tag, dimension) in mesh.field_data.items() if dimension == 1}
    numbered = sorted((int(match[1]), tag) for name, tag in curves.items() if (match := _ELECTRODE.fullmatch(name)))
    numbers = [number for number, _ in numbered]
    if len(numbers) < 2 or numbers != list(range(min(numbers[0], 1), min(numbers[0], 1) + len(numbers))):
        found = ", ".join(map(repr, list(curves)[:12])) or "none"
        raise ValueError(
            f"expected physical curves named electrode1, electrode2 and so on, without gaps (it has {found})"
        )
    used, triangles = np.unique(mesh.cells_dict["triangle"], return_inverse=True)
    lines, tags = mesh.cells_dict["line"], mesh.cell_data_dict["gmsh:physical"]["line"]
    electrodes = [np.flatnonzero(np.isin(used, lines[tags == tag])) for _, tag in numbered]
    nodes = np.ascontiguousarray(mesh.points[used, :2].T)
    return Tank(MeshTri(nodes, np.ascontiguousarray(triangles.reshape(-1, 3).T, dtype=np.int32)), electrodes)
