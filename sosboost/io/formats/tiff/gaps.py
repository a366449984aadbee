"""Tiles that a TIFF file leaves out, such as the empty ground of a slide, are missing pixels."""

import numpy as np
from tifffile import TiffPage

from sosboost.compute.frames import Frames
from sosboost.compute.windows import Window


def tiles_left_out(page: TiffPage) -> int:
    """A map's do not count, as GDAL reads them as its no-data value, or else as true zeros."""
    return page.databytecounts.count(0) if page.is_tiled and not page.is_geotiff else 0


def mask_of(pages: list[TiffPage], shape: tuple[int, ...]) -> Frames | None:
    """Where no tile lies, for frames of this shape that have one page each."""
    if not any(map(tiles_left_out, pages)) or any(
        page.shaped[1:4] != (1, *shape[1:3]) for page in pages
    ):
        return None

    def read(index: int, window: Window) -> np.ndarray:
        page = pages[index]
        rows, columns = (np.arange(part.start, part.stop) for part in window)
        if not page.is_tiled:
            return np.zeros((len(rows), len(columns), 1), bool)
        down, across = -(-shape[1] // page.tilelength), -(-shape[2] // page.tilewidth)
        sizes = np.reshape(
            page.databytecounts[: page.shaped[0] * down * across], (-1, down, across)
        )
        absent = sizes.max(axis=0) == 0
        return absent[np.ix_(rows // page.tilelength, columns // page.tilewidth)][..., None]

    return Frames((*shape[:3], 1), bool, read)
