"""`tau-star --image`: K-SVD's filter matrix for a file, and how SOS converges around it."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sosboost.amount import Amount
from sosboost.blocks.stack import NoisyStack
from sosboost.boosting.convergence import Convergence
from sosboost.boosting.frozen import fixed_point, ksvd_filter_matrix, linear_steps
from sosboost.compute.metrics import psnr
from sosboost.denoisers.ksvd.filter_matrix import FilterMatrix
from sosboost.engine.commands.samples import Sample, samples_in
from sosboost.engine.results.console import Console
from sosboost.errors import ImageError, UsageError
from sosboost.io.formats.table import DEFAULT_MAX_PIXELS
from sosboost.noise.add import add_noise

PAPER_SIGMA = 25.0
MOST_PIXELS = 1200**2
SMALLEST_SIDE = 9
STEPS = 30
_PAPER_SIGMA_SCALE = 1.05
# The matrix has periodic borders, so its patches join opposite edges. A mirrored margin, which is
# not scored, keeps those patches out of the picture.
_MARGIN = 8


class Curve(NamedTuple):
    """The steps of SOS at one tau."""

    name: str
    tau: float
    gamma: float
    error: list[float]
    """The distance from the fixed point."""
    psnr: list[float] | None
    """None if there is no clean image."""


@dataclass(frozen=True)
class Experiment:
    """Gray images on a 0-255 scale. `noisy` has a margin that `clean` lacks."""

    matrix: FilterMatrix
    noisy: NDArray
    clean: NDArray | None
    rho: float

    @classmethod
    def from_file(
        cls,
        console: Console,
        path: Path,
        sigma: Amount | str | None,
        added: Amount | None,
        reference: Path | None,
        rho: float,
        seed: int,
    ) -> "Experiment":
        if reference and (added or sigma is None):
            raise UsageError(
                "--reference goes with a noisy image and --sigma, not with --add-noise"
            )
        sample = _first_plane(path, console)
        noisy = sample.gray_to_255()
        clean = _first_plane(reference, console).gray_to_255() if reference else None
        if clean is not None and clean.shape != noisy.shape:
            raise ImageError(f"{reference}: its size differs from that of {path}")
        unit = 255 / sample.scale.span
        if added or sigma is None:
            level = added.of(sample.data_range) * unit if added else PAPER_SIGMA
            console.note(f"taken as clean, with noise of sigma {level / unit:.4g} added", str(path))
            clean, noisy = (
                noisy,
                add_noise(noisy[None, ..., None], level, seed, path.name)[0, ..., 0],
            )
        if isinstance(sigma, Amount):
            level = sigma.of(sample.data_range) * unit
        elif sigma:
            level = NoisyStack(noisy[None, ..., None]).estimate().sigma
        if level == 0:
            raise UsageError(f"{path}: K-SVD needs noise; give --add-noise or --sigma above 0")
        noisy = np.pad(noisy, _MARGIN, "symmetric")
        matrix = ksvd_filter_matrix(
            noisy, level, rho, seed, steps=STEPS, sigma_scale=_PAPER_SIGMA_SCALE
        )
        return cls(matrix, noisy, clean, rho)

    def eigenvalues(self) -> tuple[float, float]:
        low, high = self.matrix.extreme_eigenvalues()
        return low, min(high, 1.0)  # Rounding may pass 1.

    @cached_property
    def _steady(self) -> NDArray:
        return fixed_point(self.matrix, self.noisy, self.rho)

    def curves(self, rates: Convergence) -> list[Curve]:
        """Those of the paper's figure."""
        taus = {"tau*/2": rates.tau_star / 2, "tau*": rates.tau_star, "tau = 1": 1.0}
        return [Curve(name, tau, rates.gamma(tau), *self._run(tau)) for name, tau in taus.items()]

    def _run(self, tau: float) -> tuple[list[float], list[float] | None]:
        errors, psnrs = [], []
        for x in linear_steps(self.matrix, self.noisy, self.rho, tau, STEPS):
            errors.append(float(np.linalg.norm(x - self._steady)))
            if self.clean is not None:
                picture = x.reshape(self.noisy.shape)[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
                psnrs.append(psnr(self.clean, np.clip(picture, 0, 255), 255))
        return errors, psnrs or None


def _first_plane(path: Path, console: Console) -> Sample:
    if not path.is_file():
        raise UsageError(f"{path}: no such file")
    sample, *others = samples_in(path, DEFAULT_MAX_PIXELS)
    height, width, channels = sample.pixels.shape
    if height * width > MOST_PIXELS or min(height, width) < SMALLEST_SIDE:
        raise UsageError(f"{path}: is {width}x{height}; give a crop from 9x9 to about 1200x1200")
    if others or channels > 1:
        console.note("using the luminance of its first frame", str(path))
    return sample
