"""Portable float maps. Pillow reads only the gray ones."""

import re
from typing import BinaryIO

import numpy as np

from sosboost.io.formats.ifd import read_exactly
from sosboost.io.picture import Header, Options, Page, Picture, Series

_HEADER = re.compile(rb"P([Ff])\s+(\d+)\s+(\d+)\s+([-+.\deE]+)\s")
_LITTLE_ENDIAN = b"-1.0"  # the sign of the scale gives the byte order


def _fields_in(file: BinaryIO) -> re.Match[bytes]:
    file.seek(0)
    if fields := _HEADER.match(file.read(128)):
        return fields
    raise ValueError("its header cannot be read")


def read_header(file: BinaryIO) -> Header:
    kind, width, height, _ = _fields_in(file).groups()
    return Header("pfm", [((1, int(height), int(width), 3 if kind == b"F" else 1), "f4")])


def read(file: BinaryIO, max_pixels: int) -> Picture:
    declared, header = read_header(file), _fields_in(file)
    declared.check(max_pixels)
    (_, height, width, samples), _ = declared.series[0]
    data = read_exactly(file, header.end(), 4 * width * height * samples)
    stored = np.frombuffer(data, _type_for(header[4])).reshape(1, height, width, samples)
    picture = Picture("pfm", [Series.of(stored[:, ::-1].astype(np.float32))], layout=header[4])
    picture.metadata.native += ["its scale factor"] * (abs(float(header[4])) != 1)
    picture.metadata.note_trailing(file.read())
    return picture


def _type_for(scale: bytes) -> str:
    return "<f4" if float(scale) < 0 else ">f4"


def write(picture: Picture, pages: list[Page], target: BinaryIO, options: Options) -> list[str]:
    pixels, scale = pages[0].pixels(), picture.layout or _LITTLE_ENDIAN
    height, width, samples = pixels.shape
    target.write(b"P%s\n%d %d\n%s\n" % (b"F" if samples == 3 else b"f", width, height, scale))
    target.write(pixels[::-1].astype(_type_for(scale)).tobytes())
    return []
