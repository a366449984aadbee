"""GIF. Pillow codes one frame at a time: it composes some wrongly, and merges equal ones."""

import struct
from dataclasses import dataclass, field
from fractions import Fraction
from typing import BinaryIO

import numpy as np
from PIL import GifImagePlugin

from sosboost.io.formats import pillow
from sosboost.io.formats.gif_patches import COLOURS, KEY, Screen, patch_of
from sosboost.io.picture import (
    CREDENTIALS,
    Header,
    Metadata,
    Options,
    Page,
    Picture,
    Series,
    check_pixels,
    decode_text,
    gray_as_rgb,
)

_HEADER = struct.Struct("<6sHHBBB")
_EXTENSION, _IMAGE, _TRAILER = b"!", b",", b";"
_CONTROL, _COMMENT, _APPLICATION = b"!\xf9", b"!\xfe", b"!\xff"
_LOOP = _APPLICATION + b"\x0bNETSCAPE2.0\x03\x01"
_ICC, _XMP = _APPLICATION + b"\x0bICCRGBG1012", _APPLICATION + b"\x0bXMP DataXMP"
_CREDENTIALS = _APPLICATION + b"\x0bC2PA_GIF"
_XMP_TRAILER = 258
_LEAVE, _CLEAR = 1, 2  # what becomes of a frame when the next is due
_RESTORE = (3, 4)  # early encoders wrote 4
_INTERLACED = 0x40
_GRAYS = bytes(level for level in range(COLOURS) for _ in range(3))


@dataclass
class Layout:
    aspect: int = 0
    extensions: list[bytes] = field(default_factory=list)  # all but the frames' controls


def read_header(file: BinaryIO) -> Header:
    data = file.read()
    return _header_of(data, _split(data)[0])


def read(file: BinaryIO, max_pixels: int) -> Picture:
    data = file.read()
    _, width, height, flags, _, aspect = _HEADER.unpack_from(data)
    check_pixels(max(width * height, 1), max_pixels)
    blocks, end = _split(data)
    header = _header_of(data, blocks)
    header.check(max_pixels)
    shape, _ = header.series[0]
    palette = data[_HEADER.size : _HEADER.size + _palette_size(flags)]
    pixels = _compose(blocks, palette, (*shape[:3], 4))
    signed = any(block.startswith(_CREDENTIALS) for block in blocks)
    blocks = [block for block in blocks if not block.startswith(_CREDENTIALS)]
    extensions = [b for b in blocks if b[:1] == _EXTENSION and not b.startswith(_CONTROL)]
    metadata = _metadata_in(blocks)
    metadata.lost += [CREDENTIALS] * signed
    metadata.note_trailing(data[end:])
    samples = [0] if pillow.is_gray(pixels) and not metadata.icc else [0, 1, 2]
    samples += [3] * any((frame[..., 3] < 255).any() for frame in pixels)
    series = Series.of(np.take(pixels, samples, axis=-1))
    return Picture("gif", [series], metadata, Layout(aspect, extensions), encoded=data)


def _header_of(data: bytes, blocks: list[bytes]) -> Header:
    _, width, height, *_ = _HEADER.unpack_from(data)
    boxes = [struct.unpack_from("<x4H", block) for block in blocks if block[:1] == _IMAGE]
    for left, top, columns, rows in boxes[:1]:  # viewers enlarge the screen to the first frame
        width, height = max(width, left + columns), max(height, top + rows)
    if any(left + columns > width or top + rows > height for left, top, columns, rows in boxes):
        raise ValueError("a frame lies outside the image")
    return Header("gif", [((len(boxes), height, width, 3), "u1")], is_exact=False)


def _palette_size(flags: int) -> int:
    return 3 * (2 << (flags & 7)) if flags & 0x80 else 0


def _split(data: bytes) -> tuple[list[bytes], int]:
    """The extensions and images, and the offset after the trailer."""
    _, _, _, flags, _, _ = _HEADER.unpack_from(data)
    blocks, start = [], _HEADER.size + _palette_size(flags)
    try:
        while data[start] != _TRAILER[0]:
            if data[start] == _EXTENSION[0]:
                end = start + 2
            elif data[start] == _IMAGE[0]:
                end = start + 11 + _palette_size(data[start + 9])
            elif data[start] == 0:  # padding
                start += 1
                continue
            else:
                raise ValueError("it holds a part of an unknown kind")
            while data[end]:
                end += data[end] + 1
            blocks.append(data[start : end + 1])
            start = end + 1
    except IndexError:
        raise ValueError("it ends too early") from None
    return blocks, start + 1


def _compose(blocks: list[bytes], palette: bytes, shape: tuple[int, ...]) -> np.ndarray:
    """Every frame in RGBA as browsers show it, on a canvas that starts transparent."""
    shown, canvas = np.empty(shape, np.uint8), np.zeros(shape[1:], np.uint8)
    frames, flags, key = iter(shown), 0, 0
    for block in blocks:
        if block.startswith(_CONTROL):
            flags, key = block[3], block[6]
        elif block.startswith(_IMAGE):
            left, top = struct.unpack_from("<xHH", block)
            indices = _decode(block)
            table = block[10 : 10 + _palette_size(block[9])] or palette or _GRAYS
            colours = np.full((COLOURS, 4), 255, np.uint8)
            colours[:, :3] = np.frombuffer(table.ljust(3 * COLOURS, b"\0"), "u1").reshape(-1, 3)
            colours[key, 3] = 0 if flags & 1 else 255
            patch = colours[indices]
            region = canvas[top:, left:][: indices.shape[0], : indices.shape[1]]
            before = region.copy()
            np.copyto(region, patch, where=patch[..., 3:] >= region[..., 3:])
            next(frames)[...] = canvas
            if (disposal := flags >> 2 & 7) in (_CLEAR, *_RESTORE):
                region[...] = 0 if disposal == _CLEAR else before
            flags = 0  # a control block applies to one image
    return shown


def _decode(image: bytes) -> np.ndarray:
    """The palette indices of one image, which Pillow gets as a gray file of its own."""
    width, height, flags = struct.unpack_from("<5xHHB", image)
    if not width * height:
        return np.zeros((height, width), np.uint8)
    head = _HEADER.pack(b"GIF89a", width, height, 0xF7, 0, 0) + _GRAYS
    descriptor = _IMAGE + struct.pack("<4xHHB", width, height, flags & _INTERLACED)
    data = head + descriptor + image[10 + _palette_size(flags) :] + _TRAILER
    return np.asarray(pillow.open_image(data, "GIF"))


def _payload(block: bytes, start: int) -> bytes:
    parts = []
    while block[start]:
        parts.append(block[start + 1 : start + 1 + block[start]])
        start += block[start] + 1
    return b"".join(parts)


def _metadata_in(blocks: list[bytes]) -> Metadata:
    metadata, delay = Metadata(plays=1), 0
    for block in blocks:
        if block.startswith(_IMAGE):
            metadata.durations.append(Fraction(delay, 100))
            delay = 0
        elif block.startswith(_CONTROL):
            delay = int.from_bytes(block[4:6], "little")
        elif block.startswith(_LOOP):
            repeats = int.from_bytes(block[len(_LOOP) :][:2], "little")
            metadata.plays = repeats + 1 if repeats else 0
        elif block.startswith(_COMMENT):
            metadata.text.append(("Comment", decode_text(_payload(block, len(_COMMENT)))))
        elif block.startswith(_ICC):
            metadata.icc = _payload(block, len(_ICC))
        elif block.startswith(_XMP):
            metadata.xmp = block[len(_XMP) : -_XMP_TRAILER]
        else:
            metadata.native.append("GIF extensions")
    if len(metadata.durations) == 1:
        metadata.durations = []
    return metadata


def write(picture: Picture, pages: list[Page], target: BinaryIO, options: Options) -> list[str]:
    metadata = picture.metadata
    layout = picture.layout or Layout(extensions=_extensions_for(metadata, len(pages)))
    _, height, width, _ = pages[0].series.pixels.shape
    target.write(_HEADER.pack(b"GIF89a", width, height, 0x70, 0, layout.aspect))
    target.writelines(layout.extensions)
    transparent = bool(pages[0].series.alpha)
    all_exact, screen = True, Screen()
    for index, page in enumerate(pages):
        pixels = gray_as_rgb(page.pixels())
        colours = pixels[..., :3]
        if transparent:  # Only clearing the screen can make a pixel transparent again.
            patch, flags = patch_of(colours, pixels[..., 3] > 0, keyed=True), _CLEAR << 2
        else:
            patch, flags = screen.patch_for(colours), _LEAVE << 2
        if len(pages) > 1:
            patch = patch.with_no_plain_ramp()
        all_exact &= patch.is_exact
        delay = min(round(metadata.duration(index) * 100), 0xFFFF) if len(pages) > 1 else 0
        target.write(_CONTROL + struct.pack("<BBHBx", 4, flags | patch.keyed, delay, KEY))
        target.writelines(
            GifImagePlugin.getdata(patch.image(), patch.corner, include_color_table=True)
        )
    target.write(_TRAILER)
    return [] if all_exact else [f"GIF holds {COLOURS} colours a frame, so colours were reduced"]


def _extensions_for(metadata: Metadata, frames: int) -> list[bytes]:
    extensions = []
    if frames > 1 and metadata.plays != 1:
        repeats = min(max(metadata.plays - 1, 0), 0xFFFF)
        extensions.append(_LOOP + struct.pack("<Hx", repeats))
    for text in metadata.comments():
        parts = (text[start : start + 255] for start in range(0, len(text), 255))
        extensions.append(_COMMENT + b"".join(bytes([len(p)]) + p for p in parts) + b"\0")
    return extensions
