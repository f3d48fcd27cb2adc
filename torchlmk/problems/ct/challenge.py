"""The truth and the score of the Helsinki Tomography Challenge 2022."""

import math

import numpy as np
from numpy.typing import ArrayLike

from torchlmk.problems.files import Archive, FilePath


def read_truth(path: FilePath) -> np.ndarray:
    """Read a square image of 1 for material and 0 for air, from `reconFullFbpSeg` or from the file's only array."""
    archive = Archive(path)
    truth = archive.load(archive.main(["reconFullFbpSeg", "truth", "segmentation"], "truth"))
    if truth.ndim != 2 or truth.shape[0] != truth.shape[1] or not np.isin(truth, (0, 1)).all():
        raise ValueError(
            f"{path}: the truth must be a square image of 0 and 1, got shape {truth.shape}, up to {truth.max():g}"
        )
    return truth.astype(np.uint8)


def score(truth: ArrayLike, segmentation: ArrayLike) -> float:
    """Matthews' correlation coefficient of two images of 0 and 1. It is at most 1, and 0 if either is uniform."""
    truth, segmentation = np.asarray(truth, bool), np.asarray(segmentation, bool)
    if truth.shape != segmentation.shape:
        raise ValueError(f"the truth has shape {truth.shape}, and the image {segmentation.shape}")
    first, second = truth.mean(), segmentation.mean()
    spread = math.sqrt(first * (1 - first) * second * (1 - second))
    return float((truth & segmentation).mean() - first * second) / spread if spread else 0.0
