"""BMP. It is written here, as Pillow's writer declares neither alpha nor an ICC profile."""

import struct
from functools import reduce
from operator import or_
from typing import BinaryIO, NamedTuple

import numpy as np

from sosboost.io.formats import pillow
from sosboost.io.formats.ifd import read_exactly
from sosboost.io.formats.refusals import unsupported
from sosboost.io.picture import (
    METRES_PER_INCH,
    Header,
    Metadata,
    Options,
    Page,
    Picture,
    Series,
    gray_as_rgb,
)

_FILE_HEADER = struct.Struct("<2sI4xI")
_INFO = struct.Struct("<IiiHHIIii8x")
_V5_FIELDS = struct.Struct("<4I52sIII4x")  # masks, colour space, intent, the profile's place
_CORE_SIZE, _V4_SIZE, _V5_SIZE = 12, 108, _INFO.size + _V5_FIELDS.size
_UNCOMPRESSED, _BIT_FIELDS = 0, 3
_BGRA_MASKS = (0xFF0000, 0xFF00, 0xFF, 0xFF000000)
_SRGB, _EMBEDDED, _LINKED = b"BGRs", b"DEBM", b"KNIL"
_PERCEPTUAL = 4
_UNSUPPORTED = {4: "JPEG compression", 5: "PNG compression", 6: "alpha bit fields"}
_BGRA = [2, 1, 0, 3]


class Layout(NamedTuple):
    colour_space: bytes = b""  # the fields of a version 4 or 5 header
    intent: int = _PERCEPTUAL
    undeclared_alpha: bool = False  # in the spare byte of 32 bits, as Pillow and OpenCV put it


class Head(NamedTuple):
    start: int  # of the pixels
    end: int  # of the file
    info: bytes  # the whole second header
    width: int
    height: int  # It is negative if the top row comes first.
    bits: int
    compression: int = _UNCOMPRESSED
    per_metre: tuple[int, int] = (0, 0)

    def declared(self) -> Header:
        return Header("bmp", [((1, abs(self.height), self.width, 3), "u1")], is_exact=False)


def _head_of(file: BinaryIO) -> Head:
    head = file.read(_FILE_HEADER.size + _V5_SIZE).ljust(_FILE_HEADER.size + _V5_SIZE, b"\0")
    _, end, start = _FILE_HEADER.unpack_from(head)
    info = head[_FILE_HEADER.size :]
    size, width, height, _, bits, compression, _, x, y = _INFO.unpack_from(info)
    if size == _CORE_SIZE:
        return Head(start, end, info[:size], *struct.unpack_from("<4xHHxxH", info))
    if feature := "64 bits" if bits == 64 else _UNSUPPORTED.get(compression):
        raise unsupported(f"BMP with {feature}", "convert it to PNG")
    return Head(start, end, info[:size], width, height, bits, compression, (x, y))


def read_header(file: BinaryIO) -> Header:
    return _head_of(file).declared()


def read(file: BinaryIO, max_pixels: int) -> Picture:
    head = _head_of(file)
    head.declared().check(max_pixels)
    start, end, info, width, height, bits, compression, (x, y) = head
    metadata = Metadata()
    if x > 0 and y > 0:
        metadata.resolution = (x * METRES_PER_INCH, y * METRES_PER_INCH)
    layout = _read_colour_space(file, info, metadata)
    plain_32_bits = bits == 32 and compression == _UNCOMPRESSED
    if plain_32_bits:
        stored = np.frombuffer(read_exactly(file, start, 4 * width * abs(height)), np.uint8)
        stored = stored.reshape(1, -1, width, 4)[:, :: -1 if height > 0 else 1]
        has_alpha = _looks_like_alpha(stored[..., 3])
        pixels = np.take(stored, _BGRA[: 3 + has_alpha], axis=-1)
        if not has_alpha and stored[..., 3].any():
            metadata.lost.append("stray values in the unused byte of its pixels")
    elif masks := _masks_in(file, head):
        pixels = _from_bit_fields(file, head, masks)
        if max(map(int.bit_count, masks)) > 8:
            metadata.lost.append("the bits of its samples beyond the first eight")
    else:
        file.seek(0)
        image = pillow.open_image(file.read(), "BMP")
        pixels = pillow.decode_frames(image, 1, "RGBA" if image.mode == "RGBA" else "RGB")
    if bits <= 8 and pillow.is_gray(pixels) and metadata.icc[16:20] != b"RGB ":
        pixels = pixels[..., :1].copy()
    if end > start:  # some writers leave the size out
        file.seek(end)
        metadata.note_trailing(file.read())
    layout = layout._replace(undeclared_alpha=plain_32_bits and len(info) == _INFO.size)
    return Picture("bmp", [Series.of(pixels)], metadata, layout)


def _masks_in(file: BinaryIO, head: Head) -> list[int]:
    """The bits of red, green, blue and any alpha, if the file states them."""
    if head.compression != _BIT_FIELDS or head.bits not in (16, 32):
        return []
    # They follow a short header, and are part of a longer one.
    count = 4 if len(head.info) >= _INFO.size + 16 else 3
    fields = read_exactly(file, _FILE_HEADER.size + _INFO.size, 4 * count)
    masks = list(struct.unpack(f"<{count}I", fields))
    if not all(masks[:3]):
        return []
    if sum(masks) != reduce(or_, masks) or max(masks) >> head.bits:
        raise ValueError("its bit fields overlap, or lie outside a pixel")
    return [mask for mask in masks if mask]


def _from_bit_fields(file: BinaryIO, head: Head, masks: list[int]) -> np.ndarray:
    """Pillow knows only the usual fields."""
    size, height = head.bits // 8, abs(head.height)
    row = head.width * size + -head.width * size % 4
    stored = np.frombuffer(read_exactly(file, head.start, row * height), f"<u{size}")
    stored = stored.reshape(height, -1)[:: -1 if head.height > 0 else 1, : head.width]
    pixels = np.empty((1, height, head.width, len(masks)), np.uint8)
    for sample, mask in enumerate(masks):
        # The highest 16 bits are enough, and keep the table of levels short.
        shift = max((mask & -mask).bit_length() - 1, mask.bit_length() - 16)
        top = mask >> shift
        levels = (np.arange(top + 1) * 255 // top).astype(np.uint8)
        pixels[0, ..., sample] = levels[stored >> shift & top]
    return pixels


def _looks_like_alpha(spare: np.ndarray) -> bool:
    """The standard calls the byte unused, so it takes a visible shape to make it alpha."""
    shown = int(np.count_nonzero(spare))
    return shown > spare.size / 2 or bool(shown > max(spare.size / 100, 8) and spare.max() == 255)


def _read_colour_space(file: BinaryIO, info: bytes, metadata: Metadata) -> Layout:
    if len(info) < _V4_SIZE:
        return Layout()
    fields = info.ljust(_V5_SIZE, b"\0")
    *_, space, intent, offset, size = _V5_FIELDS.unpack_from(fields, _INFO.size)
    if space.startswith(_EMBEDDED):
        metadata.icc = read_exactly(file, _FILE_HEADER.size + offset, size)
    elif space.startswith(_LINKED):
        metadata.lost.append("the link to a colour profile in another file")
        return Layout()
    elif not any(space[:4]) and any(space[4:]):
        metadata.native.append("the BMP's primaries and gamma")
    return Layout(space, intent or _PERCEPTUAL)


def write(picture: Picture, pages: list[Page], target: BinaryIO, options: Options) -> list[str]:
    metadata, layout = picture.metadata, picture.layout or Layout()
    pixels = gray_as_rgb(pages[0].pixels()) if pages[0].series.alpha else pages[0].pixels()
    height, width, samples = pixels.shape
    declare_alpha = samples == 4 and not layout.undeclared_alpha
    long_header = bool(declare_alpha or metadata.icc or layout.colour_space)
    header_size = _V5_SIZE if long_header else _INFO.size
    palette = b"".join(bytes([v, v, v, 0]) for v in range(256)) if samples == 1 else b""
    padding = bytes(-width * samples % 4)
    start = _FILE_HEADER.size + header_size + len(palette)
    end = start + height * (width * samples + len(padding))
    x, y = (min(round(dpi / METRES_PER_INCH), 2**31 - 1) for dpi in metadata.resolution or (0, 0))
    coding = _BIT_FIELDS if declare_alpha else _UNCOMPRESSED
    target.write(_FILE_HEADER.pack(b"BM", end + len(metadata.icc), start))
    target.write(_INFO.pack(header_size, width, height, 1, 8 * samples, coding, end - start, x, y))
    if long_header:
        masks = _BGRA_MASKS if declare_alpha else (0, 0, 0, 0)
        space = layout.colour_space or (_EMBEDDED if metadata.icc else _SRGB)
        place = end - _FILE_HEADER.size if metadata.icc else 0
        target.write(_V5_FIELDS.pack(*masks, space, layout.intent, place, len(metadata.icc)))
    target.write(palette)
    order = _BGRA[:samples] if samples > 1 else [0]
    target.writelines(row[:, order].tobytes() + padding for row in pixels[::-1])
    target.write(metadata.icc)
    return []
