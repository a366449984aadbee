"""How far two frames show the same detail, once motion is undone, and share the same noise."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sosboost.compute.buffers import Floats
from sosboost.compute.scale import spread_over
from sosboost.compute.spectrum import dct_matrix, dct_variances
from sosboost.denoisers.bm4d.motion import CELL, Paths, flow_between, follow

_MOST_CELLS = 2048
_FREQUENCY = np.add.outer(np.arange(CELL), np.arange(CELL))
_COARSE, _FINE = (_FREQUENCY > 0) & (_FREQUENCY <= 4), _FREQUENCY >= 6
_KNEE = 4.0  # In noise variances. Beyond it a coefficient counts by its logarithm.
_NOISE_COST = 0.1940  # The mean of log(1 + n^2 / _KNEE) over standard normal n.
_FAINT = 0.03  # Frames that differ by much less than this are alike even if they show nothing.
_LEAST_LIKENESS, _MOST_SHARED = 0.6, 0.5
_LAG, _LASTING = 5, 0.6  # In a video, frames this far apart may still be this alike.
_LEAST_SLOPE = 0.1  # In noise variances. Noise alone stays under it.
_MOST_BEND = 0.2  # Of the slope's power. Unrelated frames have as much of one as of the other.


class Link(NamedTuple):
    """From one frame to a later one.

    `likeness` is 1 for the same detail, and about 0 for unrelated pictures. `shared` is the part
    of the noise's variance that both have, as with a sensor's pattern or a repeated frame.
    """

    flow: Floats
    likeness: float
    shared: float

    @property
    def helps(self) -> bool:
        """Whether filtering the two together beats filtering each alone."""
        return self.likeness > _LEAST_LIKENESS and self.shared < _MOST_SHARED


def link(first: Floats, second: Floats, sigma: float, spectrum: NDArray | None) -> Link:
    """Compare two planes (H, W) whose noise has this `sigma` and `spectrum`."""
    grain = 1.0 if spectrum is None else float(np.sqrt(np.mean(spectrum**2)) / spectrum.mean())
    flow = flow_between(first, second, grain)
    return Link(flow, *compare(first, second, flow[None], sigma, spectrum))


def compare(
    first: Floats, last: Floats, flows: Floats, sigma: float, spectrum: NDArray | None
) -> tuple[float, float]:
    """The likeness and the shared noise of two planes between which `flows` lead."""
    height, width = first.shape
    cells = spread_over((height // CELL, width // CELL), _MOST_CELLS)
    corners = Paths(*(CELL * cell.astype(np.int32) for cell in cells))
    steps = range(len(flows) + 1)
    paths = follow(flows, 0, steps, corners, CELL, (height - CELL, width - CELL))
    one, other = (
        sliding_window_view(plane, (CELL, CELL))[paths.rows[:, at], paths.columns[:, at]]
        for plane, at in ((first, 0), (last, -1))
    )
    # Padding and saturation have no noise, and tell nothing.
    live = (np.ptp(one, axis=(1, 2)) > 0) | (np.ptp(other, axis=(1, 2)) > 0)
    if not live.any():
        return 0.0, 0.0
    one, other = (_in_sigmas(patches[live], sigma, spectrum) for patches in (one, other))
    common, differing = (one + other) / 2**0.5, (one - other) / 2**0.5
    detail = _likeness(common[:, _COARSE], differing[:, _COARSE], _FAINT)
    means = (both[:, 0, 0] - np.median(both[:, 0, 0]) for both in (common, differing))
    layout = _likeness(next(means), next(means), _FAINT * _COARSE.sum())
    # A frame's finest detail bounds its noise, should sigma be too high.
    own, new = (np.minimum(each[:, _FINE] ** 2, 9).mean() for each in (one, differing))
    shared = 1 - float(new) / max(min(float(own), 1.0), 1e-12)
    return min(detail, layout), max(shared, 0.0)


def changes_smoothly(frames: Floats, flows: Floats, sigma: float, spectrum: NDArray | None) -> bool:
    """Whether detail gives way to other detail by degrees, as from slice to slice of a volume.

    In a video it either lasts, or moves so far that a frame is unlike the mean of its neighbours.
    """
    count, height, width = frames.shape
    if count < 3:
        return False
    rows, columns = (CELL * at for at in spread_over((height // CELL, width // CELL), _MOST_CELLS))
    cells = (sliding_window_view(frame, (CELL, CELL))[rows, columns] for frame in frames)
    coarse = np.array([_in_sigmas(patches, sigma, spectrum)[:, _COARSE] for patches in cells])
    slope = np.mean((coarse[2:] - coarse[:-2]) ** 2) / 2 - 1
    bend = np.mean(np.diff(coarse, 2, axis=0) ** 2) / 6 - 1
    if slope < _LEAST_SLOPE or max(bend, 0) >= _MOST_BEND * slope:
        return False
    lag = min(_LAG, count - 1)
    likeness = [
        compare(frames[at], frames[at + lag], flows[at : at + lag], sigma, spectrum)[0]
        for at in range(0, count - lag, lag)
    ]
    return bool(np.median(likeness) <= _LASTING)


def _likeness(common: NDArray, differing: NDArray, faint: float) -> float:
    shown, changed = (
        max(float(np.log1p(coefficients**2 / _KNEE).mean()) - _NOISE_COST, 0.0)
        for coefficients in (common, differing)
    )
    return 1 - changed / (shown + faint)


def _in_sigmas(patches: Floats, sigma: float, spectrum: NDArray | None) -> NDArray:
    matrix = dct_matrix(CELL)
    variances = 1.0 if spectrum is None else dct_variances(spectrum, CELL)
    return matrix @ patches @ matrix.T / (sigma * np.sqrt(variances))
