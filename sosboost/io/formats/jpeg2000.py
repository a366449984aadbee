"""JPEG 2000. OpenJPEG codes the pixels, always without loss; the other boxes are copied."""

import struct
from typing import BinaryIO, NamedTuple

import imagecodecs
import numpy as np

from sosboost.compute.threads import current_jobs
from sosboost.io.formats import boxes
from sosboost.io.formats.boxes import XMP_UUID, Box
from sosboost.io.formats.refusals import unsupported
from sosboost.io.picture import (
    Header,
    Metadata,
    Options,
    Page,
    Picture,
    Series,
    unsigned_type,
    with_samples,
    without_single_sample,
)

_CODESTREAM, _END = b"\xff\x4f\xff\x51", b"\xff\xd9"
_BARE_SUFFIXES = (".j2k", ".j2c", ".jpc")
_EXIF = b"JpgTiffExif->JP2"
_GEO = bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03")
_STRUCTURE = (b"jP  ", b"ftyp", b"rreq", b"jp2h", b"jp2c")
_STORAGE = (b"ihdr", b"bpcc", b"pclr", b"cmap")  # the encoder states these anew
_ICC = b"\x02\0\0"
_CMYK, _YCC = b"\1\0\0\0\0\0\x0c", b"\1\0\0\0\0\0\x12"
_STRAIGHT, _PREMULTIPLIED = 1, 2  # the roles of alpha
_SIGNED = 0x80


class Layout(NamedTuple):
    header: list[Box]
    others: list[Box]
    bare: bool = False
    signed_bits: int = 0  # Unsigned samples have their depth in `Series.white`.


def read_header(file: BinaryIO) -> Header:
    return _header_of(_boxes_and_codestream(file.read())[1])


def read(file: BinaryIO, max_pixels: int) -> Picture:
    data = file.read()
    top, stream = _boxes_and_codestream(data)
    header = boxes.split(dict(top).get(b"jp2h", b""))
    _header_of(stream).check(max_pixels)
    _, bits, _ = _declared_in(stream)
    if not stream.rstrip(b"\0").endswith(_END):  # OpenJPEG would return a blurred picture
        raise ValueError("it ends too early")
    decoded = imagecodecs.jpeg2k_decode(data, planar=False, numthreads=current_jobs())
    pixels = with_samples(decoded)[np.newaxis]
    series = _series_of(pixels, header + top)
    if pixels.dtype.kind == "u" and bits < pixels.itemsize * 8 and b"pclr" not in dict(header):
        series.white = 2**bits - 1
    # OpenJPEG turns YCC into RGB.
    stale = _STORAGE + (b"cdef",) * (series.colour != "multichannel")
    header = [box for box in header if box[0] not in stale and box[1] != _YCC]
    others = [box for box in top if box[0] not in _STRUCTURE and not boxes.is_credentials(box)]
    metadata = _metadata_in(header + others)
    metadata.lost += map(boxes.name_of, filter(boxes.is_credentials, top))
    layout = Layout(header, others, len(top) == 1, bits * (pixels.dtype.kind == "i"))
    return Picture("jpeg2000", [series], metadata, layout, encoded=data)


def _boxes_and_codestream(data: bytes) -> tuple[list[Box], bytes]:
    top = [(b"jp2c", data)] if data.startswith(_CODESTREAM) else boxes.split(data)
    streams = [body for kind, body in top if kind == b"jp2c"]
    if len(streams) > 1 or b"ftbl" in dict(top):
        raise unsupported("JPEG 2000 in several codestreams or fragments")
    if not streams:
        raise ValueError("it holds no codestream")
    return top, streams[0]


def _header_of(stream: bytes) -> Header:
    shape, bits, signed = _declared_in(stream)
    dtype = unsigned_type(bits).replace("u", "i" if signed else "u")
    return Header("jpeg2000", [(shape, dtype)], None if shape[3] <= 4 else "multichannel")


def _declared_in(stream: bytes) -> tuple[tuple[int, ...], int, bool]:
    """The shape, the depth and whether samples are signed, from the SIZ marker."""
    right, bottom, left, upper, count = struct.unpack_from(">8x4I16xH", stream)
    (depth, *_), *others = set(struct.iter_unpack("3B", stream[42 : 42 + 3 * count]))
    if any(other[0] != depth for other in others):
        raise unsupported("JPEG 2000 with bands of different depths")
    shape = (1, max(bottom - upper, 0), max(right - left, 0), count)
    return shape, (depth & ~_SIGNED) + 1, bool(depth & _SIGNED)


def _series_of(pixels: np.ndarray, found: list[Box]) -> Series:
    """Unless the header says what it is, a second or fourth band is alpha, except on a map."""
    samples, kinds = pixels.shape[-1], dict(found)
    if kinds.get(b"colr") == _CMYK:
        raise unsupported("CMYK JPEG 2000")
    roles = [role for _, role, _ in struct.iter_unpack(">3H", kinds.get(b"cdef", b"")[2:])]
    is_map = any(body.startswith(_GEO) for kind, body in found if kind == b"uuid")
    has_alpha = {_STRAIGHT, _PREMULTIPLIED} & set(roles) if roles else not is_map
    if samples in (1, 3) or (samples in (2, 4) and has_alpha):
        series = Series.of(pixels)
        series.premultiplied = bool(series.alpha) and _PREMULTIPLIED in roles
        return series
    return Series(pixels, "multichannel")


def _metadata_in(kept: list[Box]) -> Metadata:
    metadata = Metadata()
    for kind, body in kept:
        if kind == b"colr":
            metadata.icc = body[3:] if body[0] in (2, 3) else metadata.icc
        elif kind == b"uuid" and body.startswith(_EXIF):
            metadata.exif = body[16:].removeprefix(b"Exif\0\0")
        elif kind == b"uuid" and body.startswith(XMP_UUID):
            metadata.xmp = body[16:]
        else:
            metadata.native.append(boxes.name_of((kind, body)))
    return metadata


def write(picture: Picture, pages: list[Page], target: BinaryIO, options: Options) -> list[str]:
    series, metadata = pages[0].series, picture.metadata
    header, others, was_bare, signed_bits = picture.layout or _layout_for(metadata)
    name = (options.name or "").lower()
    bare = name.endswith(_BARE_SUFFIXES) or (was_bare and not name.endswith(".jp2"))
    pixels, bits = pages[0].pixels(), series.white and series.white.bit_length()
    if signed_bits and pixels.dtype.kind == "i":
        bits = signed_bits
        pixels = pixels.clip(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)
    encoded = imagecodecs.jpeg2k_encode(
        without_single_sample(pixels),
        codecformat="j2k" if bare else "jp2",
        bitspersample=bits,
        planar=False,
        reversible=True,
    )
    if bare:
        target.write(encoded)
        lost = others or metadata.icc or series.premultiplied
        return ["not kept in a bare codestream: its metadata; name it .jp2"] * bool(lost)
    *start, (_, own), stream = boxes.split(bytes(encoded))
    for at in series.alpha:  # channel, role and colour of each
        roles = [number for colour in range(at) for number in (colour, 0, colour + 1)]
        roles += [at, _PREMULTIPLIED if series.premultiplied else _STRAIGHT, 0]
        header = [*header, (b"cdef", struct.pack(f">{len(roles) + 1}H", at + 1, *roles))]
    replaced = {kind for kind, _ in header}
    fresh = [box for box in boxes.split(own) if box[0] not in replaced]
    target.write(boxes.join([*start, (b"jp2h", boxes.join(fresh + header)), *others, stream]))
    return []


def _layout_for(metadata: Metadata) -> Layout:
    contents = {_EXIF: metadata.exif, XMP_UUID: metadata.xmp}
    others = [(b"uuid", key + content) for key, content in contents.items() if content]
    return Layout([(b"colr", _ICC + metadata.icc)] * bool(metadata.icc), others)
