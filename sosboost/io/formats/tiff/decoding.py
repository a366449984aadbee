"""Decode the pixels of one TIFF page, where tifffile alone would not give what libtiff does."""

import re
import struct
from collections.abc import Callable
from contextlib import suppress
from math import prod
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np
from tifffile import COMPRESSION, PHOTOMETRIC, PREDICTOR, TiffFile, TiffPage

from sosboost.io.formats import jpeg_segments
from sosboost.io.formats.on_disk import opened, shareable
from sosboost.io.formats.tiff.layout import LOSSLESS_CODECS
from sosboost.io.isolation import isolated
from sosboost.io.picture import with_samples

_AS_STORED = {3: "RGB", 4: "CMYK"}  # the same space in and out stops libjpeg from converting
_HEAD = 2048  # Bytes of a strip or tile in which its codec states a size.
# What comes before the lengths of the axes in the streams of PNG, JPEG 2000 and LERC.
_SIZE_FIELDS = {rb"IHDR": ">II", rb"\xff\x4f\xff\x51....": ">II"}
_SIZE_FIELDS |= {rb"^Lerc2 \x03.{7}": "<II", rb"^Lerc2 [\x04-\x07].{7}": "<III"}
_SLACK = 4  # Codecs pad a stream to whole blocks, and some writers code all planes as one.


def ignore_idle_predictor(page: TiffPage) -> None:
    """A predictor is part of a codec. Editors leave its tag behind when they decompress."""
    if page.compression == COMPRESSION.NONE:
        page.predictor = PREDICTOR.NONE


def decode(page: TiffPage, file: BinaryIO) -> np.ndarray:
    """The stored samples, in the shape of `page.shaped`."""
    if page.compression in LOSSLESS_CODECS:
        return _decode(page)
    _check_stream_sizes(page, file)
    if page.compression == COMPRESSION.JPEG:
        return _decode(page)
    return isolated(_decode_at, shareable(file), page.offset)  # The rare codecs are less robust.


def _check_stream_sizes(page: TiffPage, file: BinaryIO) -> None:
    """An image codec takes as much memory as its own header asks for, whatever the tags say."""
    most = _SLACK * max(prod(page.chunks), 1 << 16)
    for offset, size in zip(page.dataoffsets, page.databytecounts, strict=False):
        file.seek(offset)
        if _pixels_declared_in(file.read(min(size, _HEAD))) > most:
            raise ValueError("a strip or tile is far larger than its tags say")


def _pixels_declared_in(head: bytes) -> int:
    with suppress(ValueError, struct.error):  # damage is for the codec to report
        if head.startswith(jpeg_segments.START):
            frame = jpeg_segments.frame_of(head, 0)
            return frame.height * frame.width
        for marker, fields in _SIZE_FIELDS.items():
            if found := re.search(marker, head[:128], re.DOTALL):
                return prod(struct.unpack_from(fields, head, found.end()))
    return 0


def _decode_at(source: Path | bytes, offset: int) -> np.ndarray:
    with opened(source) as file, TiffFile(file, name="image.tif", _multifile=False) as tiff:
        tiff.filehandle.seek(offset)
        return _decode(TiffPage(tiff, index=0))


def _decode(page: TiffPage) -> np.ndarray:
    separate, *_, interleaved = page.shaped
    colour = page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR)
    if page.compression == COMPRESSION.LERC and page.imagedepth == 1:
        return _assemble(page, _decode_lerc)
    if page.compression == COMPRESSION.JPEG and (separate > 1 or (interleaved > 2 and not colour)):
        return _assemble(page, _decode_jpeg)
    return page.asarray(maxworkers=1).reshape(page.shaped)


def _assemble(page: TiffPage, decoder: Callable[[TiffPage, bytes], np.ndarray]) -> np.ndarray:
    separate, _, height, width, _ = page.shaped
    rows = page.tilelength if page.is_tiled else page.rowsperstrip
    columns = page.tilewidth if page.is_tiled else width
    pixels = np.full(page.shaped, page.nodata, page.dtype)
    grid = np.ndindex(separate, -(-height // rows), -(-width // columns))
    file = page.parent.filehandle
    for (plane, row, column), offset, size in zip(
        grid, page.dataoffsets, page.databytecounts, strict=False
    ):
        if offset and size:
            file.seek(offset)
            into = pixels[plane, 0, row * rows :, column * columns :][:rows, :columns]
            segment = decoder(page, file.read(size))[: into.shape[0], : into.shape[1]]
            if segment.shape != into.shape:
                raise ValueError("a strip or tile has the wrong size")
            into[...] = segment
    return pixels


def _decode_jpeg(page: TiffPage, data: bytes) -> np.ndarray:
    """Bands are not YCbCr, unless the stream itself says so."""
    space = None if b"JFIF\0" in data[:16] else _AS_STORED.get(page.shaped[-1])
    return with_samples(
        imagecodecs.jpeg8_decode(
            data, tables=page.jpegtables, colorspace=space, outcolorspace=space
        )
    )


def _decode_lerc(page: TiffPage, data: bytes) -> np.ndarray:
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
