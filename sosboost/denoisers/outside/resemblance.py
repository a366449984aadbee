"""Notice when an outside denoiser has returned something other than the picture."""

import math

import numpy as np

from sosboost.denoisers.names import DenoiserSpec

_BLOCK = 8
_MOST_BLOCKS_A_SIDE = 64


def doubt_about_result(
    denoiser: str, noisy: np.ndarray, result: np.ndarray, sigma: float
) -> str | None:
    """A warning if `result` (H, W, C) has lost the coarse content of `noisy`.

    Denoising of any strength leaves the means of blocks nearly alone, so it is these that count.
    """
    side = min(_BLOCK, *noisy.shape[:2])
    before, after = _blocks(noisy, side), _blocks(result, side)
    known = (np.isfinite(before) & np.isfinite(after)).all(axis=(1, 2))
    if not known.any():
        return None
    before, removed = before[known], before[known] - after[known]
    with np.errstate(over="ignore", invalid="ignore"):
        lost = np.mean(removed.mean(axis=2) ** 2)
        content = before.mean(axis=2).var(axis=0).mean()
        # Even the right answer takes some noise from the means, and more if it is correlated.
        allowed = content / 2 + (removed.var(axis=2).mean() * 9 + sigma**2 * 9) / side**2
    if not lost > allowed:
        return None
    advice = "check its settings, such as -p scale"
    if DenoiserSpec.parse(denoiser).prefix == "onnx":
        advice = "a model that returns the noise needs -p residual=true, and others the right scale"
    return f"the denoiser's result does not resemble its input; {advice}"


def _blocks(image: np.ndarray, side: int) -> np.ndarray:
    """(blocks, channels, pixels), from an even grid."""
    down, across = (side * math.ceil(n / side / _MOST_BLOCKS_A_SIDE) for n in image.shape[:2])
    windows = np.lib.stride_tricks.sliding_window_view(image, (side, side), axis=(0, 1))
    return windows[::down, ::across].astype(np.float64).reshape(-1, image.shape[2], side**2)
