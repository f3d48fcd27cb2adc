import json

import numpy as np
import pytest

from torchlmk import Status
from torchlmk.cli import main
from torchlmk.problems.ct import make_experiment


def test_reconstruction_has_no_cupping():
    scan = make_experiment(64, views=90, blocks=9)
    result = scan.solve(progress=False)
    classical = scan.scanner.filtered_backprojection(scan.counts)
    assert result.status is Status.CONVERGED
    assert result.x.min() >= 0
    assert scan.cupping(classical) > 0.04
    assert abs(scan.cupping(result.x)) < 0.005
    assert abs(scan.cupping(scan.scanner.filtered_backprojection(scan.counts, corrected=True))) < 0.005
    assert scan.error(result.x) < scan.error(classical) / 5


def test_command_writes_images_that_match_its_summary(tmp_path):
    assert main(["ct", "--size", "32", "--views", "45", "--out", str(tmp_path)]) == 0
    methods = json.loads((tmp_path / "summary.json").read_text())["methods"]
    assert methods["lmk"]["status"] == "converged"
    assert (tmp_path / "comparison.png").stat().st_size > 10_000
    with np.load(tmp_path / "images.npz") as images:
        for name in ("lmk", "fbp", "fbp_corrected"):
            error = np.linalg.norm(images[name] - images["truth"]) / np.linalg.norm(images["truth"])
            assert methods[name]["final_error"] == pytest.approx(error, rel=1e-4)


def test_command_scans_a_picture_whose_centre_is_air(tmp_path):
    pytest.importorskip("torchvision")
    from PIL import Image

    pixels = np.zeros((30, 48, 3), dtype=np.uint8)
    pixels[5:20, 3:12] = (200, 100, 50)
    Image.fromarray(pixels).save(tmp_path / "box.png")
    assert (
        main(["ct", "--image", str(tmp_path / "box.png"), "--size", "24", "--views", "40", "--out", str(tmp_path)]) == 0
    )
    found = json.loads((tmp_path / "summary.json").read_text())["methods"]["lmk"]
    assert found["final_error"] < 0.1
    assert found["cupping"] is None


@pytest.mark.parametrize(
    ("flags", "cause"), [("--image absent.png", "absent.png|torchvision"), ("--views 4 --blocks 5", "5 blocks")]
)
def test_bad_input_ends_in_one_line(flags, cause, tmp_path, capsys):
    assert main(["ct", *flags.split(), "--out", str(tmp_path)]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert any(word in line for word in cause.split("|"))
