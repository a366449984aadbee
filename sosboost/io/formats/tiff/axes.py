"""What an ImageJ, OME or tifffile description says about the planes of a TIFF file."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cache, partial
from math import prod
from typing import BinaryIO

import numpy as np
from tifffile import COMPRESSION, PLANARCONFIG, TiffFile, TiffPage, TiffPageSeries

from sosboost.compute.frames import Reader, stored_in
from sosboost.compute.windows import Window, size_of
from sosboost.io.formats.tiff.decoding import decode, ignore_idle_predictor, segment_shape
from sosboost.io.formats.tiff.series import check_ome, check_size, series_in
from sosboost.io.picture import check_pixels

_MOST_PLANES = 1 << 22  # Each takes some memory, however small it is.
_LARGEST_SEGMENT = 1 << 24  # Pixels. A larger one is not worth decoding again for each block.


@dataclass
class Axes:
    """Everything is keyed by the offset of a directory."""

    file: BinaryIO
    # The series and channel of each plane that is read through the directory.
    channels: dict[int, list[Hashable]] = field(default_factory=dict)
    # Stacks that have a directory for their first plane only.
    unlisted: dict[int, TiffPageSeries] = field(default_factory=dict)
    # Arrays with axes such as YXC, which tifffile stores as a page for each row.
    rows: dict[int, TiffPageSeries] = field(default_factory=dict)
    # Three or four slices, which tifffile stores as RGB(A) unless it is told otherwise.
    not_colour: set[int] = field(default_factory=set)
    # The lengths and the letters of the axes that each series and channel runs through.
    grids: dict[Hashable, tuple[tuple[int, ...], str]] = field(default_factory=dict)
    # The image that each series and channel belongs to.
    images: dict[Hashable, Hashable] = field(default_factory=dict)
    # The one page that was last decoded whole for the sake of a part.
    _last: dict[int, np.ndarray] = field(default_factory=dict)

    def shape_of(self, page: TiffPage) -> tuple[int, ...]:
        """(height, width, samples) of the planes that are read through this directory."""
        if page.offset in self.rows:
            return self.rows[page.offset].shape[-3:]
        separate, _, height, width, interleaved = page.shaped
        return height, width, separate * interleaved

    def reader_of(self, page: TiffPage, max_pixels: int) -> tuple[Reader, int]:
        """What reads those planes as they are stored, and the pixels that it decodes at once."""
        height, width, _ = self.shape_of(page)
        stack = self.unlisted.get(page.offset)
        if stack is not None and stack.dataoffset is not None and page.imagedepth == 1:
            return partial(_raw_plane, self.file, page, stack.dataoffset), width
        count = len(self.channels.get(page.offset, ())) or page.imagedepth
        is_plain = count == 1 and stack is None and page.offset not in self.rows
        if is_plain and _is_raw(page):
            return partial(_raw_plane, self.file, page, page.dataoffsets[0]), width
        segment = prod(segment_shape(page))
        if is_plain and segment <= _LARGEST_SEGMENT and _decodes_in_parts(page):
            return partial(self._window_of, page), min(segment, height * width)
        check_pixels(count * height * width, max_pixels)
        if count == 1:
            return partial(self._window_of_whole, page), height * width
        planes = cache(partial(self._planes_of, page))
        return lambda index, window: planes()[index, *window], count * height * width

    def _window_of(self, page: TiffPage, _: int, window: Window) -> np.ndarray:
        return _interleaved(decode(page, self.file, window)[:, 0])

    def _window_of_whole(self, page: TiffPage, _: int, window: Window) -> np.ndarray:
        size = self.shape_of(page)[:2]
        if size_of(window, *size) == size:
            return self._planes_of(page)[0]
        if page.offset not in self._last:
            self._last.clear()
            self._last[page.offset] = self._planes_of(page)[0]
        return self._last[page.offset][window]

    def _planes_of(self, page: TiffPage) -> np.ndarray:
        if page.offset in self.rows:
            series = self.rows[page.offset]
            return series.asarray(maxworkers=1).reshape(-1, *series.shape[-3:])
        separate, _, height, width, interleaved = page.shaped
        if page.offset in self.unlisted:
            stack = self.unlisted[page.offset].asarray(maxworkers=1)
            planes = np.moveaxis(stack.reshape(-1, separate, height, width, interleaved), 1, -1)
        else:
            planes = np.moveaxis(decode(page, self.file), 0, -1)
        return planes.reshape(-1, height, width, separate * interleaved)


def _is_raw(page: TiffPage) -> bool:
    """Whether the file holds the page as an array would, and so any row can be read alone."""
    is_plain = page.is_final and not page.is_tiled and np.dtype(page.dtype).kind != "b"
    whole_bytes = page.bitspersample == 8 * np.dtype(page.dtype).itemsize
    return is_plain and whole_bytes and sum(page.databytecounts) >= page.nbytes


def _decodes_in_parts(page: TiffPage) -> bool:
    has_all_segments = len(page.dataoffsets) == len(page.databytecounts) == prod(page.chunked)
    return has_all_segments and page.compression != COMPRESSION.OJPEG


def _raw_plane(
    file: BinaryIO, page: TiffPage, start: int, index: int, window: Window
) -> np.ndarray:
    separate, _, *shape = page.shaped
    dtype = np.dtype(page.dtype).newbyteorder(page.parent.byteorder)
    planes = stored_in(file, start + index * page.nbytes, (separate, *shape), dtype)
    return _interleaved(planes[:, *window])


def _interleaved(planes: np.ndarray) -> np.ndarray:
    """From (separate samples, height, width, interleaved samples) to (height, width, samples)."""
    return np.moveaxis(planes, 0, -1).reshape(*planes.shape[1:3], -1)


def axes_of(file: BinaryIO, tiff: TiffFile, pages: list[TiffPage], max_pixels: int) -> Axes:
    axes, first, directories = Axes(file), tiff.pages.first, len(pages)
    if first.is_ome:
        check_ome(tiff, directories)
    if directories > 1 or first.is_imagej or first.is_shaped or first.is_stk:
        for name, series in series_in(tiff, pages):
            if series.size // series.keyframe.size > _MOST_PLANES:
                check_pixels(series.size // series.keyframe.samplesperpixel, max_pixels)
            check_size(series, tiff, directories)
            # One file of an OME set does not tell which of its planes are one channel.
            if first.is_ome and series.kind != "ome":
                axes.channels |= {page.offset: [page.offset] for page in series if page}
            else:
                _add_series(axes, series, name)
    return axes


def _add_series(axes: Axes, series: TiffPageSeries, name: Hashable) -> None:
    page = series.keyframe
    ignore_idle_predictor(page)
    depth = page.imagedepth
    count = series.size // (page.size // depth)
    labels: list[Hashable] = [(name, channel) for channel in _channels_of(series, count)]
    outer = [at for at, axis in enumerate(series.axes) if axis not in "CYXS"]
    grid = tuple(series.shape[at] for at in outer), "".join(series.axes[at] for at in outer)
    axes.grids |= dict.fromkeys(labels, grid)
    axes.images |= dict.fromkeys(labels, name)
    offsets = {at: member.offset for at, member in enumerate(series) if member is not None}
    if series.axes[-3:-1] == "YX" and page.shape == series.shape[-2:] and len(offsets) == count:
        axes.channels |= {offset: [] for offset in offsets.values()}
        axes.channels[page.offset], axes.rows[page.offset] = labels[:: series.shape[-3]], series
    elif series.is_truncated and count > depth:
        axes.channels[page.offset], axes.unlisted[page.offset] = labels, series
    elif len(series) * depth == count:
        for at, offset in offsets.items():
            axes.channels[offset] = labels[at * depth : (at + 1) * depth]
    planar = page.planarconfig == PLANARCONFIG.SEPARATE and page.samplesperpixel > 1
    if series.kind == "shaped" and planar and series.axes[-3:] in ("ZYX", "TYX", "CYX", "IYX"):
        axes.not_colour.update(offsets.values())


def _channels_of(series: TiffPageSeries, planes: int) -> list[int]:
    """The channel of each plane; channels within a page are told apart later, as samples."""
    axis = series.axes.find("C")
    if axis < 0 or prod(series.shape[: axis + 1]) > planes:
        return [0] * planes
    run = planes // prod(series.shape[: axis + 1])
    return [plane // run % series.shape[axis] for plane in range(planes)]
