"""Turn frames into GIF's patches of palette indices, which hold only what has changed."""

from typing import NamedTuple

import numpy as np
from PIL import Image

COLOURS = 256
KEY = COLOURS - 1  # The index of pixels that are left as they are.

_UNSEEN = 2  # Levels. Once colours are reduced, a change up to this is lost in their error.


class Patch(NamedTuple):
    indices: np.ndarray
    palette: np.ndarray
    keyed: bool  # whether `KEY` is transparent
    is_exact: bool  # whether every colour was kept
    corner: tuple[int, int] = (0, 0)  # left, top

    def with_no_plain_ramp(self) -> "Patch":
        """After a palette of all grays in order, Pillow takes later frames' indices for grays."""
        if self.keyed or (self.palette != np.arange(COLOURS)[:, None]).any():
            return self
        return self._replace(indices=KEY - self.indices, palette=self.palette[::-1])

    def image(self) -> Image.Image:
        image = Image.fromarray(self.indices)
        image.putpalette(self.palette.tobytes())
        return image


class Screen:
    """What a viewer shows of an opaque animation.

    A pixel that has not changed keeps its colour. With a new palette for all of each frame, a still
    ground would flicker, and would be stored again and again.
    """

    def __init__(self) -> None:
        self._meant: np.ndarray | None = None  # Each pixel as it was when it was last stored.
        self._is_exact = True

    def patch_for(self, frame: np.ndarray) -> Patch:
        fits = _exact_palette(frame.reshape(-1, 3), COLOURS) is not None
        if self._meant is None or (fits and not self._is_exact):
            return self._whole(frame)
        change = np.abs(frame.astype(np.int16) - self._meant).max(axis=-1)
        changed = change > (0 if fits else _UNSEEN)
        if changed.all():
            return self._whole(frame)
        rows, columns = _bounds(changed.any(axis=1)), _bounds(changed.any(axis=0))
        patch = patch_of(frame[rows, columns], changed[rows, columns], keyed=True)
        if fits and not patch.is_exact:  # It needs the transparent index for a colour.
            return self._whole(frame)
        self._meant[changed], self._is_exact = frame[changed], fits
        return patch._replace(is_exact=fits, corner=(columns.start, rows.start))

    def _whole(self, frame: np.ndarray) -> Patch:
        patch = patch_of(frame, np.ones(frame.shape[:2], bool), keyed=False)
        self._meant, self._is_exact = frame.copy(), patch.is_exact
        return patch


def _bounds(marked: np.ndarray) -> slice:
    """From the first mark to the last. With no mark it is one pixel, as no patch is empty."""
    places = np.flatnonzero(marked)
    return slice(int(places[0]), int(places[-1]) + 1) if places.size else slice(0, 1)


def patch_of(colours: np.ndarray, stored: np.ndarray, *, keyed: bool) -> Patch:
    """The `stored` pixels in a palette of their own. The others need `keyed`, and get `KEY`."""
    palette = np.zeros((COLOURS, 3), np.uint8)
    indices, is_exact = np.full(stored.shape, KEY, np.uint8), True
    if stored.any():
        used, indices[stored], is_exact = _quantise(colours[stored], KEY if keyed else COLOURS)
        palette[: len(used)] = used
    if not stored.all():
        palette[KEY] = colours[np.unravel_index(stored.argmin(), stored.shape)]
    return Patch(indices, palette, keyed, is_exact)


def _exact_palette(colours: np.ndarray, room: int) -> np.ndarray | None:
    counted = Image.fromarray(colours[np.newaxis]).getcolors(room)
    return np.array(sorted(colour for _, colour in counted), np.uint8) if counted else None


def _quantise(colours: np.ndarray, room: int) -> tuple[np.ndarray, np.ndarray, bool]:
    """A palette for (n, 3) colours, their indices, and whether it holds them all."""
    if (palette := _exact_palette(colours, room)) is not None:
        weights = np.array([1 << 16, 1 << 8, 1], np.uint32)
        return palette, np.searchsorted(palette @ weights, colours @ weights), True
    row = Image.fromarray(colours[np.newaxis])
    reduced = row.quantize(room, Image.Quantize.MEDIANCUT)  # Dithering would add noise.
    palette = np.array(reduced.getpalette(), np.uint8).reshape(-1, 3)[:room]
    return palette, np.asarray(reduced)[0], False
