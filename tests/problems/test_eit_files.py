import contextlib
import io
import itertools
import pickle
import struct
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from torchlmk.cli import main
from torchlmk.problems.eit import ElectrodeModel, Tank, read_measurement, read_tank, read_truth
from torchlmk.problems.eit.simulation import standard_patterns

CURRENTS, PATTERNS = standard_patterns(8)
TANK = Tank.disc(8, spacing=0.3)
VOLTAGES = ElectrodeModel(TANK)(np.exp(TANK.mesh.p[0]), 0.01, CURRENTS).numpy() @ PATTERNS
CLEAN = {"Inj": CURRENTS, "Mpat": PATTERNS, "Uel": VOLTAGES.reshape(-1, 1)}
FORMATS = ["v5", "v7", "v7.3", "npz"]


def save(path, variables, kind="v5"):
    if kind == "npz":
        with path.open("wb") as stream:
            np.savez(stream, **variables)
    elif kind == "v7.3":
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, values in variables.items():
                file[name] = np.atleast_2d(values).T
        with path.open("r+b") as stream:
            stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    else:
        scipy.io.savemat(path, variables, do_compression=kind == "v7")
    return path


def assert_is_clean(measurement, tolerance=0):
    np.testing.assert_allclose(measurement.voltages, VOLTAGES, rtol=tolerance)
    np.testing.assert_array_equal(measurement.currents, CURRENTS)
    np.testing.assert_array_equal(measurement.patterns, PATTERNS)


@pytest.fixture
def refusal(tmp_path, capsys):
    """Runs the command against a clean reference, and returns its one line of complaint."""

    def run(*arguments):
        reference = save(tmp_path / "ref.mat", CLEAN)
        assert main(["eit", "--reference", str(reference), "--out", str(tmp_path / "out"), *map(str, arguments)]) == 1
        (line,) = capsys.readouterr().err.splitlines()
        assert not list(tmp_path.glob("out/*"))
        return line

    return run


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize(
    "change",
    [
        {},
        {"Uel": VOLTAGES.ravel()},
        {"Uel": VOLTAGES.reshape(1, -1)},
        {"Uel": VOLTAGES},
        {"Uel": VOLTAGES.T},
        {"Uel": VOLTAGES.T.ravel()},
        {"Inj": CURRENTS.T, "Mpat": PATTERNS.T.astype(np.int16)},
    ],
    ids=["column", "flat", "row", "matrix", "transposed", "flat transposed", "patterns transposed"],
)
def test_layouts_give_the_clean_measurement(tmp_path, kind, change):
    assert_is_clean(read_measurement(save(tmp_path / "a.mat", CLEAN | change, kind)))


@pytest.mark.parametrize("kind", FORMATS)
def test_float32_and_letter_case(tmp_path, kind):
    variables = {name.swapcase(): values.astype(np.float32) for name, values in CLEAN.items()}
    assert_is_clean(read_measurement(save(tmp_path / "a.mat", variables, kind)), 1e-7)


def test_sparse_patterns_and_unrelated_variables(tmp_path):
    variables = CLEAN | {"Mpat": sp.csc_matrix(PATTERNS), "notes": "tank", "settings": {"gain": 2}}
    assert_is_clean(read_measurement(save(tmp_path / "a.mat", variables)))


def test_variables_can_be_named_or_borrowed(tmp_path):
    path = save(tmp_path / "a.mat", {"V": VOLTAGES, "drive": CURRENTS, "sense": PATTERNS})
    named = read_measurement(path, voltages="v", currents="drive", patterns="sense")
    assert_is_clean(named)
    assert_is_clean(read_measurement(path, voltages="V", like=named))


def test_one_file_can_hold_data_and_reference(tmp_path):
    path = save(tmp_path / "a.mat", CLEAN | {"Uelref": 2 * VOLTAGES})
    assert_is_clean(read_measurement(path))
    np.testing.assert_array_equal(read_measurement(path, is_reference=True).voltages, 2 * VOLTAGES)


def test_square_voltages_need_to_be_explained(tmp_path):
    path = save(tmp_path / "a.mat", CLEAN | {"Inj": CURRENTS[:, :7], "Uel": VOLTAGES[:7].T + np.tri(7)})
    with pytest.raises(ValueError, match=r"ambiguous.*--voltage-rows"):
        read_measurement(path)
    found = read_measurement(path, voltage_rows="measurements")
    np.testing.assert_array_equal(found.voltages, VOLTAGES[:7] + np.tri(7).T)


def test_a_pattern_marked_nan_is_not_measured(tmp_path):
    currents = CURRENTS.copy()
    currents[:, 2] = np.nan
    found = read_measurement(save(tmp_path / "a.mat", CLEAN | {"Inj": currents}))
    assert np.flatnonzero(np.isnan(found.voltages).any(axis=1)).tolist() == [2]


@pytest.mark.parametrize("kind", FORMATS)
def test_truth_keeps_its_orientation(tmp_path, kind):
    truth = np.tri(256, dtype=np.uint8)
    np.testing.assert_array_equal(read_truth(save(tmp_path / "a.mat", {"truth": truth}, kind)), truth)


@pytest.mark.parametrize("first", [0, 1])
def test_mesh_files_count_from_0_or_1(tmp_path, first):
    numbers = np.zeros(TANK.mesh.p.shape[1])
    for number, edges in enumerate(TANK.electrodes, start=1):
        numbers[edges] = number
    variables = {"nodes": TANK.mesh.p.T, "triangles": TANK.mesh.t.T + first, "electrodes": numbers}
    found = read_tank(save(tmp_path / "a.mat", variables))
    np.testing.assert_allclose(*(ElectrodeModel(tank)(1.0, 0.1, CURRENTS) for tank in (found, TANK)), atol=1e-12)


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("share", [0, 0.01, 0.2, 0.6, 0.99])
def test_truncated_files_are_refused(tmp_path, refusal, kind, share):
    path = save(tmp_path / "a.mat", CLEAN, kind)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    assert "a.mat: the file is truncated" in refusal(path)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"Uel": np.nan * VOLTAGES}, "all voltages are NaN"),
        ({"Uel": 0 * VOLTAGES}, "voltages are 0"),
        ({"Uel": np.inf + VOLTAGES}, "infinite"),
        ({"Uel": 1e200 * VOLTAGES}, "may be damaged"),
        ({"Uel": 1j * VOLTAGES}, "complex"),
        ({"Uel": "text"}, "char array"),
        ({"Uel": VOLTAGES.ravel()[1:]}, "shape (251,)"),
        ({"UEL": VOLTAGES}, "differ only in letter case"),
        ({"Inj": np.abs(CURRENTS)}, "sum to 2"),
        ({"Inj": CURRENTS[:, :20], "Uel": VOLTAGES[:20]}, "another tank"),
        ({"Inj": np.roll(CURRENTS, 1, axis=0)}, "another tank or protocol"),
        ({"Uel": 1000 * VOLTAGES}, "other units"),
        ({"Uel": -VOLTAGES}, "another tank"),
    ],
)
def test_bad_contents_are_refused(tmp_path, refusal, change, cause):
    assert cause in refusal(save(tmp_path / "a.mat", CLEAN | change))


def test_a_missing_variable_names_the_flag(tmp_path, refusal):
    assert "(it has 'V'); name the voltages with --voltages" in refusal(save(tmp_path / "a.mat", {"V": VOLTAGES}))


def test_absurd_headers_are_refused(tmp_path, refusal):
    path = save(tmp_path / "a.mat", CLEAN)
    whole = path.read_bytes()
    path.write_bytes(whole.replace(struct.pack("<ii", VOLTAGES.size, 1), struct.pack("<ii", 10**9, 10**9)))
    assert f"claims {10**18} entries" in refusal(path)
    path.write_bytes(whole[:132] + struct.pack("<I", 2**32 - 8) + whole[136:])
    assert f"claims {2**32 - 8} bytes" in refusal(path)

    with h5py.File(path, "w") as file:
        file.create_dataset("Uel", (10**6, 10**6), "f8", chunks=(10, 10))
    assert f"claims {10**12} entries" in refusal(path)

    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("Uel.npy", header.getvalue())
    assert f"claims {10**12} entries" in refusal(path)


@pytest.mark.parametrize("code", [0, 200])
def test_an_unknown_number_type_is_refused(tmp_path, refusal, code):
    path = save(tmp_path / "a.mat", CLEAN)
    size = 8 * VOLTAGES.size
    path.write_bytes(path.read_bytes().replace(struct.pack("<II", 9, size), struct.pack("<II", code, size)))
    assert "damaged" in refusal(path)


def test_nothing_is_unpickled(tmp_path, refusal):
    class Marker:
        def __reduce__(self):
            return open, (str(tmp_path / "unpickled"), "w")

    assert "pickled objects" in refusal(save(tmp_path / "a.npz", CLEAN | {"Uel": np.array([Marker()])}, "npz"))
    (tmp_path / "b.npz").write_bytes(pickle.dumps(Marker()))
    assert "not a .mat" in refusal(tmp_path / "b.npz")
    assert not (tmp_path / "unpickled").exists()


def test_bad_flags_are_refused(tmp_path, refusal):
    path = save(tmp_path / "a.npz", CLEAN, "npz")
    assert "no such file" in refusal(tmp_path / "absent.mat")
    assert "needs DATA" in refusal()
    assert "would overwrite the input" in refusal(path, "--out", tmp_path)
    assert "both be written" in refusal(path, path)
    assert "a file for each of 1 DATA, got 2" in refusal(path, "--truth", path, path)
    assert "no variable 'truth'" in refusal(path, "--truth", path)
    assert "--electrodes says 16" in refusal(path, "--electrodes", 16)
    assert "touches its neighbour" in refusal(path, "--electrode-width", 1)
    assert "cannot be combined" in refusal(path, "--mesh", path, "--radius", 2)
    assert "level 7 removes all" in refusal(path, "--level", 7)


@pytest.mark.parametrize("compressed", [False, True])
def test_variables_inside_a_struct(tmp_path, compressed):
    scipy.io.savemat(tmp_path / "a.mat", {"run": {"note": "x", "inner": CLEAN}}, do_compression=compressed)
    assert_is_clean(read_measurement(tmp_path / "a.mat"))


def test_a_matlab_string_beside_the_data(tmp_path):
    def part(code, data):
        return struct.pack("<II", code, len(data)) + data + bytes(-len(data) % 8)

    opaque = part(6, struct.pack("<II", 17, 0)) + part(1, b"title") + part(1, b"MCOS") + part(1, b"string")
    path = save(tmp_path / "a.mat", CLEAN)
    path.write_bytes(path.read_bytes() + part(14, opaque + part(14, b"")))
    assert_is_clean(read_measurement(path))


@pytest.mark.parametrize(
    ("separator", "mark", "encoding", "title"),
    [
        (",", ".", "utf-8", ""),
        (";", ",", "utf-8-sig", "Spannung in V\n"),
        ("\t", ",", "utf-16", "U1\tU2\n\n"),
        (" ", ".", "cp1252", "# µV\n"),
    ],
)
@pytest.mark.parametrize("values", [VOLTAGES, VOLTAGES.reshape(-1, 1)], ids=["matrix", "column"])
def test_voltages_alone(tmp_path, separator, mark, encoding, title, values):
    like = read_measurement(save(tmp_path / "ref.mat", CLEAN))
    lines = [separator.join(repr(value).replace(".", mark) for value in row) for row in values.tolist()]
    (tmp_path / "a.csv").write_bytes((title + "\r\n".join(lines)).encode(encoding))
    np.save(tmp_path / "a.npy", values)
    for name in ("a.csv", "a.npy"):
        assert_is_clean(read_measurement(tmp_path / name, like=like))


@pytest.mark.parametrize(
    ("text", "cause"),
    [("1;2\n3;x\n", "line 2 holds 'x'"), ("1,234;2,345\n", "thousands"), ("1;2;3\n4;5\n", "line 2 has 2")],
)
def test_ambiguous_tables_are_refused(tmp_path, refusal, text, cause):
    (tmp_path / "a.csv").write_text(text)
    assert cause in refusal(tmp_path / "a.csv")


def test_zeros_are_not_measured_and_a_small_phase_is_dropped(tmp_path):
    dead = VOLTAGES * (np.arange(7) != 3)
    with pytest.warns(UserWarning, match="36 of 252 voltages are exactly 0"):
        assert np.array_equal(
            np.isnan(read_measurement(save(tmp_path / "a.mat", CLEAN | {"Uel": dead})).voltages), dead == 0
        )
    with pytest.warns(UserWarning, match="real part"):
        assert_is_clean(read_measurement(save(tmp_path / "a.mat", CLEAN | {"Uel": VOLTAGES * (1 + 0.05j)})))


@pytest.mark.parametrize("axis", [0, -1])
@pytest.mark.parametrize("one", [VOLTAGES, VOLTAGES.ravel()], ids=["matrices", "flat"])
def test_several_frames(tmp_path, axis, one):
    path = save(tmp_path / "a.npz", CLEAN | {"Uel": np.stack([one / 2, one, 1.5 * one], axis)}, "npz")
    assert_is_clean(read_measurement(path, frame=2))
    assert_is_clean(read_measurement(path, is_reference=True), 1e-12)
    with pytest.raises(ValueError, match="3 frames; choose one with --frame"):
        read_measurement(path)


@pytest.mark.parametrize("layout", ["all", "undriven", "undriven, from the driven pair"])
def test_the_adjacent_protocol_stands_in_for_patterns(tmp_path, layout):
    ring = np.eye(8) - np.roll(np.eye(8), 1, 0)
    whole = ElectrodeModel(TANK)(np.exp(TANK.mesh.p[0]), 0.01, ring).numpy() @ ring
    is_kept = (abs(ring.T) @ abs(ring) == 0) | (layout == "all")
    turns = np.arange(8) * ("pair" in layout)
    np.save(
        tmp_path / "a.npy",
        [np.roll(row, -k)[np.roll(kept, -k)] for row, kept, k in zip(whole, is_kept, turns, strict=True)],
    )
    found = read_measurement(tmp_path / "a.npy", adjacent=True)
    np.testing.assert_allclose(found.voltages, np.where(is_kept, whole, np.nan), atol=1e-12)
    np.testing.assert_array_equal(found.currents, ring)


def write_sections(path, sections):
    lines = [line for name, body in sections.items() for line in (f"${name}", *body, f"$End{name}")]
    path.write_text("\n".join(map(str, lines)) + "\n")
    return path


def assert_is_the_tank(found):
    np.testing.assert_allclose(*(ElectrodeModel(tank)(1.0, 0.1, CURRENTS) for tank in (found, TANK)), atol=1e-10)


@pytest.mark.parametrize("place", ["{} {} 0", "{} 2 {}", "0 {} {}"])
def test_a_gmsh_mesh_with_named_electrodes(tmp_path, place):
    cells = [(1, number, edge) for number, edges in enumerate(TANK.electrodes, 1) for edge in edges.T]
    cells += [(2, 99, corners) for corners in TANK.mesh.t.T] + [(2, 98, corners) for corners in TANK.mesh.t.T[:9]]
    sections = {
        "MeshFormat": ["2.2 0 8"],
        "PhysicalNames": [9, '2 99 "water"', *(f'1 {n} "Electrode_{n}"' for n in range(8, 0, -1))],
        "Nodes": [TANK.mesh.p.shape[1], *(f"{k} {place.format(x, y)}" for k, (x, y) in enumerate(TANK.mesh.p.T, 1))],
        "Elements": [
            len(cells),
            *(
                f"{k} {kind} 2 {tag} {tag} {' '.join(map(str, nodes + 1))}"
                for k, (kind, tag, nodes) in enumerate(cells, 1)
            ),
        ],
    }
    assert_is_the_tank(read_tank(write_sections(tmp_path / "tank.msh", sections)))


@pytest.mark.parametrize("is_saved_whole", [False, True])
def test_gmsh_4_curves_in_two_groups_or_in_none(tmp_path, is_saved_whole):
    curves = [*TANK.electrodes, *TANK.electrodes[:is_saved_whole]]
    blocks = [(f"1 {k} 1", edges.T) for k, edges in enumerate(curves, 1)] + [("2 1 2", TANK.mesh.t.T)]
    total, count, numbers = sum(len(rows) for _, rows in blocks), TANK.mesh.p.shape[1], itertools.count(1)
    elements = [f"{len(blocks)} {total} 1 {total}"]
    for head, rows in blocks:
        elements += [f"{head} {len(rows)}", *(" ".join(map(str, [next(numbers), *row + 1])) for row in rows)]
    entities = [f"{k} 0 0 0 1 1 0 {f'2 50 {k}' if k <= 8 else 0} 0" for k in range(1, len(curves) + 1)]
    places = [f"{x} {y} 0" for x, y in TANK.mesh.p.T]
    sections = {
        "MeshFormat": ["4.1 0 8"],
        "PhysicalNames": [10, '2 99 "water"', '1 50 "wall"', *(f'1 {n} "e{n}"' for n in range(1, 9))],
        "Entities": [f"0 {len(curves)} 1 0", *entities, "1 0 0 0 1 1 0 1 99 0"],
        "Nodes": [f"1 {count} 1 {count}", f"2 1 0 {count}", *range(1, count + 1), *places],
        "Elements": elements,
    }
    with pytest.raises(ValueError, match="SaveAll") if is_saved_whole else contextlib.nullcontext():
        assert_is_the_tank(read_tank(write_sections(tmp_path / "tank.msh", sections)))


def test_no_result_replaces_a_foreign_file_or_another_inputs_result(tmp_path, capsys):
    reference = save(tmp_path / "ref.mat", CLEAN)
    for folder, factor in (("a", 1.0), ("b", 1.01)):
        (tmp_path / folder).mkdir()
        save(tmp_path / folder / "data.mat", CLEAN | {"Uel": factor * VOLTAGES})

    def run(folder, out, *flags):
        data = tmp_path / folder / "data.mat"
        status = main(["eit", str(data), "--reference", str(reference), "--out", str(tmp_path / out), *flags])
        return status, capsys.readouterr().err

    measured = save(tmp_path / "a" / "data.npz", CLEAN, "npz").read_bytes()
    assert "did not write" in run("a", "a", "--force")[1] and (tmp_path / "a" / "data.npz").read_bytes() == measured
    assert run("a", "out")[0] == run("a", "out")[0] == 0
    assert "another input (data.mat)" in run("b", "out")[1] and run("b", "out", "--force")[0] == 0
    assert run("b", "out", "--frame", "1")[0] == 0
    assert [np.load(path)["selection"] for path in sorted(tmp_path.glob("out/*.npz"))] == ["", "--frame 1"]


def test_swapped_files_and_a_poor_fit_are_pointed_out(tmp_path, capsys, public_data):
    folder = public_data("ktc2023")
    main(["eit", str(folder / "ref.mat"), "--reference", str(folder / "data1.mat"), "--out", str(tmp_path)])
    assert "swapped" in capsys.readouterr().err
