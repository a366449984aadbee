"""Sharing the disagreement (the paper's Algorithm 1)."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, cast

import numpy as np

from sosboost.denoisers.contract import Denoiser, Planes

if TYPE_CHECKING:
    from sosboost.denoisers.ksvd import KSVD


def share_disagreement(
    denoiser: Denoiser, noisy: Planes, sigma: float, later_sigma: float
) -> Iterator[Planes]:
    """Code R_i y - q_i, average the coded patches p_i into x, and set q_i = p_i - R_i x.

    The next input is then R_i (y + x) - p_i, so only x and the sparse codes of p are kept. The
    first estimate is the plain K-SVD pass; the later ones have no share of y.
    """
    from sosboost.denoisers.ksvd.coded import code_plane

    ksvd = cast("KSVD", denoiser)
    channels, height, width = noisy.shape
    y = ksvd.padded(noisy)
    x = np.empty_like(y)
    coded = [code_plane(ksvd, c, y[c], sigma, x[c], keep=True) for c in range(channels)]
    yield ksvd.with_fidelity(x.copy(), y)[:, :height, :width]
    while True:
        x = x + y
        for c, plane in enumerate(x):
            coded[c] = code_plane(ksvd, c, plane, later_sigma, plane, keep=True, less=coded[c])
        yield x[:, :height, :width]
