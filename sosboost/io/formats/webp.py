"""WebP. The container is put together here, as libwebp's own merges frames that are equal."""

import struct
from collections.abc import Iterable, Iterator
from fractions import Fraction
from io import BytesIO
from typing import BinaryIO, NamedTuple

import numpy as np
from PIL import Image

from sosboost.io.formats import pillow
from sosboost.io.picture import (
    CREDENTIALS,
    DEFAULT_QUALITY,
    Header,
    Metadata,
    Options,
    Page,
    Picture,
    Series,
    decode_text,
    gray_as_rgb,
)

Chunk = tuple[bytes, bytes]
_RIFF_HEADER, _FRAME_HEADER = 12, 16
_BITSTREAM = (b"ALPH", b"VP8 ", b"VP8L")
_KNOWN = (*_BITSTREAM, b"VP8X", b"ICCP", b"ANIM", b"ANMF", b"EXIF", b"XMP ")
_FLAGS = {b"ICCP": 0x20, b"EXIF": 0x08, b"XMP ": 0x04, b"ANIM": 0x02}
_ALPHA_FLAG = 0x10
_NO_BLENDING = b"\x02"
_MAX_24_BITS = 0xFFFFFF


class Layout(NamedTuple):
    background: bytes
    unknown: list[Chunk]


def read_header(file: BinaryIO) -> Header:
    data = file.read()
    return _header_of(data, _chunks_in(data)[0])


def read(file: BinaryIO, max_pixels: int) -> Picture:
    data = file.read()
    chunks, end = _chunks_in(data)
    _header_of(data, chunks).check(max_pixels)
    frames = [body for kind, body in chunks if kind == b"ANMF"]
    image = pillow.open_image(data, "WEBP")
    pixels = pillow.decode_frames(image, max(len(frames), 1), image.mode)
    single = dict(chunks)
    animation = single.get(b"ANIM", bytes(6))
    unknown = [chunk for chunk in chunks if chunk[0] not in (*_KNOWN, b"C2PA")]
    metadata = Metadata(
        icc=single.get(b"ICCP", b""),
        exif=single.get(b"EXIF", b"").removeprefix(b"Exif\0\0"),
        xmp=single.get(b"XMP ", b""),
        durations=[Fraction(int.from_bytes(frame[12:15], "little"), 1000) for frame in frames],
        plays=int.from_bytes(animation[4:6], "little"),
        native=[f"the WebP chunk {decode_text(kind)}" for kind, _ in unknown],
    )
    inner = {kind for frame in frames for kind, _ in _split(frame[_FRAME_HEADER:])}
    metadata.lost += [CREDENTIALS] * (b"C2PA" in single)
    metadata.lost += ["unknown chunks inside its frames"] * bool(inner - {*_BITSTREAM})
    metadata.note_trailing(data[end:])
    lossy = b"VP8 " in single or b"VP8 " in inner
    layout = Layout(animation[:4], unknown)
    return Picture("webp", [Series.of(pixels)], metadata, layout, lossy, data if lossy else b"")


def _chunks_in(data: bytes) -> tuple[list[Chunk], int]:
    """The chunks, and the offset at which they end."""
    end = 8 + int.from_bytes(data[4:8], "little")
    if end > len(data):
        raise ValueError("it ends too early")
    return list(_split(data[_RIFF_HEADER:end])), end


def _header_of(data: bytes, chunks: list[Chunk]) -> Header:
    frames = sum(kind == b"ANMF" for kind, _ in chunks)
    width, height, has_alpha = _canvas_in(data)
    return Header("webp", [((max(frames, 1), height, width, 4 if has_alpha else 3), "u1")])


def _canvas_in(data: bytes) -> tuple[int, int, bool]:
    """The width, the height, and whether there is alpha."""
    if data[12:16] == b"VP8X":
        width, height = (int.from_bytes(data[at : at + 3], "little") + 1 for at in (24, 27))
        return width, height, bool(data[20] & _ALPHA_FLAG)
    if data[12:16] == b"VP8L":
        (bits,) = struct.unpack_from("<I", data, 21)
        return (bits & 0x3FFF) + 1, (bits >> 14 & 0x3FFF) + 1, bool(bits >> 28 & 1)
    width, height = struct.unpack_from("<HH", data, 26)
    return width & 0x3FFF, height & 0x3FFF, False


def _split(data: bytes) -> Iterator[Chunk]:
    start = 0
    while start < len(data):
        kind, size = struct.unpack_from("<4sI", data, start)
        if start + 8 + size > len(data):
            raise ValueError("it ends too early")
        yield kind, data[start + 8 : start + 8 + size]
        start += 8 + size + size % 2


def _join(chunks: Iterable[Chunk]) -> bytes:
    return b"".join(
        struct.pack("<4sI", kind, len(body)) + body + bytes(len(body) % 2) for kind, body in chunks
    )


def _in_24_bits(*values: int) -> bytes:
    return b"".join(min(value, _MAX_24_BITS).to_bytes(3, "little") for value in values)


def write(picture: Picture, pages: list[Page], target: BinaryIO, options: Options) -> list[str]:
    metadata, layout = picture.metadata, picture.layout or Layout(bytes(4), [])
    lossy = picture.lossy or (options.quality is not None and picture.format != "webp")
    quality = (options.quality or DEFAULT_QUALITY) if lossy else None
    _, height, width, _ = pages[0].series.pixels.shape
    size = _in_24_bits(width - 1, height - 1)
    if len(pages) > 1 or metadata.durations:
        image = [(b"ANIM", layout.background + struct.pack("<H", min(metadata.plays, 0xFFFF)))]
        for index, page in enumerate(pages):
            duration = _in_24_bits(round(metadata.duration(index) * 1000))
            header = _in_24_bits(0, 0) + size + duration + _NO_BLENDING
            image.append((b"ANMF", header + _join(_encode(page.pixels(), quality))))
    else:
        image = _encode(pages[0].pixels(), quality)
    chunks = [(b"ICCP", metadata.icc), *image, (b"EXIF", metadata.exif), (b"XMP ", metadata.xmp)]
    chunks = [chunk for chunk in chunks if chunk[1]] + layout.unknown
    if len(chunks) > 1:
        flags = sum(_FLAGS.get(kind, 0) for kind, _ in chunks)
        flags += _ALPHA_FLAG * bool(pages[0].series.alpha)
        chunks.insert(0, (b"VP8X", struct.pack("<I", flags) + size))
    target.write(_join([(b"RIFF", b"WEBP" + _join(chunks))]))
    return []


def _encode(pixels: np.ndarray, quality: int | None) -> list[Chunk]:
    """One frame's bitstream, lossless if there is no quality. Alpha is always lossless."""
    encoded = BytesIO()
    effort = {"lossless": True, "quality": 25} if quality is None else {"quality": quality}
    Image.fromarray(gray_as_rgb(pixels)).save(encoded, "WEBP", exact=True, **effort)
    return [chunk for chunk in _split(encoded.getvalue()[_RIFF_HEADER:]) if chunk[0] in _BITSTREAM]
