"""JPEG XL. pyjpegxl has the metadata and the ICC profile; imagecodecs decodes every frame.

libjxl turns the pixels upright, so the EXIF is made to agree.
"""

from typing import Any, BinaryIO

import imagecodecs
import numpy as np
import pyjpegxl

from sosboost.compute.casting import cast
from sosboost.compute.threads import current_jobs
from sosboost.errors import ImageError
from sosboost.io.formats import boxes, ifd, jxl_header, profiles
from sosboost.io.formats.boxes import Box
from sosboost.io.formats.refusals import unsupported
from sosboost.io.picture import (
    ColourCodes,
    Header,
    Metadata,
    Options,
    Page,
    Picture,
    Series,
    check_pixels,
    unsigned_type,
    without_single_sample,
)

_CONTAINER = [(b"JXL ", b"\r\n\x87\n"), (b"ftyp", b"jxl \0\0\0\0jxl ")]
_UNDERSTOOD = {b"JXL ", b"ftyp", b"jxlc", b"jxlp", b"jxll", b"jxli", b"Exif", b"xml "}
_UNDERSTOOD |= {b"prof"}  # where pyjpegxl, and so an earlier sosboost, puts a profile
_NAMES = {b"jbrd": "the data that restores the original JPEG", b"jhgm": "its gain map"}
# What np.rot90 and a mirror must do to show pixels of each EXIF orientation upright.
_UPRIGHT = {2: (0, 1), 3: (2, 0), 4: (2, 1), 5: (3, 1), 6: (3, 0), 7: (1, 1), 8: (1, 0)}


def _boxes_in(data: bytes) -> list[Box]:
    return [(b"jxlc", data)] if data.startswith(b"\xff\x0a") else boxes.split(data)


def _codestream_in(found: list[Box]) -> bytes:
    return b"".join(
        body[4 * (kind == b"jxlp") :] for kind, body in found if kind in (b"jxlc", b"jxlp")
    )


def read_header(file: BinaryIO) -> Header:
    """Of the first frame, as an animation does not state how many it has."""
    data = file.read()
    return _header_of(jxl_header.parse(_codestream_in(_boxes_in(data))), pyjpegxl.probe(data))


def read(file: BinaryIO, max_pixels: int) -> Picture:
    pyjpegxl.set_num_threads(current_jobs())
    data = file.read()
    found = _boxes_in(data)
    head, probed = jxl_header.parse(_codestream_in(found)), pyjpegxl.probe(data)
    header = _header_of(head, probed)
    header.check(max_pixels)
    shape, bits = header.series[0][0][1:], probed.bits_per_sample
    decoded = imagecodecs.jpegxl_decode(data, numthreads=current_jobs())
    series = Series.of(decoded.reshape(-1, *shape))
    series.premultiplied = head.premultiplied
    check_pixels(series.pixels[..., 0].size, max_pixels)
    if decoded.dtype.kind == "u" and bits < decoded.itemsize * 8:
        series.white = 2**bits - 1
    found = [(body[:4], b"") if kind == b"brob" else (kind, body) for kind, body in found]
    if dict(found).keys() & {b"Exif", b"xml "} and not (probed.exif and probed.xmp):
        probed, _ = pyjpegxl.decode_to_numpy(data)  # these boxes can follow the pixels
    metadata = _metadata_of(probed)
    if head.transfer in (16, 18):  # HDR, whose codes libjxl repeats in the profile that it makes
        primaries = metadata.icc.partition(b"cicp\0\0\0\0")[2] or b"\2"
        metadata.colour_codes = ColourCodes(primaries[0], head.transfer)
    elif head.transfer is None and head.xyb:  # libjxl cannot decode to a profile by itself
        metadata.lost.append("its own ICC profile (colours were converted to sRGB)")
        if decoded.dtype.kind == "u" and len(series.pixels) == 1:
            series.pixels, metadata.icc = _in_srgb(data, series), b""
    others = (box for box in found if box[0] not in _UNDERSTOOD)
    metadata.lost += [_NAMES.get(box[0]) or boxes.name_of(box) for box in others]
    metadata.lost += ["frame durations"] * (len(series.pixels) > 1)
    layout = None if b"prof" in dict(found) else head
    return Picture("jxl", [series], metadata, layout, False, data, any_depth=True)


def _header_of(head: Any, probed: Any) -> Header:
    if head.has_other_channels:
        raise unsupported("a channel other than colour and alpha", "save it as TIFF")
    shape = (1, probed.height, probed.width, probed.num_color_channels + probed.has_alpha)
    bits = probed.bits_per_sample
    dtype = ("f2" if bits == 16 else "f4") if head.is_float else unsigned_type(bits)
    return Header("jxl", [(shape, dtype)], any_depth=True)


def _metadata_of(probed: Any) -> Metadata:
    exif = probed.exif or b""
    exif = exif if exif[:2] in (b"II", b"MM") else exif[4 + int.from_bytes(exif[:4]) :]
    return Metadata(probed.icc or b"", ifd.upright(exif), probed.xmp or b"")


def _in_srgb(data: bytes, series: Series) -> np.ndarray:
    """libjxl falls back on linear light, for whose shadows integers are too coarse."""
    values = pyjpegxl.decode_to_numpy(data, dtype="float32")[1].reshape(series.pixels.shape)
    colours = values[..., : -1 if series.alpha else None]
    linear = colours.clip(0, 1)
    colours[...] = np.where(linear < 0.0031308, 12.92 * linear, 1.055 * linear ** (1 / 2.4) - 0.055)
    dtype = series.pixels.dtype
    return cast(values * (series.white or np.iinfo(dtype).max), dtype, series.white)


def write(picture: Picture, pages: list[Page], target: BinaryIO, options: Options) -> list[str]:
    if len(pages) > 1:
        raise ImageError(f"JPEG XL cannot be written with {len(pages)} frames: write PNG or TIFF")
    metadata, series, pixels, notes = picture.metadata, pages[0].series, pages[0].pixels(), []
    orientation = ifd.orientation_in(metadata.exif)
    turns, mirror = _UPRIGHT.get(orientation, (0, 0))  # viewers ignore the EXIF of a JPEG XL
    pixels = np.ascontiguousarray(np.rot90(pixels, turns)[:, :: -1 if mirror else 1])
    lossy, like = options.quality is not None, picture.layout
    # libjxl takes floats for linear light, which those made from a photo's integers are not.
    still_srgb = (
        pixels.dtype.kind == "f" and picture.is_photo and picture.retyped_by not in (None, 1)
    )
    if still_srgb and not (like or metadata.icc):
        like = jxl_header.srgb(gray=series.colour == "gray")
    if lossy and (still_srgb or not _suits_lossy_coding(picture, pixels.dtype)):
        lossy = False
        notes.append("written without loss, as --quality would change its colour space")
    if series.white:
        pixels = cast(pixels * (np.iinfo(pixels.dtype).max / series.white), pixels.dtype)
        notes.append(f"its {series.white.bit_length()} bits were spread over {pixels.itemsize * 8}")
    encoded = _boxes_in(_encode(pixels, options.quality if lossy else None))
    like = None if lossy else like
    stated = lossy or (like and like.transfer is not None)
    profile = b"" if stated else metadata.icc
    stream = jxl_header.restated(_codestream_in(encoded), like, profile, series.premultiplied)
    exif = metadata.exif and bytes(4) + ifd.upright(metadata.exif)
    # Before the pixels and uncompressed, where every reader finds them.
    front = [box for box in encoded if box[0] == b"jxll"]
    front += [box for box in ((b"Exif", exif), (b"xml ", metadata.xmp)) if box[1]]
    target.write(boxes.join([*_CONTAINER, *front, (b"jxlc", stream)]) if front else stream)
    return notes


def _suits_lossy_coding(picture: Picture, dtype: np.dtype) -> bool:
    """The lossy encoder takes integers for sRGB and floats for linear sRGB, whatever they are."""
    profile = picture.metadata.icc
    return not profile or profiles.is_srgb(profile, is_linear=dtype.kind == "f")


def _encode(pixels: np.ndarray, quality: int | None) -> bytes:
    pixels = pixels.astype("f4", copy=False) if pixels.dtype.kind == "f" else pixels
    if pixels.dtype.kind == "f" and quality is None:  # pyjpegxl fails on floats of both signs
        return _encode_floats(pixels)
    pyjpegxl.set_num_threads(current_jobs())
    return pyjpegxl.encode_from_numpy(
        pixels,
        lossless=quality is None,
        quality=0.1 + (100 - (quality or 100)) * 0.09,  # the distance that cjxl uses
        speed=pyjpegxl.EncoderSpeed.Hare,
    )


def _encode_floats(pixels: np.ndarray) -> bytes:
    """Without loss. Newer releases of libjxl give up on some floats of both signs."""
    options: dict[str, Any] = {"photometric": "rgb" if pixels.shape[-1] > 2 else "gray"}
    options |= {"lossless": True, "effort": 5, "numthreads": current_jobs()}
    try:
        return bytes(imagecodecs.jpegxl_encode(without_single_sample(pixels), **options))
    except imagecodecs.JpegxlError:
        if not np.signbit(pixels).any():
            raise
        raise ImageError(
            "this release of the JPEG XL encoder cannot store its mix of positive and negative "
            "floats: write TIFF or OpenEXR instead"
        ) from None
