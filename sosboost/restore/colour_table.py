"""Pictures that have one value a pixel, but are stored as RGB: gray, toned, or in false colour.

Their three channels have the same noise, which colour denoising would take for signal. So they are
denoised as the gray picture that they are.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.scale import spread_over
from sosboost.compute.strips import strips

_FEWEST_COLOURS = 24  # Fewer make a drawing.
_MOST_COLOURS = 768  # Three channels that each rise once through 256 levels.
_SAMPLE = 4096
_MOST_DETOUR = 1.25  # The way through all colours, over the shortest from one end to the other.
_LONGEST_GAP = 0.15  # As a share of that way.


@dataclass(frozen=True)
class ColourTable:
    """`colours` (count, 3) lie along a curve, at the rising `values`. Plain gray needs neither."""

    colours: NDArray | None = None
    values: NDArray[np.float32] | None = None

    def forward(self, stack: NDArray) -> NDArray:
        """From (..., H, W, 3) to (..., H, W, 1)."""
        if self.colours is None or self.values is None:
            return stack[..., :1]
        codes = _codes(self.colours)
        order = np.argsort(codes)
        gray = np.empty(stack.shape[:-1], np.float32)
        for frame, plane in zip(stack, gray, strict=True):
            for rows in strips(*plane.shape):
                plane[rows] = self.values[order[np.searchsorted(codes[order], _codes(frame[rows]))]]
        return gray[..., None]

    def covers(self, stack: NDArray) -> bool:
        """Whether all these pixels are in the table."""
        if self.colours is None:
            return all(np.array_equal(stack[..., 0], stack[..., c], True) for c in (1, 2))
        return stack.dtype.kind == "u" and bool(np.isin(_codes(stack), _codes(self.colours)).all())

    def inverse(self, image: NDArray) -> NDArray:
        if self.colours is None or self.values is None:
            return image.repeat(3, axis=2)
        planes = [np.interp(image[..., 0], self.values, channel) for channel in self.colours.T]
        return np.stack(planes, axis=2, dtype=np.float32)


def colour_table_of(stack: NDArray, only_gray: bool = False) -> ColourTable | None:
    """The table of `stack` (frames, H, W, C), if it has one."""
    if stack.shape[3] != 3:
        return None
    parts = [frame[rows] for frame in stack for rows in strips(*frame.shape[:2])]
    if all(np.array_equal(p[..., 0], p[..., c], equal_nan=True) for p in parts for c in (1, 2)):
        return ColourTable()
    if only_gray or stack.dtype.kind != "u" or stack.dtype.itemsize > 2:
        return None
    codes = np.empty(0, np.int64)
    for part in [stack[spread_over(stack.shape[:3], _SAMPLE)], *parts]:  # A photo fails at once.
        if len(codes := np.union1d(codes, _codes(part))) > _MOST_COLOURS:
            return None
    colours = (codes[:, None] >> [32, 16, 0]) & 0xFFFF
    return _along_a_curve(colours) if len(colours) >= _FEWEST_COLOURS else None


def _codes(colours: NDArray) -> NDArray[np.int64]:
    return colours.astype(np.int64) @ (1 << np.array([32, 16, 0]))


def _along_a_curve(colours: NDArray) -> ColourTable | None:
    """Order the colours by their distance from one end of their minimum spanning tree."""
    from scipy import ndimage
    from scipy.sparse.csgraph import dijkstra, minimum_spanning_tree
    from scipy.spatial.distance import cdist

    tree = minimum_spanning_tree(cdist(colours, colours))
    end = dijkstra(tree, directed=False, indices=colours.sum(axis=1).argmax()).argmax()
    distances = dijkstra(tree, directed=False, indices=end)
    colours = colours[np.argsort(distances)]
    gaps = np.linalg.norm(np.diff(colours, axis=0), axis=1)
    if gaps.sum() > _MOST_DETOUR * distances.max() or gaps.max() > _LONGEST_GAP * gaps.sum():
        return None
    # Smoothing takes the staircase of rounding out of the curve's length.
    smooth = ndimage.gaussian_filter1d(1.0 * colours, 1.5, axis=0, mode="nearest")
    lengths = np.cumsum([0, *np.linalg.norm(np.diff(smooth, axis=0), axis=1)])
    values = lengths / lengths[-1] * np.ptp(colours, axis=0).max()
    return ColourTable(colours, values.astype(np.float32))
