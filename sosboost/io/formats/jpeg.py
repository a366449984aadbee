"""JPEG and MPO. libjpeg codes the pixels; the metadata segments are copied as they are."""

import re
import struct
from typing import BinaryIO, NamedTuple

import imagecodecs
import numpy as np

from sosboost.io.formats import jpeg_segments
from sosboost.io.formats.jpeg_segments import END, START, Frame, Segment
from sosboost.io.picture import (
    CREDENTIALS,
    DEFAULT_QUALITY,
    Colour,
    Header,
    Options,
    Page,
    Picture,
    Series,
    check_pixels,
    unsigned_type,
    with_samples,
    without_single_sample,
)

_COLOURS: dict[int, Colour] = {1: "gray", 3: "RGB", 4: "CMYK"}
_LOSSLESS = 0xC3
_THUMBNAIL_CLASS = 1
_GAIN_MAP = re.compile(rb"hdrgm:|HDRGainMap|urn:iso:std:iso:ts:21496|urn:com:apple:photo")


class Part(NamedTuple):
    """One image of the file."""

    segments: list[Segment]
    lossless: bool = False
    auxiliary: bytes = b""  # all of it, if it is a gain map or a matte and not a photo


class Layout(NamedTuple):
    parts: list[Part]
    trailer: bytes = b""  # such as the video of a motion photo


def read(file: BinaryIO, max_pixels: int) -> Picture:
    data = file.read()
    _header_of(jpeg_segments.frame_of(data, 0)).check(max_pixels)
    previews, notes = _locate_images(data)
    frames = [jpeg_segments.frame_of(data, start) for start in previews]
    check_pixels(sum(frame.height * frame.width for frame in frames), max_pixels)
    parts, series, last = [], list[Series](), 0
    for (start, preview), frame in zip(previews.items(), frames, strict=True):
        *inner, (end, _) = jpeg_segments.split(data, start)
        if between := data[last:start].strip(b"\0\xff"):
            notes.append(f"not kept: {len(between):,} bytes between its images")
        stream, last = data[start:end], max(last, end + len(END))
        jpeg_segments.check_scans([segment for _, segment in inner], frame)
        kept = [s for _, s in inner if s.is_metadata and not s.is_adobe]
        if signed := jpeg_segments.credentials_in(kept):
            kept = [s for s in kept if s not in signed]
            notes.append(f"not kept: {CREDENTIALS}")
        kept = [s for s in kept if len(previews) > 1 or not s.is_index]
        if start and any(_GAIN_MAP.search(segment.data) for segment in kept):
            parts.append(Part([], auxiliary=stream + END))
            continue
        parts.append(Part(kept, frame.marker == _LOSSLESS))
        pixels = _decode(stream, frame)[np.newaxis]
        white = None if frame.bits == pixels.itemsize * 8 else 2**frame.bits - 1
        colour = _COLOURS[frame.components]
        series.append(Series(pixels, colour, (), [len(series)], white, preview=preview))
    metadata = jpeg_segments.metadata_in(parts[0].segments)
    metadata.notes = notes
    metadata.native += ["gain maps and mattes"] * (len(series) < len(parts))
    metadata.native += ["the data after the image"] * bool(data[last:].strip(b"\0\xff\r\n"))
    layout = Layout(parts, data[last:])
    return Picture("jpeg", series, metadata, layout, not parts[0].lossless, encoded=data)


def _header_of(frame: Frame) -> Header:
    shape = (1, frame.height, frame.width, frame.components)
    return Header("jpeg", [(shape, unsigned_type(frame.bits))], _COLOURS.get(frame.components))


def _locate_images(data: bytes) -> tuple[dict[int, bool], list[str]]:
    """Whether the image at each offset is a preview, and notes."""
    try:
        index = jpeg_segments.index_in(data)
    except (ValueError, struct.error):
        return {0: False}, ["its index of further images is damaged, and was dropped"]
    if index is None:
        return {0: False}, []
    others = {
        index.origin + offset: kind >> 16 & 0xFF == _THUMBNAIL_CLASS
        for kind, _, offset, _ in index.entries[1:]
    }
    if len(others) == len(index.entries) - 1 and all(data.startswith(START, at) for at in others):
        return {0: False} | others, []
    *_, (end, _) = jpeg_segments.split(data)
    # Editors keep the index as it was, whether they drop the other images or move them.
    moved, start = list[int](), data.find(START + b"\xff", end)
    while start > 0 and len(moved) < len(others):
        moved.append(start)
        *_, (end, _) = jpeg_segments.split(data, start)
        start = data.find(START + b"\xff", end)
    if not moved:
        return {0: False}, ["its index of further images was dropped, as the file holds none"]
    if len(moved) < len(index.entries) - 1:
        raise ValueError("it holds fewer images than it declares")
    return {0: False} | dict(zip(moved, others.values(), strict=True)), []


def _decode(stream: bytes, frame: Frame) -> np.ndarray:
    """The pixels of an image that is given without its end marker."""
    if frame.components not in _COLOURS:
        raise ValueError(f"it has {frame.components} colour components")
    space = "CMYK" if frame.components == 4 else None
    pixels = imagecodecs.jpeg8_decode(stream + END, outcolorspace=space)
    # libjpeg fills in missing blocks without an error. If none is missing, more bits change
    # nothing. Arithmetic coding, whose markers follow these, may end early by design.
    if frame.marker <= _LOSSLESS:
        padded = stream.rstrip(b"\xff") + b"\x5a\xa7" * 32 + END
        if not np.array_equal(pixels, imagecodecs.jpeg8_decode(padded, outcolorspace=space)):
            raise ValueError("part of its pixel data is missing")
    if space:
        np.invert(pixels, out=pixels)  # JPEG stores CMYK as Photoshop does, with 0 for full ink
    return with_samples(pixels)


def write(picture: Picture, pages: list[Page], target: BinaryIO, options: Options) -> list[str]:
    layout, notes = picture.layout, []
    if layout is None:
        jfif = pages[0].series.colour != "CMYK"
        layout = Layout([Part(list(jpeg_segments.segments_for(picture.metadata, jfif)))])
        if picture.metadata.resolution and not jfif:
            notes.append("not kept in a CMYK JPEG: the resolution")
    remaining = iter(pages)
    images = [
        part.auxiliary or _encode(next(remaining), part, options.quality or DEFAULT_QUALITY)
        for part in layout.parts
    ]
    target.writelines([jpeg_segments.with_updated_index(images), *images[1:], layout.trailer])
    return notes


def _encode(page: Page, part: Part, quality: int) -> bytes:
    pixels, white = without_single_sample(page.pixels()), page.series.white
    space = "CMYK" if page.series.colour == "CMYK" else None
    encoded = imagecodecs.jpeg8_encode(
        ~pixels if space else pixels,
        level=quality,
        colorspace=space,
        outcolorspace=space,
        subsampling="444",
        optimize=True,
        lossless=part.lossless,
        bitspersample=white.bit_length() if white else pixels.itemsize * 8,
    )
    return jpeg_segments.replace_metadata(bytes(encoded), part.segments)
