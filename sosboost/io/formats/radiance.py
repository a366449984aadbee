"""Radiance HDR. imagecodecs codes the pixels; the header's lines are copied."""

import re
from typing import BinaryIO

import imagecodecs
import numpy as np

from sosboost.errors import ImageError
from sosboost.io.picture import REC_709, Header, Options, Page, Picture, Series

_HEADER = re.compile(rb"(.*?\n\n)-Y (\d+) \+X (\d+)\n", re.DOTALL)
_PLAIN = b"#?RADIANCE\nFORMAT=32-bit_rle_rgbe\n\n"


def _fields_in(data: bytes) -> re.Match[bytes]:
    fields = _HEADER.match(data)
    if not fields or b"xyze" in fields[1]:
        raise ImageError("only RGB stored from the top left is supported: convert it to TIFF")
    return fields


def _declared(fields: re.Match[bytes]) -> Header:
    return Header("radiance", [((1, int(fields[2]), int(fields[3]), 3), "f4")])


def read_header(file: BinaryIO) -> Header:
    return _declared(_fields_in(file.read()))


def read(file: BinaryIO, max_pixels: int) -> Picture:
    data = file.read()
    header = _fields_in(data)
    _declared(header).check(max_pixels)
    pixels = imagecodecs.rgbe_decode(_PLAIN + data[header.end(1) :])
    picture = Picture("radiance", [Series.of(pixels[np.newaxis])], layout=header[1], encoded=data)
    picture.metadata.linear = REC_709
    picture.metadata.native += ["its header (exposure and primaries)"] * (header[1] != _PLAIN)
    return picture


def write(picture: Picture, pages: list[Page], target: BinaryIO, options: Options) -> list[str]:
    encoded = bytes(imagecodecs.rgbe_encode(np.maximum(pages[0].pixels(), 0), header=True))
    target.write((picture.layout or _PLAIN) + encoded.partition(b"\n\n")[2])
    return []
