"""Linear pictures whose noise a camera's colour matrix has mixed.

Each stored channel's noise then follows the other channels' brightness too, which no curve of its
own can describe. So the picture is denoised in the sensor's channels, and mixed again.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.scale import is_number, sample_blocks
from sosboost.compute.spectrum import dct_matrix
from sosboost.compute.strips import strips
from sosboost.noise.add import float_type_for

_SIDE, _FEWEST_BLOCKS, _MOST_BLOCKS = 8, 64, 512
_RADIUS = np.hypot(*np.indices((_SIDE, _SIDE)))
_FINE, _MIDDLE = _RADIUS > 5.5, (_RADIUS > 1.5) & (_RADIUS <= 5.5)
# A scene's detail goes the same way in all channels. Only a matrix makes two of them go apart.
_OPPOSED = -0.25
_MOST_CLIPPED = 0.004  # Noise that was cut off at black is no longer a mix of the sensor's.
_MOST_CONDITION = 20


@dataclass(frozen=True)
class ColourMatrix:
    """`unmixing` leads from the stored channels to the sensor's, and leaves gray as it is."""

    unmixing: NDArray[np.float64]

    def forward(self, stack: NDArray) -> NDArray:
        return np.stack([_mixed(self.unmixing, frame) for frame in stack])

    def inverse(self, image: NDArray) -> NDArray:
        return _mixed(np.linalg.inv(self.unmixing), image)

    def covers(self, stack: NDArray) -> bool:
        """Whether each pixel is whole or all NaN. Mixing would spread any other missing value."""
        for frame in stack if stack.dtype.kind == "f" else ():
            for rows in strips(*frame.shape[:2]):
                broken = frame[rows][~is_number(frame[rows]).all(axis=2)]
                if not np.isnan(broken).all():
                    return False
        return True


def _mixed(matrix: NDArray, frame: NDArray) -> NDArray:
    mixed = np.empty(frame.shape, float_type_for(frame.dtype))
    for rows in strips(*frame.shape[:2]):
        mixed[rows] = np.einsum("ij,hwj->hwi", matrix, frame[rows])
    return mixed


def colour_matrix_of(stack: NDArray) -> ColourMatrix | None:
    """The least change of channels that makes their noise unrelated, if it is opposed."""
    if stack.shape[3] != 3 or stack.dtype.itemsize == 1 or min(stack.shape[1:3]) < _SIDE:
        return None
    blocks = sample_blocks(stack, _SIDE, _MOST_BLOCKS)
    blocks = blocks[np.ptp(blocks, axis=(2, 3)).any(axis=1)]
    if len(blocks) < _FEWEST_BLOCKS or np.mean(blocks == blocks.min()) > _MOST_CLIPPED:
        return None
    covariance = _noise_covariance(blocks)
    sigmas = np.sqrt(np.diag(covariance))
    if not sigmas.all():
        return None
    correlation = covariance / np.outer(sigmas, sigmas)
    powers, directions = np.linalg.eigh(correlation)
    if correlation.min() > _OPPOSED or powers[0] < powers[-1] / _MOST_CONDITION**2:
        return None
    unmixing = (directions / np.sqrt(powers)) @ directions.T / sigmas
    gray = unmixing.sum(axis=1, keepdims=True)
    if gray.min() <= 0 or np.linalg.cond(unmixing / gray) > _MOST_CONDITION:
        return None
    matrix = ColourMatrix(unmixing / gray)
    return matrix if matrix.covers(stack) else None


def _noise_covariance(blocks: NDArray) -> NDArray[np.float64]:
    """Up to a factor, from the fine detail of the plainer half of the blocks."""
    transform = dct_matrix(_SIDE)
    detail = np.einsum("ncux,vx->ncuv", np.einsum("uy,ncyx->ncux", transform, blocks), transform)
    fine = detail[..., _FINE]
    power = np.maximum(np.mean(fine**2, axis=(1, 2)), 1e-200)
    structure = np.mean(detail[..., _MIDDLE] ** 2, axis=(1, 2)) / power
    plain = structure <= np.median(structure)
    # Each block has the same say, so that the bright ones do not outvote the others.
    return np.einsum("nif,njf,n->ij", fine[plain], fine[plain], 1 / power[plain])
