"""A scan is read as its format defines it, or refused with the cause."""

import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image
from scans import PARALLEL, SINOGRAM

from torchlmk.cli import main
from torchlmk.problems import ct
from torchlmk.problems.files import Archive

ANGLES, (VIEWS, CELLS) = PARALLEL.angles, SINOGRAM.shape
NAMES = [f"V{k}" for k in range(1, CELLS + 1)]
STACK = np.stack([(1 + k / 4) * SINOGRAM for k in range(20)]).astype(np.float32)


def assert_reads(expected, path, **options):
    np.testing.assert_allclose(ct.read_scan(path, **options).sinogram, expected, atol=1e-6)


def table(folder, rows, separator=","):
    (folder / "a.csv").write_text("".join(separator.join(map(str, row)) + "\n" for row in rows))
    return folder / "a.csv"


def beside(labels):
    return [[label, *row] for label, row in zip(labels, SINOGRAM, strict=True)]


@pytest.mark.parametrize(
    ("rows", "flag"),
    [
        ([["", *range(CELLS)], *beside(range(VIEWS))], None),
        ([["", *NAMES], *beside(ANGLES)], None),
        ([NAMES, *beside(f'"{k}"' for k in range(1, VIEWS + 1))], None),
        ([[*row, ""] for row in SINOGRAM], None),
        ([range(CELLS), *SINOGRAM], "row"),
        (beside(ANGLES + np.sin(ANGLES)), "column"),
        ([["angle", *NAMES], *beside(np.arange(VIEWS) * 111.25 % 180)], "column"),
        ([["theta", *range(CELLS)], *beside(ANGLES)], "column"),
        ([[0, *np.linspace(-1, 1, CELLS)], *beside(ANGLES)], "both"),
    ],
)
def test_labels_never_become_data(tmp_path, rows, flag):
    path = table(tmp_path, rows)
    if flag:
        with pytest.raises(ValueError, match=f"--labels {flag} or --labels none"):
            ct.read_scan(path, span=180)
    assert_reads(SINOGRAM, path, span=180, labels=flag)


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("text", ["", "#N/A", "#DIV/0!"])
@pytest.mark.parametrize("gap", [np.s_[4:7], np.s_[:, 0], np.s_[:, -2:], np.s_[9, 0], np.s_[0, 0]])
def test_gaps_keep_their_places(tmp_path, separator, text, gap):
    rows, expected = SINOGRAM.astype(object), SINOGRAM.copy()
    rows[gap], expected[gap] = text, np.nan
    assert_reads(expected, table(tmp_path, [["# a comment"], *rows], separator), span=180)


def test_only_the_angles_tell_an_empty_last_view_from_a_margin(tmp_path):
    path = table(tmp_path, [*SINOGRAM, [""] * CELLS])
    with pytest.raises(ValueError, match=r"line 31 is empty.*--angles"):
        ct.read_scan(path, span=180)
    assert_reads(SINOGRAM, path, angles=ANGLES)
    assert_reads([*SINOGRAM, np.full(CELLS, np.nan)], path, angles=[*ANGLES, 180])


def test_a_series_of_whole_numbers_is_no_column_of_decimals(tmp_path):
    path = table(tmp_path, [["", "theta"], [0, 0], [1, 6], [2, 12]])
    assert Archive(path).load("values").tolist() == [
        [0],
        [6],
        [12],
    ]


def test_a_table_has_the_limit_of_other_files(tmp_path):
    with pytest.raises(ValueError, match="at most 1439"):
        Archive(table(tmp_path, SINOGRAM), SINOGRAM.size - 1).load("values")


def test_a_workbook_is_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as file:
        file.writestr("[Content_Types].xml", "<Types/>")
    with pytest.raises(ValueError, match="save the sheet as CSV"):
        ct.read_scan(tmp_path / "a.xlsx", span=180)


def test_angles_that_look_like_radians_need_their_unit(tmp_path):
    np.savez(path := tmp_path / "a.npz", sinogram=SINOGRAM, theta=np.radians(ANGLES))
    for given in {}, {"angles": np.radians(ANGLES)}, {"span": np.pi}:
        with pytest.raises(ValueError, match="--angle-unit radians"):
            ct.read_scan(path, **given)
        np.testing.assert_allclose(ct.read_scan(path, angle_unit="radians", **given).geometry.angles, ANGLES)


def write_hdf5(path, values):
    with h5py.File(path, "w") as file:
        file.create_dataset("sinogram", data=values, chunks=(1, 4, 4))


def write_pages(path, values):
    first, *others = map(Image.fromarray, values)
    first.save(path, save_all=True, append_images=others, compression="tiff_lzw")


WRITERS = {
    "a.npy": np.save,
    "a.npz": np.savez_compressed,
    "fortran.npz": lambda path, values: np.savez(path, np.asfortranarray(values)),
    "a.h5": write_hdf5,
    "a.mat": lambda path, values: scipy.io.savemat(path, {"sinogram": values}),
    "imagej.tif": lambda path, values: tifffile.imwrite(path, values, imagej=True, truncate=True, byteorder=">"),
    "zipped.tif": lambda path, values: tifffile.imwrite(path, values, compression="zlib"),
    "lzw.tif": write_pages,
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_slice_is_read_from_a_stack_beyond_the_limit(tmp_path, monkeypatch, name, axis):
    monkeypatch.setattr("torchlmk.problems.ct.files._MOST_ENTRIES", STACK.size // 3)
    WRITERS[name](path := tmp_path / name, np.ascontiguousarray(np.moveaxis(STACK, 0, axis)))
    assert_reads(STACK[13], path, span=180, slice=13, slice_axis=axis)
    if axis == 0:
        assert_reads(STACK[13], path, span=180, slice=13)
    elif axis == 1:
        with pytest.raises(ValueError, match=r"--slice-axis 0 .*--slice-axis 1 .*TomoPy"):
            ct.read_scan(path, span=180, slice=13)


def test_the_number_of_angles_tells_the_order(tmp_path):
    np.save(tmp_path / "a.npy", STACK.swapaxes(0, 1))
    assert_reads(STACK[2], tmp_path / "a.npy", angles=ANGLES, slice=2)


def test_colours_are_never_blended(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", STACK[:3], photometric="rgb", planarconfig="separate")
    assert_reads(STACK[2], path, span=180, slice=2)
    tifffile.imwrite(path, np.moveaxis(STACK[:3], 0, -1), photometric="rgb")
    with pytest.raises(ValueError, match="in colour"):
        ct.read_scan(path, span=180)
    tifffile.imwrite(path, np.stack([STACK[0]] * 3, -1), photometric="rgb")
    assert_reads(STACK[0], path, span=180)


@pytest.mark.parametrize(
    ("values", "options", "cause"),
    [(SINOGRAM, {"slice": 1}, "only the slice 0"), (STACK, {"slice": 20}, "0 to 19"), (SINOGRAM.T, {}, "were cells")],
)
def test_what_a_file_lacks_is_refused(tmp_path, values, options, cause):
    np.save(tmp_path / "a.npy", values)
    with pytest.raises(ValueError, match=cause):
        ct.read_scan(tmp_path / "a.npy", span=180, **options)


def test_a_named_struct_has_its_own_geometry_and_its_whole_detector(tmp_path):
    def struct(cells, width):
        distances = {"distanceSourceOrigin": 400.0, "distanceSourceDetector": 550.0, "pixelSizePost": width}
        return {"sinogram": np.resize(SINOGRAM.T, (cells, VIEWS)).T, "parameters": distances | {"angles": ANGLES}}

    scipy.io.savemat(path := tmp_path / "a.mat", {"fine": struct(1120, 0.1), "coarse": struct(560, 0.2)})
    with pytest.raises(ValueError, match="--variable"):
        ct.read_scan(path)
    scans = [ct.read_scan(path, variable=name) for name in ("fine", "coarse.sinogram")]
    assert [(scan.side, scan.geometry.cell_width) for scan in scans] == [(1120, 0.1), (512, 0.2)]


@pytest.fixture
def exchange(tmp_path):
    """An open file, whose row 1 is the sinogram."""
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["exchange/data"] = 100 + 900 * np.exp(-np.stack([2 * SINOGRAM, SINOGRAM, 3 * SINOGRAM], 1))
        file["exchange/data_white"], file["exchange/data_dark"] = np.full((5, 3, CELLS), 1e3), np.full((3, CELLS), 1e2)
        file["exchange/theta"] = ANGLES
        yield file


def closed(file):
    path = file.filename
    file.close()
    return path


def test_links_are_followed(exchange, tmp_path):
    with h5py.File(tmp_path / "darks.h5", "w") as other:
        other["frames"] = exchange.pop("exchange/data_dark")[()]
    exchange["exchange/data_dark"] = h5py.ExternalLink("darks.h5", "frames")
    exchange.move("exchange", "entry")
    exchange["exchange"], exchange["entry/loop"] = h5py.SoftLink("/entry"), h5py.SoftLink("/entry")
    assert_reads(SINOGRAM, path := closed(exchange))
    (tmp_path / "darks.h5").unlink()
    with pytest.raises(ValueError, match=r"link to 'darks\.h5', which is missing"):
        ct.read_scan(path)


@pytest.mark.parametrize("order", [(1, 0, 2), (2, 1, 0)])
def test_the_axes_name_the_order_and_the_angles(exchange, order):
    exchange.move("exchange/theta", "exchange/angle_set")
    for name in "data", "data_white":
        exchange[f"exchange/{name}"] = exchange.pop(f"exchange/{name}")[()].transpose(order)
        exchange[f"exchange/{name}"].attrs["axes"] = np.bytes_(":".join(("angle_set", "y", "x")[k] for k in order))
    assert_reads(SINOGRAM, path := closed(exchange))
    np.testing.assert_array_equal(ct.read_scan(path).geometry.angles, ANGLES)


def test_numbered_groups_keep_to_themselves(exchange):
    exchange.move("exchange", "exchange_1")
    exchange["exchange_2/data"] = SINOGRAM[:, None]
    with pytest.raises(ValueError, match="choose one with --variable"):
        ct.read_scan(path := closed(exchange))
    for name, angles in ("exchange_1", ANGLES), ("/exchange_2/data", np.linspace(0, 180, VIEWS)):
        assert_reads(SINOGRAM, path, variable=name)
        np.testing.assert_allclose(ct.read_scan(path, variable=name).geometry.angles, angles)


def test_an_unknown_unit_is_refused(exchange):
    exchange["exchange/theta"].attrs["units"] = "mrad"
    with pytest.raises(ValueError, match="neither degrees nor radians"):
        ct.read_scan(closed(exchange))


def test_a_missing_filter_is_named(exchange):
    shape = exchange.pop("exchange/data").shape
    data = exchange.create_dataset("exchange/data", shape, "f4", compression=40000, allow_unknown_filter=True)
    data.id.write_direct_chunk((0, 0, 0), bytes(8))
    with pytest.raises(ValueError, match="filter 40000, which is not installed"):
        ct.read_scan(closed(exchange))


def test_a_dead_cell_and_a_closed_shutter_are_not_measured_and_default_angles_are_named(tmp_path, capsys):
    light, flat = 1e4 * np.exp(-SINOGRAM), np.full(CELLS, 1e4)
    light[7], light[:, 20], flat[20] = 3.0, 2.0, 1.0
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        for name, values in {"data": light, "data_white": flat[None], "data_dark": 0 * flat[None]}.items():
            file[f"exchange/{name}"] = values[:, None] + 100
    assert_reads(np.where((np.arange(VIEWS) == 7)[:, None] | (np.arange(CELLS) == 20), np.nan, SINOGRAM), path)
    assert main(["ct", str(path), "--max-seconds", "1e-9", "--out", str(tmp_path / "out")]) == 0
    assert "from 0° to 180°" in capsys.readouterr().out
