"""Compare a sigma that the user gave with what the picture shows."""

import numpy as np
from numpy.typing import NDArray

from sosboost.noise.estimate.blind import estimate
from sosboost.noise.estimate.windows import CORE, sample_windows
from sosboost.notes import Kind, Note

# A given sigma draws a warning beyond these factors. At 40% of the noise, BM3D removes next to
# nothing, while camera noise often wants twice its own deviation.
_TOO_LOW, _TOO_HIGH = 2.5, 4.0


def doubt_about(sigma: float, stack: NDArray) -> Note | None:
    """A warning, if `sigma` is far from what the image shows."""
    windows = sample_windows(stack, 32, on_jpeg_grid=False)
    if windows is None:
        return None
    # Most given sigmas pass this glance, which saves the full estimate. It looks at neighbours
    # and at pixels four apart, as a camera's noise is weak between neighbours, and at the rougher
    # windows, as others may lie on a clean page.
    core = windows.pixels[..., CORE, CORE]
    fine, coarse = (
        np.quantile(np.median(np.abs(np.diff(np.diff(part), axis=-2)), axis=(1, 2, 3)), share)
        / 1.349
        for part, share in ((core, 0.5), (core[..., ::4, ::4], 0.75))
    )
    if sigma / 2 < fine and coarse < _TOO_LOW * sigma:
        return None
    found = estimate(stack).sigma
    # A clean picture may be smoothed on purpose, but noise cannot be stronger than all it holds.
    is_impossible = sigma > core.std() > 0
    if (found == 0 and not is_impossible) or sigma / _TOO_HIGH < found < _TOO_LOW * sigma:
        return None
    return Note(Kind.SIGMA_TOO_LOW if found > sigma else Kind.SIGMA_TOO_HIGH, (sigma, found))
