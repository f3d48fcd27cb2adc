import sys

import numpy as np
import pytest
import tifffile
import torch

from torchlmk.problems.ct import read_image

pytest.importorskip("torchvision")
Image = pytest.importorskip("PIL.Image")

GREY = np.arange(256, dtype=np.uint8).reshape(16, 16)


@pytest.mark.parametrize(
    ("mode", "suffix"),
    [
        *((mode, "png") for mode in ("L", "LA", "RGB", "RGBA", "P", "I;16")),
        ("I;16", "tif"),
        ("F", "tif"),
        ("CMYK", "jpg"),
    ],
)
def test_every_mode_gives_the_same_densities(tmp_path, mode, suffix):
    picture = Image.fromarray(GREY.astype(np.uint16) * 200) if mode == "I;16" else Image.fromarray(GREY).convert(mode)
    if mode == "P":
        picture = picture.remap_palette(list(range(255, -1, -1)))
    picture.save(path := tmp_path / f"picture.{suffix}")
    np.testing.assert_allclose(read_image(path, 16), GREY / 255, atol=0.02 if suffix == "jpg" else 1e-5)


def test_transparency_and_margins_are_air(tmp_path):
    pixels = np.full((8, 16, 4), 255, dtype=np.uint8)
    pixels[:, 8:, 3] = 0
    Image.fromarray(pixels).save(tmp_path / "wide.png")
    expected = torch.zeros(8, 8)
    expected[2:6, :4] = 1
    torch.testing.assert_close(read_image(tmp_path / "wide.png", 8), expected, atol=0.13, rtol=0)


def test_unusable_files_are_refused(tmp_path):
    Image.fromarray(GREY).save(tmp_path / "whole.png")
    (tmp_path / "cut.png").write_bytes((tmp_path / "whole.png").read_bytes()[:50])
    (tmp_path / "text.png").write_text("not a picture")
    Image.fromarray(0 * GREY).save(tmp_path / "black.png")
    for name, message in (("cut", "truncated"), ("text", "unknown format"), ("black", "all black")):
        with pytest.raises(ValueError, match=message):
            read_image(tmp_path / f"{name}.png")


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "torchvision.transforms.v2", None)
    with pytest.raises(ImportError, match=r"torchlmk\[vision\]"):
        read_image("any.png")


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (GREY / 7, {}),
        (GREY.astype(np.int16) * 8 - 1000, {}),
        (np.where(GREY, GREY * 8.0 - 1000, -3024).astype(np.float32), {}),
        (65535 - GREY.astype(np.uint16) * 257, {"photometric": "miniswhite"}),
        (np.repeat(GREY[..., None].astype(np.uint16) * 3, 3, 2), {"photometric": "rgb"}),
        (GREY[::-1, ::-1], {"extratags": [(274, "H", 1, 3)]}),
    ],
    ids=["float64", "Hounsfield", "Hounsfield with filled corners", "white is zero", "16-bit colour", "turned"],
)
def test_kinds_of_tiff_give_the_same_densities(tmp_path, values, options):
    tifffile.imwrite(tmp_path / "picture.tif", values, **options)
    np.testing.assert_allclose(read_image(tmp_path / "picture.tif", 16), GREY / 255, atol=1e-5)


def test_a_compressed_tiff(tmp_path):
    Image.fromarray(GREY).save(tmp_path / "picture.tif", compression="tiff_lzw")
    np.testing.assert_allclose(read_image(tmp_path / "picture.tif", 16), GREY / 255, atol=1e-5)


def test_stacks_negative_air_and_huge_pictures_are_refused(tmp_path):
    tifffile.imwrite(tmp_path / "stack.tif", np.stack([GREY] * 5))
    tifffile.imwrite(tmp_path / "signed.tif", GREY - 100.0)
    tifffile.imwrite(tmp_path / "huge.tif", shape=(9000, 9000), dtype="uint8")
    Image.new("1", (9000, 9000)).save(tmp_path / "huge.png")
    for name, message in (
        ("stack.tif", "stack of 5"),
        ("signed.tif", "air must be 0"),
        ("huge.tif", "at most"),
        ("huge.png", "more than"),
    ):
        with pytest.raises(ValueError, match=message):
            read_image(tmp_path / name)
