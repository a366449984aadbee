"""The noise of a drawing that has none but JPEG's ringing.

Ringing lies only beside edges, where the network cannot tell it from the drawing. But its size
follows from the steps to which the blocks were rounded, and the pixels still show those.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.scale import sample_blocks, spread_over
from sosboost.compute.spectrum import dct_matrix
from sosboost.noise.estimate.bands import BLOCK
from sosboost.noise.estimate.windows import SIDE, Windows
from sosboost.noise.model import NoiseModel

_LUMA = {1: np.ones(1), 3: np.array([0.299, 0.587, 0.114])}
_FREQUENCY = np.add.outer(np.arange(BLOCK), np.arange(BLOCK))
_MOST_WINDOWS, _MOST_BLOCKS, _MOST_EDGES = 48, 4096, 400
_PLAIN, _EDGE = 0.6, 40  # In levels: the most detail of a plain block, and an edge's least height.
_LEAST_PLAIN, _LEAST_EDGES = 0.1, 0.4  # Shares of all blocks, and of those that are not plain.
_GRAINY = 0.5  # The median step over their root mean square. Gaussian noise has 0.67.
_MOST_GRAINY = 0.04  # Of the windows.
# The lowest frequencies of the JPEG standard's table for brightness, and libjpeg's scales for it.
_USUAL_STEPS = np.array([[16, 11, 10, 16], [12, 12, 14, 19], [14, 13, 16, 24], [14, 17, 22, 29]])
_QUALITIES = np.arange(10, 100)
_PERCENTS = np.where(_QUALITIES < 50, 5000 // _QUALITIES, 200 - 2 * _QUALITIES)
_LEAST_SCORE = 6.0  # In standard errors.
_MIDDLE_FREQUENCY = 5
_SIGMA_OF_STEP = 0.6  # Simulated drawings gained most near 1, and engravings lost there.
_MOST_MISREAD = 2.0  # A level further above that of the ringing is noise of the picture's own.


def ringing_noise(stack: NDArray, windows: Windows | None, read: NoiseModel) -> NoiseModel | None:
    """White noise as strong as the ringing, unless the network has `read` far more than that."""
    if stack.dtype != np.uint8 or windows is None or not _is_drawing(windows):
        return None
    sigma = _SIGMA_OF_STEP * _rounding_step(stack)
    if not sigma or read.sigma > _MOST_MISREAD * sigma:
        return None
    return replace(NoiseModel.white(sigma, stack.shape[3]), is_ringing=True)


def _luma(blocks: NDArray) -> NDArray[np.float64]:
    return np.einsum("c,ncyx->nyx", _LUMA[blocks.shape[1]], blocks)


def _coefficients(blocks: NDArray) -> NDArray[np.float64]:
    transform = dct_matrix(BLOCK)
    return np.einsum("nux,vx->nuv", np.einsum("uy,nyx->nux", transform, blocks), transform)


def _is_drawing(windows: Windows) -> bool:
    """Whether most blocks that are not plain hold an edge, and have plain ones near them."""
    pixels = _luma(windows.pixels[:: -(-len(windows) // _MOST_WINDOWS)])
    side = SIDE // BLOCK
    blocks = pixels.reshape(-1, side, BLOCK, side, BLOCK).swapaxes(2, 3).reshape(-1, BLOCK, BLOCK)
    is_plain = np.mean(_coefficients(blocks)[:, _FREQUENCY > 1] ** 2, axis=1) < _PLAIN**2
    if not _LEAST_PLAIN < is_plain.mean() < 1:
        return False
    has_edge = np.ptp(blocks[~is_plain], axis=(1, 2)) > _EDGE
    has_ground = is_plain.reshape(len(pixels), -1).any(axis=1)
    is_near_ground = has_ground.repeat(side**2)[~is_plain]
    if min(has_edge.mean(), is_near_ground.mean()) <= _LEAST_EDGES:
        return False
    # A photo inside a screenshot has steps between all its pixels, and ink has a few large ones.
    steps = np.abs(np.diff(pixels))
    is_grainy = np.median(steps, axis=(1, 2)) > _GRAINY * np.sqrt(np.mean(steps**2, axis=(1, 2)))
    return bool(np.mean(is_grainy & ~has_ground) < _MOST_GRAINY)


def _rounding_step(stack: NDArray) -> float:
    """That of the middle frequencies of brightness, or 0 if the blocks fit no quality of JPEG."""
    if min(stack.shape[1:3]) < SIDE:
        return 0.0
    blocks = _luma(sample_blocks(stack, BLOCK, _MOST_BLOCKS))
    # A shape that repeats gives the same values many times, with no rounding.
    blocks = np.unique(blocks[np.ptp(blocks, axis=(1, 2)) > _EDGE], axis=0)
    blocks = blocks[spread_over((len(blocks),), _MOST_EDGES)] if len(blocks) else blocks
    side = len(_USUAL_STEPS)
    sizes = np.abs(_coefficients(blocks)[:, :side, :side])
    tables = np.maximum(np.floor(np.multiply.outer(_PERCENTS, _USUAL_STEPS) / 100 + 0.5), 1)
    in_steps = sizes / tables[:, None]
    # Clipping at white scatters the values that were rounded to zero, so they have no say.
    counted = (in_steps > 0.5) & (_FREQUENCY[:side, :side] > 0)
    agreement = np.sum(np.cos(2 * np.pi * in_steps), axis=(1, 2, 3), where=counted)
    scores = agreement / np.sqrt(counted.sum(axis=(1, 2, 3)) / 2 + 1)
    if scores.max() < _LEAST_SCORE:
        return 0.0
    return float(tables[scores.argmax()][_FREQUENCY[:side, :side] >= _MIDDLE_FREQUENCY].mean())
