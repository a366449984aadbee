"""PBM, PGM and PPM, binary or ASCII. Pillow would rescale the values to its own maximum."""

import re
import textwrap
from collections.abc import Iterable
from io import SEEK_CUR, SEEK_END
from typing import BinaryIO, NamedTuple

import numpy as np

from sosboost.io.formats.ifd import read_exactly
from sosboost.io.picture import (
    NO_LIMIT,
    Header,
    Metadata,
    Options,
    Page,
    Picture,
    Series,
    check_pixels,
    decode_text,
)

_COMMENT = re.compile(rb"#[^\r\n]*")
_MAX_LINE = 70


class Head(NamedTuple):
    ascii: bool
    bitmap: bool
    shape: tuple[int, int, int]
    maxval: int
    comments: list[bytes]

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(">u2" if self.maxval > 255 else "u1")

    @property
    def row_bytes(self) -> int:
        _, width, samples = self.shape
        return (width + 7) // 8 if self.bitmap else width * samples * self.dtype.itemsize


def read_header(file: BinaryIO) -> Header:
    return _declared(_read_heads(file).values())


def read(file: BinaryIO, max_pixels: int) -> Picture:
    headers = _read_heads(file)
    _declared(headers.values()).check(max_pixels)
    series = []
    for position, (start, header) in enumerate(headers.items()):
        pixels = (
            _read_ascii(file, start, header) if header.ascii else _read_raw(file, start, header)
        )
        if pixels.max() > header.maxval:
            raise ValueError(f"it has values over its stated maximum of {header.maxval}")
        pixels = pixels.astype(header.dtype.newbyteorder("=")).reshape(1, *header.shape)
        if header.bitmap:
            pixels = (1 - pixels) * 255  # 1 is black
        white = None if header.bitmap or header.maxval in (255, 65535) else header.maxval
        colour = Series.of(pixels).colour
        series.append(Series(pixels, colour, positions=[position], white=white))
    text = [("Comment", decode_text(c).strip()) for one in headers.values() for c in one.comments]
    return Picture("pnm", series, Metadata(text=text), list(headers.values()))


def _declared(heads: Iterable[Head]) -> Header:
    return Header("pnm", [((1, *one.shape), one.dtype.newbyteorder("=")) for one in heads])


def _read_heads(file: BinaryIO) -> dict[int, Head]:
    """The header of each image by the offset of its pixels; binary images can follow each other."""
    headers = {}
    while re.fullmatch(rb"P[1-6]", magic := file.read(2)):
        header = _read_head(file, magic[1] - ord("0"))
        height, width, _ = header.shape
        check_pixels(height * width, NO_LIMIT)
        headers[file.tell()] = header
        file.seek(*((0, SEEK_END) if header.ascii else (height * header.row_bytes, SEEK_CUR)))
        while (byte := file.read(1)).isspace():
            pass
        file.seek(-len(byte), SEEK_CUR)
    if magic.strip(b"\0"):
        raise ValueError("it holds more data than its header declares")
    return headers


def _read_head(file: BinaryIO, kind: int) -> Head:
    bitmap = kind % 3 == 1
    numbers, comments, digits = list[int](), [], b""
    while len(numbers) < 3 - bitmap:
        byte = file.read(1)
        if byte.isdigit():
            digits += byte
            continue
        if byte == b"#":
            comments.append(_rest_of_line(file))
        elif not byte.isspace():
            raise ValueError("its header cannot be read")
        if digits:
            numbers.append(int(digits))
            digits = b""
    width, height, maxval = (*numbers, 1)[:3]
    if not 0 < maxval < 65536:
        raise ValueError(f"its maximum value of {maxval} is not between 1 and 65535")
    return Head(kind <= 3, bitmap, (height, width, 1 if kind % 3 else 3), maxval, comments)


def _rest_of_line(file: BinaryIO) -> bytes:
    line = bytearray()
    while (byte := file.read(1)) not in (b"", b"\r", b"\n"):
        line += byte
    return bytes(line)


def _read_raw(file: BinaryIO, start: int, header: Head) -> np.ndarray:
    height, width, _ = header.shape
    values = np.frombuffer(read_exactly(file, start, height * header.row_bytes), header.dtype)
    return np.unpackbits(values.reshape(height, -1), 1, width) if header.bitmap else values


def _read_ascii(file: BinaryIO, start: int, header: Head) -> np.ndarray:
    file.seek(start)
    text = file.read()
    header.comments.extend(comment[1:] for comment in _COMMENT.findall(text))
    text = _COMMENT.sub(b"", text).strip()
    if re.search(rb"[^\d\s]|\d{10}" if not header.bitmap else rb"[^01\s]", text):
        raise ValueError("its pixels are not all whole numbers in range")
    if header.bitmap:  # whose digits need no spaces between them
        values = np.frombuffer(re.sub(rb"\s", b"", text), np.uint8) - ord("0")
    else:
        values = np.fromstring(text, np.int32, sep=" ")
    if values.size != np.prod(header.shape):
        raise ValueError(f"it holds {values.size} values, not {np.prod(header.shape)}")
    return values


def write(picture: Picture, pages: list[Page], target: BinaryIO, options: Options) -> list[str]:
    lines = [b" " + line for text in picture.metadata.comments() for line in text.splitlines()]
    for index, page in enumerate(pages):
        pixels = page.pixels()
        height, width, samples = pixels.shape
        ascii, comments = False, lines
        if picture.layout:
            ascii, comments = picture.layout[index].ascii, picture.layout[index].comments
        kind = (2 if samples == 1 else 3) + (0 if ascii else 3)
        target.write(b"P%d\n" % kind + b"".join(b"#%s\n" % comment for comment in comments))
        maxval = page.series.white or np.iinfo(pixels.dtype).max
        target.write(b"%d %d\n%d\n" % (width, height, maxval))
        for row in pixels.reshape(height, -1):
            if ascii:
                target.write(textwrap.fill(" ".join(map(str, row)), _MAX_LINE).encode() + b"\n")
            else:
                target.write(row.astype(row.dtype.newbyteorder(">")).tobytes())
    return []
