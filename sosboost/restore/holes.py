"""Fill missing pixels from their surroundings, so that a denoiser sees only numbers."""

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.scale import is_number
from sosboost.compute.strips import strips
from sosboost.noise.add import float_type_for

_CONTEXT = 8


def with_holes(stack: NDArray, missing: NDArray[np.bool_] | None) -> NDArray:
    """`stack`, with NaN wherever `missing`, which broadcasts to it, is set."""
    if missing is None or not missing.any():
        return stack
    holed = stack.astype(float_type_for(stack.dtype))
    np.copyto(holed, np.nan, where=missing)
    return holed


def inpaint(plane: NDArray, marked: NDArray[np.bool_]) -> None:
    """Replace scattered pixels by the smoothest surface through their surroundings."""
    from skimage.restoration import inpaint_biharmonic

    if not marked.any():
        return
    known = np.where(is_number(plane) & ~marked, plane, np.nan).astype(float_type_for(plane.dtype))
    fill_holes(known)
    # Strips keep the linear system small. A pixel depends on those up to two away, and theirs.
    for rows in strips(*plane.shape):
        wide = slice(max(rows.start - _CONTEXT, 0), rows.stop + _CONTEXT)
        if marked[rows].any():
            surface = inpaint_biharmonic(known[wide].copy(), marked[wide].copy())[
                rows.start - wide.start :
            ]
            values = surface[: rows.stop - rows.start][marked[rows]]
            plane[rows][marked[rows]] = values if plane.dtype.kind == "f" else np.rint(values)


def fill_holes(plane: NDArray) -> None:
    """Replace each NaN by the mean of the smallest aligned square around it that has numbers."""
    holes = np.isnan(plane)
    if not holes.any():
        return
    if holes.all():
        plane[...] = 0
        return
    shape = [(length + 1) // 2 for length in plane.shape]
    total, count = np.zeros((2, *shape), plane.dtype)
    for top, left in np.ndindex(2, 2):
        valid = ~holes[top::2, left::2]
        height, width = valid.shape
        total[:height, :width] += np.where(valid, plane[top::2, left::2], 0)
        count[:height, :width] += valid
    coarse = np.divide(total, count, out=np.full_like(total, np.nan), where=count > 0)
    fill_holes(coarse)
    for top, left in np.ndindex(2, 2):
        missing = holes[top::2, left::2]
        height, width = missing.shape
        np.copyto(plane[top::2, left::2], coarse[:height, :width], where=missing)
