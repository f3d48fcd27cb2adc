"""From a detector's counts to absorbances, by its flat and dark fields."""

import numpy as np

#: A cell or a view is not measured if it gets less than the first share of the light at this quantile of them all.
_DARK, _BRIGHT = 0.02, 0.9


def absorbances(counts: np.ndarray, flats: np.ndarray, darks: np.ndarray | None) -> np.ndarray:
    """Each has a row for each frame."""
    with np.errstate(divide="ignore", invalid="ignore"):
        flat, dark = _mean(flats), 0.0 if darks is None else _mean(darks)
        shares = np.where(_is_lit(flat - dark), (counts - dark) / (flat - dark), np.nan)
        brightest = np.quantile(np.nan_to_num(shares), _BRIGHT, axis=1)
        return np.where(_is_lit(brightest)[:, None], -np.log(shares), np.nan)


def _is_lit(signals: np.ndarray) -> np.ndarray:
    """A dead cell and a closed shutter read the dark field's noise, which lies above its mean half of the time."""
    signals = np.nan_to_num(signals)
    return signals > max(_DARK * np.quantile(signals, _BRIGHT), 0.0)


def _mean(frames: np.ndarray) -> np.ndarray:
    return np.nansum(frames, 0) / np.isfinite(frames).sum(0)
