"""Measured X-ray scans: geometry, files and the command."""

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import torch
from scans import FAN, PARALLEL, SINOGRAM, chords, disc, washer

from torchlmk.cli import main
from torchlmk.problems import ct
from torchlmk.problems.ct.fourier import FourierProjector


@pytest.mark.parametrize("geometry", [PARALLEL, FAN])
def test_rays_have_the_chords_of_a_disc_and_an_exact_adjoint(geometry):
    projector, expected = ct.RayProjector(geometry, 160, 0.25), chords(geometry, 4, -7, 9)
    found = projector(torch.from_numpy(disc(160, 4, -7, 9, 0.25)))
    assert np.linalg.norm(found.numpy() - expected) < 0.025 * np.linalg.norm(expected)
    small = ct.RayProjector(geometry, 6, 8.0)
    assert torch.autograd.gradcheck(small, torch.rand(6, 6, dtype=torch.float64, requires_grad=True), fast_mode=True)


def test_fourier_projections_are_those_of_a_gaussian_and_have_an_exact_adjoint():
    ticks, angles = torch.arange(40.0, dtype=torch.float64) - 19.5, np.radians([0.0, 33.0, 90.0, 251.0])
    projector = FourierProjector(40, angles, 45, 24.3)
    image = torch.exp(-((ticks - 5) ** 2 + (ticks[:, None] - 3) ** 2) / 8)
    offsets = np.arange(45) - 24.3 - (5 * np.cos(angles) - 3 * np.sin(angles))[:, None]
    np.testing.assert_allclose(40 * projector(image), np.sqrt(8 * np.pi) * np.exp(-(offsets**2) / 8), atol=5e-3)
    image, weights = torch.randn_like(image).requires_grad_(), torch.randn(4, 45, dtype=torch.float64)
    (product := (projector(image) * weights).sum()).backward()
    assert product.item() == pytest.approx((image * image.grad).sum().item(), rel=1e-9)


def test_a_wide_scan_keeps_a_small_hole_and_gains_no_hardening_or_rim():
    geometry = ct.Geometry(np.arange(0, 180, 3.0), 416, 1.0, 211.4)
    shapes = {(8, -4, 170): 0.006, (60, 40, 40): 0.004, (-70, -20, 25): -0.003, (0, -90, 3): -0.006}
    sinogram = 0.64 + sum(value * chords(geometry, *shape) for shape, value in shapes.items())
    sinogram += 0.003 * np.random.default_rng(0).standard_normal(sinogram.shape)
    result = ct.reconstruct(ct.Scan(sinogram, ct.Geometry(geometry.angles, 416)))
    truth = sum(value * disc(416, *shape) for shape, value in shapes.items())
    assert result.binning == 1 and result.hardening < 0.01 and result.air == pytest.approx(0.64, abs=0.002)
    assert np.linalg.norm(result.attenuation - truth) < 0.03 * np.linalg.norm(truth)
    assert result.attenuation[disc(416, 0, -90, 3) == 1].mean() < 0.3 * 0.006


@pytest.mark.parametrize("filler", [np.nan, 0.0])
def test_the_axis_is_found_without_a_lost_view(filler):
    sinogram = np.where(np.arange(30)[:, None] == 7, filler, SINOGRAM)
    scan = ct.Scan(sinogram, ct.Geometry(PARALLEL.angles, 48))
    assert scan.with_axis().geometry.axis == pytest.approx(25.2, abs=0.1)


@pytest.mark.parametrize("air", [np.linspace(-0.02, 0.02, 48), np.linspace(0, 0.04, 30)[:, None]])
def test_the_axis_is_found_under_a_beam_that_slopes_or_fades(air):
    scan = ct.Scan(SINOGRAM / 2 + air, ct.Geometry(PARALLEL.angles, 48, 1.0))
    assert scan.with_axis().geometry.axis == pytest.approx(25.2, abs=0.05)


def test_the_axis_is_found_and_the_image_is_upright():
    result = ct.reconstruct(ct.Scan(SINOGRAM, ct.Geometry(PARALLEL.angles, 48)), "none")
    truth = 0.05 * (disc(48, 1, -2, 17) - disc(48, 6, 3, 5))
    assert result.geometry.axis == pytest.approx(25.2, abs=0.1)
    assert np.linalg.norm(result.attenuation - truth) < 0.3 * np.linalg.norm(truth)


def test_a_short_arc_of_a_fan_is_segmented_from_the_challenges_struct(tmp_path, capsys):
    geometry = ct.Geometry(np.arange(200, 290, 3.0), 140, 0.4, 69.5, 120.0, 168.0)
    names = {"distanceSourceOrigin": 120.0, "distanceSourceDetector": 168.0, "pixelSizePost": 0.4}
    struct = {"type": "2d", "sinogram": washer(geometry), "parameters": names | {"angles": geometry.angles}}
    scipy.io.savemat(tmp_path / "a.mat", {"CtDataLimited": struct})
    truth = disc(512, 1, -2, 17, geometry.pixel) - disc(512, 6, 3, 5, geometry.pixel) > 0.5
    np.save(tmp_path / "truth.npy", truth)
    flags = ["--truth", str(tmp_path / "truth.npy"), "--bin", "4", "--out", str(tmp_path / "out")]
    assert main(["ct", str(tmp_path / "a.mat"), *flags]) == 0
    with np.load(tmp_path / "out" / "a.npz") as saved:
        score = ct.score(truth, saved["segmentation"])
        assert score > 0.97 and saved["attenuation"].shape == (512, 512) and saved["source"] == "a.mat"
        assert saved["hardening"] == pytest.approx(0.3, abs=0.05)
    assert f"score {score:.3f}" in capsys.readouterr().out and (tmp_path / "out" / "a.png").exists()


def test_every_format_gives_the_sinogram(tmp_path):
    np.save(tmp_path / "a.npy", SINOGRAM)
    np.savez(tmp_path / "a.npz", sinogram=SINOGRAM.T, angles=PARALLEL.angles)
    np.savetxt(tmp_path / "a.csv", SINOGRAM, delimiter=";", header="cells", comments="")
    tifffile.imwrite(tmp_path / "a.tif", SINOGRAM)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["exchange/data"] = 100 + 900 * np.exp(-np.stack([0 * SINOGRAM, SINOGRAM, 0 * SINOGRAM], 1))
        file["exchange/data_white"], file["exchange/data_dark"] = np.full((2, 3, 48), 1000), np.full((4, 3, 48), 100)
        file.create_dataset("exchange/theta", data=np.radians(PARALLEL.angles)).attrs["units"] = "rad"
    for suffix in ("npy", "npz", "csv", "tif", "h5"):
        scan = ct.read_scan(tmp_path / f"a.{suffix}", span=None if suffix in ("npz", "h5") else 180)
        np.testing.assert_allclose(scan.sinogram, SINOGRAM, atol=1e-12)
        np.testing.assert_allclose(scan.geometry.angles, PARALLEL.angles)


@pytest.mark.parametrize(
    ("values", "flags", "cause"),
    [
        (SINOGRAM, "", "holds no angles"),
        (np.exp(-SINOGRAM), "--span 180", "like counts"),
        (np.stack([SINOGRAM] * 3), "--span 180", "stack of 3"),
        (SINOGRAM, "--span 40", "give it with --axis"),
        (SINOGRAM, "--span 180 --axis 99", "must lie on the detector"),
        (SINOGRAM, "--span 180 --arc 200 20", "fewer than 2 views"),
        (SINOGRAM, "--span 180 --source-distance 5", "a fan beam needs"),
        (SINOGRAM, "--span 180 --size 64", "belongs to a simulation"),
    ],
)
def test_bad_scans_and_flags_end_in_one_line(tmp_path, capsys, values, flags, cause):
    np.save(tmp_path / "a.npy", values)
    assert main(["ct", str(tmp_path / "a.npy"), *flags.split(), "--out", str(tmp_path / "out")]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and not list(tmp_path.glob("out/*"))


def test_no_command_overwrites_a_foreign_file(tmp_path, capsys):
    (tmp_path / "summary.json").write_text('{"mine": 1}')
    assert main(["ct", "--out", str(tmp_path)]) == main(["doping", "--out", str(tmp_path)]) == 1
    assert (
        capsys.readouterr().err.count("did not write") == 2 and (tmp_path / "summary.json").read_text() == '{"mine": 1}'
    )


def test_the_score_is_the_correlation_of_the_labels():
    first, second = np.random.default_rng(0).random((2, 20, 20)) < [[[0.3]], [[0.6]]]
    assert ct.score(first, first | second) == pytest.approx(np.corrcoef(first.ravel(), (first | second).ravel())[0, 1])


def test_a_measured_disc(public_data):
    folder = public_data("htc2022")
    result = ct.reconstruct(ct.read_scan(folder / "htc2022_td_full.mat").arc(70, 60), "phases", binning=6)
    assert (
        result.is_disc
        and ct.score(ct.read_truth(folder / "htc2022_td_full_recon_fbp_seg.mat"), result.segmentation) > 0.96
    )


def test_the_axis_of_the_tooth(public_data):
    assert ct.read_scan(public_data("tomopy") / "tooth.h5").with_axis().geometry.axis == pytest.approx(295.9, abs=1)
