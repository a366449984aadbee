"""Non-local means (Buades, Coll and Morel, IPOL 2011)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sosboost.compute.buffers import Floats
from sosboost.compute.threads import ordered_map
from sosboost.compute.tiles import Tile, tiles_of
from sosboost.denoisers.contract import Denoiser, ImageContext, Planes, configure, setting
from sosboost.denoisers.nlm.kernels import filter_tile, margin_for
from sosboost.errors import UsageError

TILE_SHAPE = (128, 256)  # The buffers of this size fit a core's second-level cache.


@dataclass(frozen=True)
class Settings:
    patch: int = setting(5, 1, 31)
    window: int = setting(21, 1, 101)
    h: float = setting(0.4, 0.01)


# By the number of channels: (the highest sigma a row serves, its settings).
_PUBLISHED = {
    1: [
        (15, Settings(3, 21, 0.40)),
        (30, Settings(5, 21, 0.40)),
        (45, Settings(7, 35, 0.35)),
        (75, Settings(9, 35, 0.35)),
        (100, Settings(11, 35, 0.30)),
    ],
    3: [(25, Settings(3, 21, 0.55)), (55, Settings(5, 35, 0.40)), (100, Settings(7, 35, 0.35))],
}
# On CC0 photos a smaller window with a larger h is both better and faster.
_FITTED = {
    1: [(15, Settings(5, 13, 0.6)), (35, Settings(7, 13, 0.55)), (100, Settings(9, 13, 0.5))],
    3: [(15, Settings(3, 17, 0.6)), (55, Settings(5, 15, 0.5)), (100, Settings(7, 15, 0.4))],
}


def preset_settings(context: ImageContext) -> Settings:
    table = (_PUBLISHED if context.preset == "paper" else _FITTED)[context.channels]
    settings = next((row for top, row in table if context.sigma <= top + 1e-6), table[-1][1])
    if context.preset == "fast":
        return replace(settings, window=9, h=settings.h + 0.1)
    return settings


class NonLocalMeans(Denoiser):
    """Replace each patch by the weighted mean of the patches in its window, then average.

    A weight is exp(-max(d2 - 2 sigma^2, 0) / (h sigma)^2), for d2 the mean squared difference. A
    patch gives itself the largest weight of the others, and stays as it is where
    they are all next to nothing. Time grows with window^2; a larger `h` smooths more.
    """

    spectrum_weighting = 0.2

    def __init__(self, context: ImageContext, params: Mapping[str, Any]) -> None:
        self.settings: Settings = configure("nlm", preset_settings(context), params)
        for name in ("patch", "window"):
            if (size := getattr(self.settings, name)) % 2 == 0:
                raise UsageError(f"nlm setting {name} must be odd, not {size}")

    def __call__(self, planes: Planes, sigma: float) -> Planes:
        s = self.settings
        margin = margin_for(s.patch, s.window)
        rows, columns = (np.pad(np.arange(n), margin, "reflect") for n in planes.shape[1:])

        def work(tile: Tile) -> Floats:
            down, across = tile.rows.pixels, tile.columns.pixels
            above = rows[down.start : down.stop + 2 * margin]
            beside = columns[across.start : across.stop + 2 * margin]
            near = planes[:, above.min() : above.max() + 1, beside.min() : beside.max() + 1]
            padded = near.take(above - above.min(), 1).take(beside - beside.min(), 2)
            return filter_tile(padded, s.patch, s.window, sigma, s.h * sigma)

        out = np.empty_like(planes)
        tiles = tiles_of(planes.shape, 1, size=TILE_SHAPE)
        for tile, pixels in zip(tiles, ordered_map(work, tiles, is_progress=True), strict=True):
            tile.cut(out)[...] = pixels
        return out
