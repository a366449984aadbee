"""JPEG and MPO. libjpeg codes the pixels; the metadata segments are copied as they are."""

import re
import struct
from functools import partial
from typing import BinaryIO, NamedTuple

import imagecodecs
import numpy as np

from sosboost.compute.threads import ordered_map
from sosboost.io.formats import jpeg_segments, maker_note
from sosboost.io.formats.jpeg_segments import END, START, Frame, Segment
from sosboost.io.formats.refusals import unsupported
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
_THUMBNAIL, _UNDEFINED, _GAIN_MAP = 1, 0, 5  # the classes of a multi-picture file's images
_MARKED_AS_DATA = re.compile(
    rb"hdrgm:|HDRGainMap|urn:iso:std:iso:ts:21496|urn:com:apple:photo|apple\.com/(pixeldata|depth)"
)
_DATA = "gain maps, depth maps or mattes"
_UNSUPPORTED = dict.fromkeys((0xC5, 0xC6, 0xC7, 0xCD, 0xCE, 0xCF), "hierarchical JPEG")
_UNSUPPORTED |= {0xCB: "lossless JPEG with arithmetic coding", 0xF7: "JPEG-LS"}
_FROM_COLOUR_DIFFERENCES = np.array([[0, -0.344, 1.772], [1.402, -0.714, 0]])
_DITHERED_ROWS = 64


class Part(NamedTuple):
    """One image of the file."""

    segments: list[Segment]
    lossless: bool = False
    auxiliary: bytes = b""  # all of it, if it is a gain map or a matte and not a photo


class Layout(NamedTuple):
    parts: list[Part]
    trailer: bytes = b""  # such as the video of a motion photo
    places: tuple[int, int] = (0, 0)  # of the EXIF and the trailer in the input


def read_header(file: BinaryIO) -> Header:
    """Of the first image, which a multi-picture file's others follow."""
    return _header_of(_first_frame(file.read()))


def read(file: BinaryIO, max_pixels: int) -> Picture:
    data = file.read()
    first = _first_frame(data)
    _header_of(first).check(max_pixels)
    classes, notes = _locate_images(data)
    frames = [jpeg_segments.frame_of(data, start) for start in classes]
    check_pixels(sum(frame.height * frame.width for frame in frames), max_pixels)
    parts, series, lost, last = [], list[Series](), [], 0
    for (start, kind), frame in zip(classes.items(), frames, strict=True):
        *inner, (end, _) = jpeg_segments.split(data, start)
        if between := data[last:start].strip(b"\0\xff"):
            lost.append(f"{len(between):,} bytes between its images")
        stream, last = data[start:end], max(last, end + len(END))
        jpeg_segments.check_scans([segment for _, segment in inner], frame)
        kept = [s for _, s in inner if s.is_metadata and not s.is_adobe]
        if signed := jpeg_segments.credentials_in(kept):
            kept = [s for s in kept if s not in signed]
            lost.append(CREDENTIALS)
        kept = [s for s in kept if len(classes) > 1 or not s.is_index]
        if start and not _is_photo(kind, frame, first, kept):
            parts.append(Part([], auxiliary=stream + END))
            continue
        parts.append(Part(kept, frame.marker == _LOSSLESS))
        pixels = _decode(stream, frame)[np.newaxis]
        white = None if frame.bits == pixels.itemsize * 8 else 2**frame.bits - 1
        colour, preview = _COLOURS[frame.components], kind == _THUMBNAIL
        series.append(Series(pixels, colour, (), [len(series)], white, preview=preview))
    metadata = jpeg_segments.metadata_in(parts[0].segments)
    metadata.notes, metadata.lost = notes, lost
    metadata.data += [_DATA] * (len(series) < len(parts))
    metadata.native += ["the data after the image"] * bool(data[last:].strip(b"\0\xff\r\n"))
    layout = Layout(parts, data[last:], (jpeg_segments.exif_start(data), last))
    return Picture("jpeg", series, metadata, layout, not parts[0].lossless, encoded=data)


def _first_frame(data: bytes) -> Frame:
    frame = jpeg_segments.frame_of(data, 0)
    if feature := _UNSUPPORTED.get(frame.marker):
        raise unsupported(feature)
    if frame.components == 2:
        raise unsupported("JPEG with two channels")
    if frame.width and not frame.height:
        raise unsupported("JPEG that states its height after its pixels")
    return frame


def _is_photo(kind: int, frame: Frame, first: Frame, segments: list[Segment]) -> bool:
    """Whether a later image is a picture. One of no stated class must be shaped like the first."""
    if kind == _GAIN_MAP or any(_MARKED_AS_DATA.search(segment.data) for segment in segments):
        return False
    return kind != _UNDEFINED or _header_of(frame) == _header_of(first)


def _header_of(frame: Frame) -> Header:
    shape = (1, frame.height, frame.width, frame.components)
    return Header("jpeg", [(shape, unsigned_type(frame.bits))], _COLOURS.get(frame.components))


def _locate_images(data: bytes) -> tuple[dict[int, int], list[str]]:
    """The class of the image at each offset, and notes."""
    try:
        index = jpeg_segments.index_in(data)
    except (ValueError, struct.error):
        return {0: _UNDEFINED}, ["its index of further images is damaged, and was dropped"]
    if index is None:
        return {0: _UNDEFINED}, []
    others = {index.origin + offset: kind >> 16 & 0xFF for kind, _, offset, _ in index.entries[1:]}
    if len(others) == len(index.entries) - 1 and all(data.startswith(START, at) for at in others):
        return {0: _UNDEFINED} | others, []
    *_, (end, _) = jpeg_segments.split(data)
    # Editors keep the index as it was, whether they drop the other images or move them.
    moved, start = list[int](), data.find(START + b"\xff", end)
    while start > 0 and len(moved) < len(others):
        moved.append(start)
        *_, (end, _) = jpeg_segments.split(data, start)
        start = data.find(START + b"\xff", end)
    if not moved:
        return {0: _UNDEFINED}, ["its index of further images was dropped, as the file holds none"]
    if len(moved) < len(index.entries) - 1:
        raise ValueError("it holds fewer images than it declares")
    return {0: _UNDEFINED} | dict(zip(moved, others.values(), strict=True)), []


def _decode(stream: bytes, frame: Frame) -> np.ndarray:
    """The pixels of an image that is given without its end marker."""
    if frame.components not in _COLOURS:
        raise ValueError(f"it has {frame.components} colour components")
    space = "CMYK" if frame.components == 4 else None
    # libjpeg fills in missing blocks without an error. If none is missing, more bits change
    # nothing. Arithmetic coding, whose markers follow these, may end early by design.
    streams = [stream + END]
    if frame.marker <= _LOSSLESS:
        streams.append(stream.rstrip(b"\xff") + b"\x5a\xa7" * 32 + END)
    pixels, *padded = ordered_map(partial(imagecodecs.jpeg8_decode, outcolorspace=space), streams)
    if padded and not all(map(np.array_equal, pixels, padded[0])):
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
    images = [part.auxiliary or _encode(next(remaining), part, options) for part in layout.parts]
    images[0] = jpeg_segments.with_updated_index(images)
    if layout.trailer:
        start = sum(map(len, images))
        images[0] = maker_note.pointing_into(layout.trailer, images[0], layout.places, start)
    target.writelines([*images, layout.trailer])
    return notes


def _with_colour_dither(pixels: np.ndarray) -> np.ndarray:
    """Half a level in both colour differences, in cells of 2x2 pixels, which compression keeps."""
    from scipy import ndimage

    random, dithered = np.random.default_rng(0), np.empty_like(pixels)
    for top in range(0, len(pixels), _DITHERED_ROWS):
        rows = pixels[top : top + _DITHERED_ROWS]
        height, width, _ = rows.shape
        cells = random.normal(0, 0.5, (-(-height // 2), -(-width // 2), 2))
        cells = np.einsum("hwd,dc->hwc", cells, _FROM_COLOUR_DIFFERENCES)
        dither = cells.repeat(2, axis=0).repeat(2, axis=1)[:height, :width]
        # Where neighbours are equal, as on a clean page, there is no grain and so no dither.
        has_grain = rows != np.roll(rows, 1, axis=1)
        has_grain = ndimage.maximum_filter(has_grain.any(axis=2), 5)[..., None]
        dithered[top : top + height] = np.rint(rows + np.where(has_grain, dither, 0)).clip(0, 255)
    return dithered


def _encode(page: Page, part: Part, options: Options) -> bytes:
    pixels, white = without_single_sample(page.pixels()), page.series.white
    space = "CMYK" if page.series.colour == "CMYK" else None
    is_lossy_rgb = pixels.shape[2:] == (3,) and pixels.dtype == np.uint8 and not part.lossless
    if options.has_grain and is_lossy_rgb:
        pixels = _with_colour_dither(pixels)
    encoded = imagecodecs.jpeg8_encode(
        ~pixels if space else pixels,
        level=options.quality or DEFAULT_QUALITY,
        colorspace=space,
        outcolorspace=space,
        subsampling="444",
        optimize=True,
        lossless=part.lossless,
        bitspersample=white.bit_length() if white else pixels.itemsize * 8,
    )
    return jpeg_segments.replace_metadata(bytes(encoded), part.segments)
