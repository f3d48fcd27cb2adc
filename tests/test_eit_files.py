import io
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
