"""The tags of a DNG, by their names in its specification."""

import struct
from contextlib import suppress
from fractions import Fraction
from typing import BinaryIO, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sosboost.io.formats import ifd
from sosboost.io.formats.ifd import Tag, number_tag

SUBFILE_TYPE, WIDTH, HEIGHT, BITS, COMPRESSION = 254, 256, 257, 258, 259
MAKE, MODEL, STRIP_OFFSETS, SAMPLES, ROWS_PER_STRIP, STRIP_SIZES = 271, 272, 273, 277, 278, 279
PLANAR_CONFIGURATION, SOFTWARE, SAMPLE_FORMAT, XMP = 284, 305, 339, 700
CFA_SIZE, CFA_PATTERN, CFA_LAYOUT = 33421, 33422, 50711
BACKWARD_VERSION, UNIQUE_CAMERA_MODEL = 50707, 50708
BLACK_REPEAT, BLACK, BLACK_BY_COLUMN, BLACK_BY_ROW, WHITE = 50713, 50714, 50715, 50716, 50717
CROP_ORIGIN, CROP_SIZE, ACTIVE_AREA = 50719, 50720, 50829
COLOUR_MATRICES, CALIBRATIONS, ILLUMINANTS = (50721, 50722), (50723, 50724), (50778, 50779)
ANALOG_BALANCE, AS_SHOT_NEUTRAL, AS_SHOT_WHITE_XY, BASELINE_EXPOSURE = 50727, 50728, 50729, 50730
PRIVATE_DATA, ORIGINAL_NAME, NOISE_REDUCTION_APPLIED = 50740, 50827, 50935
OPCODES_ON_STORED_VALUES, OPCODES_ON_LINEAR_VALUES, OPCODES_ON_COLOURS = 51008, 51009, 51022

SIGNED_RATIONAL = 10  # A type of tag.
CFA, LINEAR_RAW = 32803, 34892  # Photometric interpretations.
UNCOMPRESSED, JPEG, LOSSY_JPEG, JPEG_XL = 1, 7, 34892, 52546
FLOATS = 3  # A sample format.
D65 = 21  # An illuminant.

_MOST_DENOMINATOR = 100_000


class Dng(NamedTuple):
    """Two directories of a DNG, which may be the same one. Both are empty for other raw files."""

    first: list[Tag]
    sensor: list[Tag]
    sensor_at: int = 0  # The sensor's place among the first directory and those below it.
    has_masks: bool = False  # Or a depth map, in a directory of its own.


def dng_in(file: BinaryIO) -> Dng:
    first = ifd.first_tags(file)
    if not ifd.find(first, ifd.DNG_VERSION):
        return Dng([], [])
    directories = [first]
    with suppress(ValueError, struct.error):  # LibRaw reports damage that matters.
        dialect, _ = ifd.read_header(file)
        for offset in ifd.numbers(first, ifd.SUB_IFDS):
            directories.append(dialect.read(file, offset)[0])
    kinds = [whole_number(one, SUBFILE_TYPE) for one in directories]
    has_masks = any(kind & 0b1100 for kind in kinds)
    for at, (kind, one) in enumerate(zip(kinds, directories, strict=True)):
        if kind == 0 and whole_number(one, ifd.PHOTOMETRIC) in (CFA, LINEAR_RAW):
            return Dng(first, one, at, has_masks)
    return Dng([], [])


def whole_number(tags: list[Tag], code: int, default: int = 0) -> int:
    return (*ifd.numbers(tags, code), default)[0]


def reals(tags: list[Tag], code: int, default: ArrayLike = ()) -> np.ndarray:
    """The values of a tag, whether it holds whole numbers, fractions or floats."""
    tag = ifd.find(tags, code)
    if not (tag and tag.data):
        return np.array(default, float)
    values = np.array(ifd.numbers(tags, code), float)
    if tag.type not in (ifd.RATIONAL, SIGNED_RATIONAL):
        return values
    above, below = values[::2], values[1::2]
    return np.divide(above, below, out=np.zeros(len(above)), where=below != 0)


def text_in(tags: list[Tag], code: int) -> str:
    tag = ifd.find(tags, code)
    return tag.data.partition(b"\0")[0].decode(errors="replace").strip() if tag else ""


def short_tag(code: int, *values: int) -> Tag:
    return number_tag(code, ifd.SHORT, *values)


def long_tag(code: int, *values: int) -> Tag:
    return number_tag(code, ifd.LONG, *values)


def fraction_tag(code: int, values: ArrayLike, signed: bool = False) -> Tag:
    parts: list[int] = []
    for value in np.ravel(values).tolist():
        most = max(_MOST_DENOMINATOR // (1 + int(abs(value))), 1)
        parts += Fraction(value).limit_denominator(most).as_integer_ratio()
    return number_tag(code, SIGNED_RATIONAL if signed else ifd.RATIONAL, *parts)


def text_tag(code: int, text: str) -> Tag:
    return Tag(code, ifd.ASCII, text.encode(errors="replace") + b"\0")


def directory_tag(code: int, tags: list[Tag]) -> Tag:
    return Tag(code, ifd.LONG, bytes(4), tags)


def image_tags(shape: tuple[int, ...], bits: int, photometric: int, compression: int) -> list[Tag]:
    """What every directory says of its (height, width, samples) pixels."""
    height, width, samples = shape
    return [
        long_tag(WIDTH, width),
        long_tag(HEIGHT, height),
        short_tag(BITS, *[bits] * samples),
        short_tag(COMPRESSION, compression),
        short_tag(ifd.PHOTOMETRIC, photometric),
        short_tag(SAMPLES, samples),
        short_tag(PLANAR_CONFIGURATION, 1),
    ]


def write_strip(file: BinaryIO, data: bytes, height: int) -> list[Tag]:
    """Append an image's data as one strip, and return the tags that lead to it."""
    offset = file.tell()
    file.write(data)
    return [
        long_tag(STRIP_OFFSETS, offset),
        long_tag(ROWS_PER_STRIP, height),
        long_tag(STRIP_SIZES, len(data)),
    ]
