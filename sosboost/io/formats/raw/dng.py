"""Write a picture in the camera's colours as LinearRaw DNG, which an editor develops as raw.

Black is 0 and there is no white balance in the pixels, as readers differ on anything else.
"""

import math
from io import BytesIO
from pathlib import PurePath
from typing import BinaryIO, NamedTuple

import imagecodecs
import numpy as np
from PIL import Image

from sosboost.compute.casting import cast
from sosboost.compute.threads import ordered_map
from sosboost.compute.windows import Window, windows
from sosboost.io.formats import ifd
from sosboost.io.formats.ifd import Tag
from sosboost.io.formats.raw import tags
from sosboost.io.formats.raw.development import Development
from sosboost.io.formats.raw.exif import Shot
from sosboost.io.formats.raw.opcodes import Corrections
from sosboost.io.formats.raw.tags import Dng
from sosboost.io.picture import DEVELOPED_WHITE, Options, Page, Picture, without_single_sample

GUESSED_BALANCE = "a white balance that LibRaw guessed, as the file states none"

# What stays true of a DNG whose pixels are demosaiced and denoised. In its first directory, that is
# the shot's settings, the camera's names, its colour profile, its baselines and its private data.
_KEPT_IN_FIRST = {33434, 33437, 34850, 34855, 36867, *range(37377, 37387), 50708, 50709}
_KEPT_IN_FIRST |= {*range(50721, 50733), *range(50734, 50737), *range(50739, 50742), 50778, 50779}
_KEPT_IN_FIRST |= {50827, *range(50831, 50835), 50879, 50931, 50932, 50934, *range(50936, 50943)}
_KEPT_IN_FIRST |= {50964, 50965, 50981, 50982, *range(51107, 51111), *range(52529, 52536)}
_KEPT_IN_FIRST |= {52537, 52538, 52543, 52544, 52551, 52552}
# Beside the sensor's data, it is the scale, the crops, and what is to be done after demosaicing.
_KEPT_IN_SENSOR = {50718, 50719, 50720, 50738, 50780, 51125, tags.OPCODES_ON_COLOURS, 52525}
_EXTRA_PROFILES, _ORIGINAL_FILE, _PREVIEW_COLOUR_SPACE, _SRGB = 50933, 50828, 50970, 2
_PREDICTOR, _TILE_WIDTH, _TILE_HEIGHT, _TILE_OFFSETS, _TILE_SIZES = 317, 322, 323, 324, 325
_SUBSAMPLING, _POSITIONING, _REFERENCE_LEVELS = 530, 531, 532
_GRAY, _YCBCR, _DEFLATE, _FLOAT_PREDICTOR = 1, 6, 8, 3
_VERSION, _VERSION_WITH_OPCODES, _OLDEST_VERSION = b"\1\4\0\0", b"\1\3\0\0", b"\1\1\0\0"
_TILE = 256
_BYTE = np.dtype(np.uint8)
_PREVIEW_SIDE = 1024
# Fewer editors open floats, so whole numbers are written while 12 bits lie below the shown white.
_MOST_EXPOSURE_OF_INTEGERS = 16
_FLOAT_WHITE = 32768  # Half floats lose their precision below 2 to the power of -14.


class Layout(NamedTuple):
    """The tags that do not depend on the new pixels, and the notes on them."""

    first: list[Tag]
    sensor: list[Tag]
    notes: list[str]


def layout_for(
    own: Dng,
    shot: Shot,
    development: Development,
    corrections: Corrections,
    makers_crop: Window | None,
) -> Layout:
    sensor = [tag for tag in own.sensor if tag.code in _KEPT_IN_SENSOR]
    if makers_crop:
        rows, columns = makers_crop
        sensor.append(tags.long_tag(tags.CROP_ORIGIN, columns.start, rows.start))
        sides = columns.stop - columns.start, rows.stop - rows.start
        sensor.append(tags.long_tag(tags.CROP_SIZE, *sides))
    needed = _VERSION_WITH_OPCODES if corrections.deferred else _OLDEST_VERSION
    versions = {ifd.DNG_VERSION: _VERSION, tags.BACKWARD_VERSION: needed}
    first = [
        Tag(code, ifd.BYTE, max(least, bytes(ifd.numbers(own.first, code)[:4])))
        for code, least in versions.items()
    ]
    first.append(tags.short_tag(ifd.ORIENTATION, development.geometry.exif_orientation))
    copied = [tag for tag in own.first if tag.code in _KEPT_IN_FIRST]
    first += _with_colour(copied, development) + shot.tags_for_dng()
    first.append(tags.text_tag(tags.UNIQUE_CAMERA_MODEL, _camera_in(shot.camera)))
    notes = [f"written with {GUESSED_BALANCE}"] if development.colour.is_guessed else []
    if lost := _lost_parts(own, shot, corrections):
        notes.append(f"not kept: {', '.join(dict.fromkeys(lost))}")
    return Layout(first, sensor, notes)


def _with_colour(copied: list[Tag], development: Development) -> list[Tag]:
    """A DNG's own tags, with the matrix and the white balance that it or another raw file lacks."""
    colour, codes = development.colour, {tag.code for tag in copied}
    if len(colour.balance) == 1:
        return copied
    stated = []
    if tags.COLOUR_MATRICES[0] not in codes:
        stated.append(tags.fraction_tag(tags.COLOUR_MATRICES[0], colour.from_xyz, signed=True))
        stated.append(tags.short_tag(tags.ILLUMINANTS[0], tags.D65))
    balances = {tags.AS_SHOT_NEUTRAL, tags.AS_SHOT_WHITE_XY}
    if colour.is_guessed or not codes & balances:
        stated.append(tags.fraction_tag(tags.AS_SHOT_NEUTRAL, 1 / colour.balance))
        copied = [tag for tag in copied if tag.code not in balances]
    return stated + copied


def _camera_in(camera: list[Tag]) -> str:
    make, model = tags.text_in(camera, tags.MAKE), tags.text_in(camera, tags.MODEL)
    brand = make.partition(" ")[0]
    name = model if model.lower().startswith(brand.lower()) else f"{brand} {model}"
    return name.strip() or "Unknown camera"


def _lost_parts(own: Dng, shot: Shot, corrections: Corrections) -> list[str]:
    lost = [f"its {one}" for one in corrections.dropped]
    if not shot.camera:
        lost.append("its EXIF")
    if not own.first:
        lost.append("any lens corrections in the maker's own tags")
    if own.has_masks:
        lost.append("its masks or depth map")
    if ifd.find(own.first, _EXTRA_PROFILES):
        lost.append("its further colour profiles")
    if ifd.find(own.first, _ORIGINAL_FILE):
        lost.append("the original raw file inside it")
    return lost


def write(picture: Picture, pages: list[Page], target: BinaryIO, options: Options) -> list[str]:
    layout, development, light = picture.layout, picture.development, pages[0].pixels()
    assert isinstance(development, Development)
    headroom = _headroom(light, development)
    exposure = development.exposure * headroom
    as_floats = development.has_floats and exposure > _MOST_EXPOSURE_OF_INTEGERS
    dialect = ifd.Dialect()
    link = dialect.write_header(target)
    first = _write_preview(target, light, development)
    sensor = _write_sensor(target, light, development, headroom, as_floats)
    if not np.array_equal(light, picture.stacks[0][0]):
        sensor.append(tags.fraction_tag(tags.NOISE_REDUCTION_APPLIED, 1))
    first.append(tags.directory_tag(ifd.SUB_IFDS, sensor + layout.sensor))
    first.append(tags.text_tag(tags.SOFTWARE, options.history))
    notes = list(layout.notes)
    if headroom != 1:
        first.append(tags.fraction_tag(tags.BASELINE_EXPOSURE, math.log2(exposure), signed=True))
        notes.append(
            f"its values were moved by {-math.log2(headroom):+.2g} stops to fit 16 bits, "
            "and its baseline exposure makes up for that"
        )
    if as_floats:
        first.append(Tag(tags.BACKWARD_VERSION, ifd.BYTE, _VERSION))
        notes.append("written as 16-bit floats, as whole numbers would not hold its range")
    first += layout.first
    if PurePath(picture.name).suffix:  # A pipe has no name.
        first.append(tags.text_tag(tags.ORIGINAL_NAME, PurePath(picture.name).name))
    # Of two tags with one code, the earlier holds.
    dialect.write(target, list({tag.code: tag for tag in reversed(first)}.values()), link)
    return notes


def _sensor_values(
    light: np.ndarray, window: Window, development: Development, headroom: float
) -> np.ndarray:
    """The pixels of a window in the sensor, with no white balance, and with white at 1."""
    upright = development.geometry.upright_window(window)
    values = development.corrected(light[upright], upright) / development.colour.balance / headroom
    if (blown := development.blown_in(upright)) is not None:
        values[blown] = 1
    return development.geometry.as_in_sensor(values)


def _headroom(light: np.ndarray, development: Development) -> float:
    """The value to store as white, which is 1 for most files.

    A correction of shading lifts the corners above the sensor's white. Floats may pass it too,
    or lie so far below it that whole numbers would give them too few steps.
    """
    if not (development.gain_maps or development.has_floats):
        return 1.0
    peak = max(
        float(_sensor_values(light, window, development, 1).max())
        for window in windows(*development.geometry.size, most=_TILE**2)
    )
    least = min(1 / development.exposure, 1) if development.has_floats else 1
    return max(peak, least)


def _write_sensor(
    target: BinaryIO, light: np.ndarray, development: Development, headroom: float, floats: bool
) -> list[Tag]:
    size, samples = development.geometry.size, light.shape[2]
    # A tile's sides are multiples of 16, and LibRaw misreads a tile that is larger than the image.
    cell = [min(max(side // 16, 1) * 16, _TILE) for side in size]
    white, dtype = (_FLOAT_WHITE, np.dtype("<f2")) if floats else (65535, np.dtype("<u2"))

    def encoded(window: Window) -> bytes | bytearray:
        values = _sensor_values(light, window, development, headroom)
        tile = cast(np.maximum(values, 0) * white, dtype)
        padding = [(0, whole - side) for whole, side in zip(cell, tile.shape[:2], strict=True)]
        tile = np.ascontiguousarray(np.pad(tile, [*padding, (0, 0)], "edge"))
        if floats:
            return imagecodecs.zlib_encode(imagecodecs.floatpred_encode(tile, axis=1).tobytes())
        space = "RGB" if samples == 3 else "GRAYSCALE"
        return imagecodecs.jpeg8_encode(
            tile,
            lossless=True,
            predictor=1,
            bitspersample=16,
            colorspace=space,
            outcolorspace=space,
        )

    offsets, sizes = [], []
    for data in ordered_map(encoded, windows(*size, cell, most=1)):
        offsets.append(target.tell())
        sizes.append(len(data))
        target.write(data + bytes(len(data) % 2))
    described = [
        tags.long_tag(tags.SUBFILE_TYPE, 0),
        *tags.image_tags((*size, samples), 16, tags.LINEAR_RAW, _DEFLATE if floats else tags.JPEG),
        tags.long_tag(_TILE_WIDTH, cell[1]),
        tags.long_tag(_TILE_HEIGHT, cell[0]),
        tags.long_tag(_TILE_OFFSETS, *offsets),
        tags.long_tag(_TILE_SIZES, *sizes),
        tags.short_tag(tags.BLACK, *[0] * samples),
        tags.short_tag(tags.WHITE, *[white] * samples),
    ]
    if floats:
        described.append(tags.short_tag(tags.SAMPLE_FORMAT, *[tags.FLOATS] * samples))
        described.append(tags.short_tag(_PREDICTOR, _FLOAT_PREDICTOR))
    return described


def _write_preview(target: BinaryIO, light: np.ndarray, development: Development) -> list[Tag]:
    """File browsers show it, so it must be of the new pixels. It lies as the sensor does."""
    small = development.geometry.as_in_sensor(development.thumbnail(light, _PREVIEW_SIDE))
    image = Image.fromarray(without_single_sample(cast(small * (255 / DEVELOPED_WHITE), _BYTE)))
    jpeg = BytesIO()
    image.save(jpeg, "JPEG", quality=90, subsampling=0)
    shape = (image.height, image.width, light.shape[2])
    described = [
        tags.long_tag(tags.SUBFILE_TYPE, 1),
        *tags.image_tags(shape, 8, _YCBCR if image.mode == "RGB" else _GRAY, tags.JPEG),
        *tags.write_strip(target, jpeg.getvalue(), image.height),
    ]
    target.write(bytes(target.tell() % 2))
    if image.mode == "RGB":
        described += [
            tags.short_tag(_SUBSAMPLING, 1, 1),
            tags.short_tag(_POSITIONING, 1),
            tags.fraction_tag(_REFERENCE_LEVELS, (0, 255, 128, 255, 128, 255)),
            tags.long_tag(_PREVIEW_COLOUR_SPACE, _SRGB),
        ]
    return described
