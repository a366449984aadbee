"""PNG and APNG. libpng sees only the pixels; all other chunks are copied as they are."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from io import SEEK_CUR
from itertools import count
from typing import BinaryIO, NamedTuple

import imagecodecs
import numpy as np

from sosboost.io.formats import png_chunks
from sosboost.io.formats.png_chunks import Chunk
from sosboost.io.formats.refusals import unsupported
from sosboost.io.picture import (
    CREDENTIALS,
    Header,
    Metadata,
    Options,
    Page,
    Picture,
    Series,
    check_pixels,
    unsigned_type,
    with_samples,
    without_single_sample,
)

_COMPRESSION_LEVEL = 4
_PALETTE = 3
_RESAVE = "save it as a plain PNG in the program that made it"
_SAMPLES = {0: 1, 2: 3, _PALETTE: 3, 4: 2, 6: 4}  # of each colour type
_IMAGE_DATA = (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"acTL", b"fcTL", b"fdAT")
_APPLE_INDEX = b"iDOT"  # of the old compressed data
# A capital last letter marks a chunk that depends on the pixels. These hold for denoised ones too.
_STILL_TRUE = b"bKGD cHRM cICP cLLI gAMA iCCP mDCV pCAL sBIT sCAL sPLT sRGB sTER tIME".split()
_CONTROL = struct.Struct(">IIIIIHHBB")
_DISPOSE_TO_BACKGROUND, _DISPOSE_TO_PREVIOUS = 1, 2


class Control(NamedTuple):
    """An fcTL chunk: where a frame of an animation goes, and for how long."""

    sequence: int
    width: int
    height: int
    left: int
    top: int
    delay: int
    delay_unit: int
    dispose: int = 0
    blend: int = 0


@dataclass
class Frame:
    control: Control | None  # None for a still, or for a poster that is outside the animation
    data: list[Chunk] = field(default_factory=list)

    @property
    def duration(self) -> Fraction:
        if self.control is None:  # in another format, a poster is a frame that takes no time
            return Fraction(0)
        return Fraction(self.control.delay, self.control.delay_unit or 100)


class Layout(NamedTuple):
    chunks: list[Chunk]
    poster: bool


def read_header(file: BinaryIO) -> Header:
    """Going by the chunks before the pixels. Their checksums are tested later."""
    first, width, height = struct.unpack(">12x4sII", file.read(24))
    if first == b"CgBI":
        raise unsupported("Apple's CgBI variant of PNG", "export it from Preview as a plain PNG")
    depth, colour_type, *_ = file.read(9).ljust(2, b"\0")
    frames, samples = 1, _SAMPLES.get(colour_type, 1)
    while len(head := file.read(12)) == 12 and head[4:8] != b"IDAT":
        size, kind, first_field = struct.unpack(">I4sI", head)
        if kind == b"acTL":
            frames = first_field
        elif kind == b"tRNS":
            samples += samples % 2
        file.seek(size, SEEK_CUR)
    return Header("png", [((frames, height, width, samples), unsigned_type(depth))])


def read(file: BinaryIO, max_pixels: int) -> Picture:
    header = read_header(file)
    header.check(max_pixels)
    (_, height, width, _), _ = header.series[0]
    file.seek(0)
    chunks = list(png_chunks.split(file.read()))
    single = {kind: bytes(data) for kind, data in chunks if kind not in (b"IDAT", b"fdAT")}
    if chunks[0].kind != b"IHDR":
        raise ValueError("it does not start with a header")
    frames, plays = [Frame(None, [chunk for chunk in chunks if chunk.kind == b"IDAT"])], 0
    if b"acTL" in single:
        declared, plays = struct.unpack(">II", single[b"acTL"])
        frames = _frames_in(chunks, declared)
        check_pixels(width * height * len(frames), max_pixels)
    pixels = _compose(frames, single, height, width)
    kept = list(_ancillary(chunks, single))
    metadata = png_chunks.metadata_in(kept)
    unsafe = [kind for kind in single if kind != _APPLE_INDEX and _is_unsafe_to_copy(kind)]
    metadata.lost += map(_name_of_unsafe, unsafe)
    if extra := file.tell() - sum(map(len, png_chunks.serialise(chunks))):
        metadata.lost.append(f"{extra:,} bytes after the image")
    if b"acTL" in single:
        metadata.durations, metadata.plays = [frame.duration for frame in frames], plays
    poster = len(frames) > 1 and frames[0].control is None
    return Picture("png", [Series.of(pixels)], metadata, Layout(kept, poster))


def _frames_in(chunks: list[Chunk], declared: int) -> list[Frame]:
    frames: list[Frame] = []
    for kind, data in chunks:
        if kind == b"fcTL":
            frames.append(Frame(Control(*_CONTROL.unpack(data))))
        elif kind in (b"IDAT", b"fdAT"):
            frames = frames or [Frame(None)]
            frames[-1].data.append(Chunk(b"IDAT", data if kind == b"IDAT" else data[4:]))
    if sum(frame.control is not None for frame in frames) != declared:
        raise ValueError(f"it does not hold the {declared} frames that it declares")
    return frames


def _decode(frame: Frame, single: dict[bytes, bytes]) -> np.ndarray:
    header = single[b"IHDR"]
    if frame.control:
        header = struct.pack(">II", frame.control.width, frame.control.height) + header[8:]
    tables = [Chunk(kind, single[kind]) for kind in (b"PLTE", b"tRNS") if kind in single]
    stream = b"".join(png_chunks.serialise([Chunk(b"IHDR", header), *tables, *frame.data]))
    try:
        return with_samples(imagecodecs.png_decode(stream))
    except (imagecodecs.PngError, UnicodeDecodeError) as error:
        raise ValueError("its pixel data cannot be decoded") from error


def _compose(
    frames: list[Frame], single: dict[bytes, bytes], height: int, width: int
) -> np.ndarray:
    """Every frame as a viewer shows it."""
    for box in (frame.control for frame in frames if frame.control):
        if box.left + box.width > width or box.top + box.height > height:
            raise ValueError("a frame lies outside the image")
    first = _decode(frames[0], single)
    if len(frames) == 1:
        return first[np.newaxis]
    canvas = np.zeros((height, width, first.shape[-1]), first.dtype)
    shown = np.empty((len(frames), *canvas.shape), canvas.dtype)
    for index, frame in enumerate(frames):
        patch, control = _decode(frame, single) if index else first, frame.control
        if control is None:
            shown[index] = patch
            continue
        region = canvas[control.top :, control.left :][: control.height, : control.width]
        before = region.copy()
        region[...] = _over(patch, before) if control.blend and patch.shape[-1] % 2 == 0 else patch
        shown[index] = canvas
        if control.dispose in (_DISPOSE_TO_BACKGROUND, _DISPOSE_TO_PREVIOUS):
            region[...] = before if control.dispose == _DISPOSE_TO_PREVIOUS else 0
    return shown


def _over(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    opaque = np.iinfo(top.dtype).max
    cover = top[..., -1:] / opaque
    alpha = cover + (1 - cover) * bottom[..., -1:] / opaque
    share = np.divide(cover, alpha, out=np.zeros_like(alpha), where=alpha > 0)
    blended = share * top + (1 - share) * bottom
    blended[..., -1:] = alpha * opaque
    return np.rint(blended).astype(top.dtype)


def _is_unsafe_to_copy(kind: bytes) -> bool:
    return kind[3:].isupper() and kind not in (*_IMAGE_DATA, *_STILL_TRUE)


def _name_of_unsafe(kind: bytes) -> str:
    if kind == b"caBX":
        return CREDENTIALS
    return f"the PNG chunk {kind.decode('latin-1')}, which describes the old pixels"


def _ancillary(chunks: list[Chunk], single: dict[bytes, bytes]) -> Iterator[Chunk]:
    """The chunks to copy, adjusted to pixels whose palette, depth or colour key was expanded."""
    depth, colour_type = single[b"IHDR"][8:10]
    for kind, view in chunks:
        if kind[:1].isupper() and kind not in _IMAGE_DATA:
            raise unsupported(f"the critical chunk {kind.decode('latin-1')!r}", _RESAVE)
        if kind in _IMAGE_DATA or _is_unsafe_to_copy(kind):
            continue
        data = bytes(view)
        if kind == b"bKGD" and colour_type == _PALETTE:
            entry = single[b"PLTE"][3 * int.from_bytes(data) :][:3]
            data = struct.pack(">3H", *entry.ljust(3, b"\0"))
        elif kind == b"bKGD" and depth < 8:
            data = min(int.from_bytes(data) * 255 // (2**depth - 1), 255).to_bytes(2)
        elif kind == b"sBIT" and b"tRNS" in single:
            data += bytes([max(depth, 8)])  # for the new alpha channel
        yield Chunk(kind, data)


def write(picture: Picture, pages: list[Page], target: BinaryIO, options: Options) -> list[str]:
    layout = picture.layout or Layout(list(png_chunks.chunks_for(picture.metadata)), False)
    if picture.layout and picture.retyped_by is not None:
        layout = layout._replace(chunks=list(_retyped(layout.chunks, picture.retyped_by)))
    for piece in png_chunks.serialise(_chunks_of(pages, layout, picture.metadata)):
        target.write(piece)
    return []


def _retyped(chunks: list[Chunk], factor: float) -> Iterator[Chunk]:
    """The chunks that state samples or their depth, for another depth."""
    for kind, data in chunks:
        if kind == b"bKGD":
            yield Chunk(kind, np.rint(np.frombuffer(data, ">u2") * factor).astype(">u2").tobytes())
        elif kind != b"sBIT":
            yield Chunk(kind, data)


def _chunks_of(pages: list[Page], layout: Layout, metadata: Metadata) -> Iterator[Chunk]:
    animated = len(pages) > 1 or bool(metadata.durations)
    sequence = count()
    for index, page in enumerate(pages):
        pixels = without_single_sample(page.pixels())
        header, *body = png_chunks.split(
            bytes(imagecodecs.png_encode(pixels, level=_COMPRESSION_LEVEL))
        )
        if index == 0:
            yield from (header, *layout.chunks)
        if index == 0 and animated:
            yield Chunk(b"acTL", struct.pack(">II", len(pages) - layout.poster, metadata.plays))
        if animated and index >= layout.poster:
            delay = _as_delay(metadata.duration(index))
            control = Control(next(sequence), pixels.shape[1], pixels.shape[0], 0, 0, *delay)
            yield Chunk(b"fcTL", _CONTROL.pack(*control))
        for chunk in (chunk for chunk in body if chunk.kind == b"IDAT"):
            yield Chunk(b"fdAT", next(sequence).to_bytes(4) + chunk.data) if index else chunk


def _as_delay(seconds: Fraction) -> tuple[int, int]:
    """A fraction whose two parts fit 16 bits."""
    if max(seconds.numerator, seconds.denominator) > 0xFFFF:
        return round(seconds), 1
    return seconds.numerator, seconds.denominator
