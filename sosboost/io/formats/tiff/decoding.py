"""Decode the pixels of one TIFF page, where tifffile alone would not give what libtiff does."""

import re
import struct
from collections.abc import Callable, Iterator
from contextlib import suppress
from math import prod
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np
from tifffile import COMPRESSION, PHOTOMETRIC, PREDICTOR, TiffFile, TiffPage

from sosboost.compute.windows import WHOLE, Window, bounded, cells_in, size_of
from sosboost.io.formats import jpeg_segments
from sosboost.io.formats.on_disk import opened, shareable
from sosboost.io.formats.tiff import libtiff
from sosboost.io.formats.tiff.layout import LOSSLESS_CODECS
from sosboost.io.isolation import isolated
from sosboost.io.picture import with_samples

_AS_STORED = {3: "RGB", 4: "CMYK"}  # the same space in and out stops libjpeg from converting
_HEAD = 2048  # Bytes of a strip or tile in which its codec states a size.
# What comes before the lengths of the axes in the streams of PNG, JPEG 2000 and LERC.
_SIZE_FIELDS = {rb"IHDR": ">II", rb"\xff\x4f\xff\x51....": ">II"}
_SIZE_FIELDS |= {rb"^Lerc2 \x03.{7}": "<II", rb"^Lerc2 [\x04-\x07].{7}": "<III"}
_ROWS_PER_STRIP = 278
_LARGEST_PADDED = 1 << 24  # Pixels of a strip.
_SLACK = 4  # Codecs pad a stream to whole blocks, and some writers code all planes as one.


def ignore_idle_predictor(page: TiffPage) -> None:
    """A predictor is part of a codec. Editors leave its tag behind when they decompress."""
    if page.compression == COMPRESSION.NONE:
        page.predictor = PREDICTOR.NONE


def decode(page: TiffPage, file: BinaryIO, window: Window = WHOLE) -> np.ndarray:
    """The stored samples of a window, with the axes of `page.shaped`."""
    window = bounded(window, *page.shaped[2:4])
    if page.compression in LOSSLESS_CODECS:
        return _decode(page, window)
    _check_stream_sizes(page, file, window)
    if page.compression == COMPRESSION.JPEG:
        return _decode(page, window)
    # The rare codecs are less robust.
    size = page.size + sum(page.databytecounts)
    return isolated(_decode_at, shareable(file), page.offset, window, size=size)


def segment_shape(page: TiffPage) -> tuple[int, int]:
    """The rows and the columns of a strip or a tile."""
    if page.is_tiled:
        return page.tilelength, page.tilewidth
    return min(page.rowsperstrip or page.imagelength, page.imagelength), page.imagewidth


def _segments_in(page: TiffPage, window: Window) -> Iterator[tuple[int, int, Window, Window]]:
    """The number and the plane of each segment with data, and its part as `cells_in` gives it."""
    separate, _, height, width, _ = page.shaped
    rows, columns = segment_shape(page)
    down, across = -(-height // rows), -(-width // columns)
    count = min(len(page.dataoffsets), len(page.databytecounts))
    for plane in range(separate):
        for row, column, inner, outer in cells_in(window, (rows, columns)):
            at = (plane * down + row) * across + column
            if at < count and page.dataoffsets[at] and page.databytecounts[at]:
                yield at, plane, inner, outer


def _check_stream_sizes(page: TiffPage, file: BinaryIO, window: Window) -> None:
    """An image codec takes as much memory as its own header asks for, whatever the tags say."""
    most = _SLACK * max(prod(page.chunks), 1 << 16)
    segments = list(zip(page.dataoffsets, page.databytecounts, strict=False))
    if not _is_whole(page, window):
        segments = [segments[at] for at, *_ in _segments_in(page, window)]
    for offset, size in segments:
        file.seek(offset)
        if _pixels_declared_in(file.read(min(size, _HEAD))) > most:
            raise ValueError("a strip or tile is far larger than its tags say")


def _is_whole(page: TiffPage, window: Window) -> bool:
    return size_of(window, *page.shaped[2:4]) == page.shaped[2:4]


def _pixels_declared_in(head: bytes) -> int:
    with suppress(ValueError, struct.error):  # damage is for the codec to report
        if head.startswith(jpeg_segments.START):
            frame = jpeg_segments.frame_of(head, 0)
            return frame.height * frame.width
        for marker, fields in _SIZE_FIELDS.items():
            if found := re.search(marker, head[:128], re.DOTALL):
                return prod(struct.unpack_from(fields, head, found.end()))
    return 0


def _decode_at(source: Path | bytes, offset: int, window: Window) -> np.ndarray:
    with opened(source) as file, TiffFile(file, name="image.tif", _multifile=False) as tiff:
        tiff.filehandle.seek(offset)
        return _decode(TiffPage(tiff, index=0), window)


def _decode(page: TiffPage, window: Window) -> np.ndarray:
    separate, depth, height, width, interleaved = page.shaped
    colour = page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR)
    own: Callable[[TiffPage, bytes, int], np.ndarray] = _decode_segment
    if page.compression == COMPRESSION.OJPEG and not _starts_as_jpeg(page):
        return libtiff.decode_old_jpeg(page).reshape(page.shaped)[:, :, *window]
    if page.compression in libtiff.FAX and depth == 1:
        own = _decode_fax
    elif page.compression == COMPRESSION.LERC and depth == 1:
        own = _decode_lerc
    elif page.compression == COMPRESSION.JPEG and (
        separate > 1 or (interleaved > 2 and not colour)
    ):
        own = _decode_jpeg
    elif _is_whole(page, window):
        try:
            return page.asarray(maxworkers=1).reshape(page.shaped)
        except Exception:
            if not _padded_rows(page):
                raise
    shape = (separate, depth, *size_of(window, height, width), interleaved)
    pixels, file = np.full(shape, page.nodata, page.dtype), page.parent.filehandle
    for at, plane, inner, outer in _segments_in(page, window):
        file.seek(page.dataoffsets[at])
        data = file.read(page.databytecounts[at])
        segment = own(page, data, at)[inner]
        if segment.shape != pixels[plane, 0, *outer].shape:
            raise ValueError("a strip or tile has the wrong size")
        pixels[plane, 0, *outer] = segment
    return pixels


def _starts_as_jpeg(page: TiffPage) -> bool:
    """Whether its first strip is a whole JPEG file, as a few writers of the old style have it."""
    page.parent.filehandle.seek(page.dataoffsets[0])
    is_one = len(page.dataoffsets) == 1
    return is_one and page.parent.filehandle.read(2) == jpeg_segments.START


def _decode_segment(page: TiffPage, data: bytes, index: int) -> np.ndarray:
    try:
        segment = page.decode(data, index, jpegtables=page.jpegtables, jpegheader=page.jpegheader)[
            0
        ]
    except Exception:
        if not _padded_rows(page) or not _is_last_strip(page, index):
            raise
        segment = _as_one_strip(page, _padded_rows(page)).decode(data, 0)[0]
    assert segment is not None
    return segment[0]


def _padded_rows(page: TiffPage) -> int:
    """The rows of the last strip if its writer filled it up, which libtiff allows; else 0."""
    rows = page.tags.valueof(_ROWS_PER_STRIP, 0)
    if page.is_tiled or page.imagedepth > 1 or page.compression not in LOSSLESS_CODECS:
        return 0
    is_modest = 0 < rows * page.imagewidth <= max(page.size, _LARGEST_PADDED)
    return rows if is_modest and page.imagelength % rows else 0


def _is_last_strip(page: TiffPage, index: int) -> bool:
    return (index + 1) % -(-page.imagelength // segment_shape(page)[0]) == 0


def _as_one_strip(page: TiffPage, rows: int) -> TiffPage:
    """The page as it would be if it were just one strip of so many rows."""
    page.parent.filehandle.seek(page.offset)
    strip = TiffPage(page.parent, index=page.index)
    strip.imagelength = strip.rowsperstrip = rows
    strip.shaped = (*page.shaped[:2], rows, *page.shaped[3:])
    return strip


def _decode_fax(page: TiffPage, data: bytes, index: int) -> np.ndarray:
    rows, columns = segment_shape(page)
    if not page.is_tiled and _is_last_strip(page, index):
        rows = page.imagelength % rows or rows
    return libtiff.decode_fax(page, data, rows, columns)


def _decode_jpeg(page: TiffPage, data: bytes, _: int) -> np.ndarray:
    """Bands are not YCbCr, unless the stream itself says so."""
    space = None if b"JFIF\0" in data[:16] else _AS_STORED.get(page.shaped[-1])
    return with_samples(
        imagecodecs.jpeg8_decode(
            data, tables=page.jpegtables, colorspace=space, outcolorspace=space
        )
    )


def _decode_lerc(page: TiffPage, data: bytes, _: int) -> np.ndarray:
    """libtiff moves NaN, and alpha that is on or off, into LERC's mask."""
    values, valid = imagecodecs.lerc_decode(data, masks=True)
    samples = page.shaped[-1]
    if values.ndim == 3 and values.shape[-1] > samples:  # each band was coded with its own mask
        values = np.moveaxis(values, 0, -1)
    values = with_samples(values)
    if valid is None:
        valid = np.ones(values.shape[:2], bool)
    valid = np.moveaxis(valid.reshape(-1, *values.shape[:2]), 0, -1)
    if values.dtype.kind == "f":
        return np.where(valid, values, np.nan)
    if values.shape[-1] == samples - 1:
        return np.dstack([values, valid * np.uint8(255)])
    return values
