"""Scans as beamlines take and store them: NXtomo, compressed TIFFs, wide detectors and an axis near the edge."""

import subprocess
import sys

import h5py
import numpy as np
import pytest
import tifffile
import torch

from torchlmk.problems import ct
from torchlmk.problems.ct.files import ScanFile
from torchlmk.problems.ct.fourier import FourierProjector
from torchlmk.problems.files import Archive, hdf5

ANGLES = 6.0 * np.arange(30)
ABSORBANCES = (1 - np.linspace(-1, 1, 20) ** 2) * np.random.default_rng(0).uniform(1, 2, (30, 9, 1))


def write_nxtomo(path, flat_key=1):
    """Flat fields before and after the views, and a spoiled frame among them."""
    fields = np.ones((2, 9, 20))
    frames = np.r_[100 * fields, 9e3 * fields, 100 + 9900 * np.exp(-ABSORBANCES), 11e3 * fields]
    keys, angles = np.r_[2, 2, [flat_key] * 2, [0] * 30, [flat_key] * 2], np.r_[[0] * 4, ANGLES, 0, 0]
    with h5py.File(path, "w") as file:
        detector = file.create_group("entry0000/instrument/detector")
        detector.create_dataset("data", data=np.insert(frames, 9, 0, 0), chunks=(1, 9, 20))
        detector["image_key"] = np.insert(keys, 9, 3)
        file["entry0000/sample/rotation_angle"] = np.radians(np.insert(angles, 9, 0))
        file["entry0000/sample/rotation_angle"].attrs["units"] = "rad"
        for name in "data", "image_key":
            file[f"entry0000/data/{name}"] = h5py.SoftLink(detector[name].name)
    return path


@pytest.mark.parametrize("options", [{}, {"variable": "entry0000"}, {"span": 180, "slice_axis": 1}])
def test_nxtomo_is_read_by_its_image_key(options, tmp_path):
    scan = ct.read_scan(write_nxtomo(tmp_path / "scan.nx"), **options)
    assert np.allclose(scan.sinogram, ABSORBANCES[:, 4]) and np.allclose(scan.geometry.angles, ANGLES)


@pytest.mark.parametrize(("key", "text"), [(3, "no flat fields.*image_key is 1"), (7, "image_key must mark")])
def test_nxtomo_without_flat_fields_is_refused(key, text, tmp_path):
    with pytest.raises(ValueError, match=text):
        ct.read_scan(write_nxtomo(tmp_path / "scan.nx", key))


def test_the_slices_of_a_volume_are_read_in_blocks(monkeypatch, tmp_path):
    file, reads, read = ScanFile(write_nxtomo(tmp_path / "scan.nx")), [], hdf5._read
    monkeypatch.setattr(hdf5, "_read", lambda *arguments: reads.append(None) or read(*arguments))
    assert all(np.allclose(file.sinogram(k), ABSORBANCES[:, k]) for k in [*range(9), 3]) and len(reads) == 2


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("dtype", ["f4", "i2", "u2"])
def test_a_compressed_tiff_has_the_values_of_a_plain_one(dtype, order, tmp_path):
    values = np.arange(480).reshape(24, 20).astype(dtype)
    tifffile.imwrite(tmp_path / "a.tif", values, byteorder=order, compression="lzw", extratags=[(274, "H", 1, 4, True)])
    assert np.array_equal(Archive(tmp_path / "a.tif", is_picture=False).load("values"), values[::-1])


def test_a_wide_image_has_the_projection_of_its_gaussian():
    size = 3400
    bell = torch.exp(-(((torch.arange(size) - (size - 1) / 2) / 200) ** 2))
    projector = FourierProjector(size, np.array([0.3]), size)
    assert torch.allclose(projector(bell * bell[:, None])[0] * size / (200 * np.pi**0.5), bell, atol=1e-3)


def test_finufft_is_imported_only_when_it_is_used():
    code = "import sys, torchlmk.problems.ct; sys.exit('finufft' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(("axis", "radius", "side"), [(5.3, 22, 54), (26.0, 20, 54), (14.0, 12, 32)])
def test_a_full_turn_gives_the_whole_object(axis, radius, side):
    rays = 0.04 * np.sqrt((radius**2 - (np.arange(32) - axis) ** 2).clip(0)) + 0.005 * torch.randn(60, 32).numpy()
    image = ct.reconstruct(ct.Scan(rays, ct.Geometry(6.0 * np.arange(60), 32, axis=axis)), "smooth").attenuation
    distances = np.hypot(*np.indices(image.shape) - (side - 1) / 2)
    assert len(image) == side and image[distances < radius - 3].mean() == pytest.approx(0.02, rel=0.1)
    assert image[distances > radius + 2].mean() < 0.002
