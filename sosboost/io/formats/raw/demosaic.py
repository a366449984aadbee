"""Give each pixel of a mosaic all three colours, by LibRaw's methods.

LibRaw gets the mosaic a tile at a time, each as a small DNG with no levels or margins of its own.
So it clips nothing, needs little memory, and gives the same pixels on any number of threads.
"""

import functools
from collections.abc import Callable, Iterator
from io import BytesIO
from typing import NamedTuple

import numpy as np
import rawpy
from rawpy import DemosaicAlgorithm
from threadpoolctl import ThreadpoolController

from sosboost.compute.threads import ordered_map
from sosboost.compute.windows import Window, windows
from sosboost.io.formats import ifd
from sosboost.io.formats.raw import tags
from sosboost.io.formats.raw.colour import Colour, xyz_matrix_for
from sosboost.io.formats.raw.sensor import Sensor, repeated

_TILE, _MARGIN = 960, 12  # Multiples of Bayer's period and of X-Trans's.
_LEAST_SIDE = {2: 24, 6: 516}  # That LibRaw takes, by the pattern's period.
# The mosaic is lifted off the steep foot of the square root: by this share of white, and by so
# many times the depth that its noise reaches below black.
_PEDESTAL, _NOISE_ROOM = 0.02, 2
_TOP = 65535


class Tile(NamedTuple):
    window: Window  # In the sensor.
    colours: np.ndarray  # (height, width, colours), white-balanced
    blown: np.ndarray | None  # Of the same shape: where the sensor was saturated, if anywhere.


def unclipped_tiles(sensor: Sensor, colour: Colour, exposure: float) -> Iterator[Tile]:
    """The best colours to denoise: those below black and above white are kept.

    Square roots are demosaiced, which rings less at edges and gives shadows finer steps. For Bayer,
    the mean of two methods is nearer the scene than either, as DHT is sharper and PPG calmer.
    """
    most_balance = float(colour.balance.max())
    lift = _PEDESTAL / max(exposure, 1) + _NOISE_ROOM * max(-sensor.darkest(), 0) * most_balance
    scale = _TOP / np.sqrt(1.25 * (sensor.brightest() * most_balance + lift))  # Edges overshoot.

    def demosaic(mosaic: np.ndarray, pattern: np.ndarray) -> np.ndarray:
        roots = np.sqrt(np.maximum(mosaic + np.float32(lift), 0)) * np.float32(scale)
        methods = [DemosaicAlgorithm.PPG]  # For X-Trans, this is one pass of Markesteijn's.
        if len(pattern) == 2:
            methods.append(DemosaicAlgorithm.DHT)
        results = [_by_libraw(roots, pattern, colour, method) for method in methods]
        mean = sum(results[1:], results[0]) / np.float32(len(results) * scale)
        return mean * mean - np.float32(lift)

    return _tiles(sensor, colour, demosaic, extend_edges=True)


def plain_tiles(sensor: Sensor, colour: Colour) -> Iterator[Tile]:
    """The colours that LibRaw gives by default: cut off at black and white, then AHD.

    Users' sigmas, noise profiles and baselines describe these pixels, so they must not change.
    """

    def demosaic(mosaic: np.ndarray, pattern: np.ndarray) -> np.ndarray:
        if len(pattern) == 2:
            row, column = np.argwhere(pattern == 2)[0]
            mosaic[row::2, 1 - column :: 2] *= colour.second_green
        return _by_libraw(mosaic * _TOP, pattern, colour, DemosaicAlgorithm.AHD) / _TOP

    return _tiles(sensor, colour, demosaic, extend_edges=False)


def _tiles(
    sensor: Sensor,
    colour: Colour,
    demosaic: Callable[[np.ndarray, np.ndarray], np.ndarray],
    extend_edges: bool,
) -> Iterator[Tile]:
    pattern = sensor.pattern
    period = 2 if pattern is None else len(pattern)

    def tile(window: Window) -> Tile:
        pairs = zip(window, sensor.size, strict=True)
        (rows, down), (columns, across) = (_seen(*pair, period, extend_edges) for pair in pairs)
        light = sensor.light(rows, columns)
        saturated = light >= sensor.saturation
        if pattern is None:
            colours, blown = light * colour.balance, saturated
        else:
            sites = repeated(pattern, rows, columns)
            colours = demosaic(light[..., 0] * colour.balance[sites], pattern)
            blown = _blown_colours(saturated[..., 0], sites) if saturated.any() else saturated
        if sensor.has_floats or not blown.any():
            return Tile(window, colours[down, across], None)
        # Noise takes single samples to white too. Only an area of them is a blown highlight.
        return Tile(window, colours[down, across], _in_squares(blown)[down, across])

    return ordered_map(tile, windows(*sensor.size, cell=(_TILE, _TILE), most=1))


def _seen(own: slice, length: int, period: int, extend_edges: bool) -> tuple[np.ndarray, slice]:
    """The rows or columns that a tile looks at, and where its own lie among them.

    Beyond an edge, a Bayer mosaic is mirrored. That would break X-Trans, whose last square repeats.
    """
    start, stop = own.start - _MARGIN, own.stop + _MARGIN
    if not extend_edges:
        start, stop = max(start, 0), min(stop, length)
    lines = np.arange(start, max(stop, start + _LEAST_SIDE[period]))
    if period == 2:
        lines = length - 1 - np.abs(length - 1 - np.abs(lines))
    else:
        last_square = length - period
        lines = np.where(lines >= length, last_square + (lines - last_square) % period, lines)
    lines = np.where(lines < 0, lines % period, lines).clip(0, length - 1)
    return lines, slice(own.start - start, own.stop - start)


def _blown_colours(saturated: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """For each colour, where all its samples among the nearest nine are saturated."""
    blown = np.empty((*sites.shape, 3), bool)
    for colour in range(3):
        measured = np.pad((sites == colour) & ~saturated, 1)
        measured = measured[:-2] | measured[1:-1] | measured[2:]
        blown[..., colour] = ~(measured[:, :-2] | measured[:, 1:-1] | measured[:, 2:])
    return blown


def _in_squares(mask: np.ndarray) -> np.ndarray:
    """The part of a mask that lies in whole squares of 2 by 2. SciPy's opening is far slower."""
    corners = mask[:-1, :-1] & mask[:-1, 1:] & mask[1:, :-1] & mask[1:, 1:]
    corners = np.pad(corners, ((1, 1), (1, 1), (0, 0)))
    return corners[:-1, :-1] | corners[:-1, 1:] | corners[1:, :-1] | corners[1:, 1:]


def _by_libraw(
    mosaic: np.ndarray, pattern: np.ndarray, colour: Colour, method: DemosaicAlgorithm
) -> np.ndarray:
    """The mosaic's values run from 0 to 65535, and so do the floats that come back."""
    file, dialect = BytesIO(), ifd.Dialect()
    link = dialect.write_header(file)
    data = np.rint(mosaic).clip(0, _TOP).astype("<u2").tobytes()
    described = [
        *tags.image_tags((*mosaic.shape, 1), 16, tags.CFA, tags.UNCOMPRESSED),
        *tags.write_strip(file, data, len(mosaic)),
        ifd.number_tag(ifd.DNG_VERSION, ifd.BYTE, 1, 4, 0, 0),
        tags.text_tag(tags.MAKE, "sosboost"),
        tags.text_tag(tags.MODEL, "tile"),
        tags.short_tag(tags.CFA_SIZE, *pattern.shape),
        ifd.number_tag(tags.CFA_PATTERN, ifd.BYTE, *pattern.ravel().tolist()),
        tags.short_tag(tags.WHITE, _TOP),
        tags.fraction_tag(tags.COLOUR_MATRICES[0], xyz_matrix_for(colour.to_srgb), signed=True),
        tags.short_tag(tags.ILLUMINANTS[0], tags.D65),
    ]
    dialect.write(file, described, link)
    file.seek(0)
    with _thread_pools().limit(limits=1, user_api="openmp"), rawpy.imread(file) as raw:
        colours = raw.postprocess(
            demosaic_algorithm=method,
            output_color=rawpy.ColorSpace.raw,
            output_bps=16,
            gamma=(1, 1),
            no_auto_scale=True,
            no_auto_bright=True,
            adjust_maximum_thr=0,
        )
    return colours.astype(np.float32)


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
