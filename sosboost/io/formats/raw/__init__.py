"""Camera raw, through rawpy: developed, or in the camera's colours with nothing clipped."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np
import rawpy

from sosboost.compute.casting import cast
from sosboost.errors import ImageError
from sosboost.io.formats import profiles
from sosboost.io.formats.raw import demosaic, dng, exif, tags
from sosboost.io.formats.raw.colour import GRAY, colour_of
from sosboost.io.formats.raw.development import Development
from sosboost.io.formats.raw.geometry import Geometry, makers_crop
from sosboost.io.formats.raw.opcodes import corrections_in
from sosboost.io.formats.raw.sensor import (
    LOWEST_CLIPPING,
    Sensor,
    UnusualSensor,
    clipping_level,
    sensor_in,
)
from sosboost.io.formats.refusals import unsupported
from sosboost.io.picture import Header, Metadata, Options, Page, Picture, Series, with_samples

_SRGB_CURVE = (2.4, 12.92)
_MOST_STOPS = 20  # Of baseline exposure. Any more is damage.
_PANASONIC = b"IIU\0"  # Its cameras store 0 for a dead pixel.


def read_header(file: BinaryIO) -> Header:
    """The size of the sensor, which the developed picture does not pass."""
    with _opened(file) as raw:
        return _header_of(raw)


def read(file: BinaryIO, max_pixels: int) -> Picture:
    """The photo as upright 16-bit sRGB."""
    return _read(file, max_pixels, developed=True)


def read_undeveloped(file: BinaryIO, max_pixels: int) -> Picture:
    """The whole sensor's white-balanced light, as upright floats, with its `development`.

    The file of a sensor that only LibRaw can develop comes developed all the same.
    """
    return _read(file, max_pixels, developed=False)


def write(picture: Picture, pages: list[Page], target: BinaryIO, options: Options) -> list[str]:
    """DNG is the one raw format that is written."""
    return dng.write(picture, pages, target, options)


@contextmanager
def _opened(file: BinaryIO) -> Iterator[Any]:
    file.seek(0)
    try:
        with rawpy.RawPy() as raw:
            raw.open_buffer(file)
            yield raw
    except rawpy.LibRawFileUnsupportedError as error:
        raise ImageError(
            "LibRaw does not know this camera or compression, or it is no whole raw file: "
            "develop it to a 16-bit TIFF in another program"
        ) from error
    except rawpy.LibRawError as error:
        cause = error.args[0] if error.args else type(error).__name__
        raise ValueError(cause.decode() if isinstance(cause, bytes) else cause) from error


def _header_of(raw: Any) -> Header:
    shape = (1, raw.sizes.raw_height, raw.sizes.raw_width, 3)
    return Header("tiff", [(shape, "u2")], any_depth=True, why_no_dng="")


def _read(file: BinaryIO, max_pixels: int, developed: bool) -> Picture:
    file.seek(0)
    is_panasonic = file.read(4) == _PANASONIC
    own = tags.dng_in(file)
    if tags.whole_number(own.sensor, tags.COMPRESSION) == tags.JPEG_XL:
        way_out = "develop it to a 16-bit TIFF, or save it as an uncompressed DNG"
        raise unsupported("DNG with JPEG XL compression", way_out)
    corrections, exposure = corrections_in(own), _exposure_in(own)
    with _opened(file) as raw:
        _header_of(raw).check(max_pixels)
        preview = exif.metadata_of_preview(raw)
        raw.unpack()
        sizes, shot = raw.sizes, exif.shot_in(file, raw, preview)
        metadata = shot.upright_metadata()
        metadata.lost += ["the sensor's data", "any previews and edits"]
        if not metadata.exif:
            metadata.lost.append("its EXIF")
        metadata.lost += [f"its {one}" for one in corrections.dropped + corrections.deferred]
        try:
            sensor = sensor_in(raw, own, file, 0 if is_panasonic else corrections.bad_value)
            colour = colour_of(raw, own) if sensor.colours == 3 else GRAY
        except UnusualSensor as cause:
            if corrections.gain_maps:
                metadata.lost.append("its correction of shading")
            pixels = _developed_by_libraw(raw, own, exposure)
            metadata.notes.append(f"developed before it was denoised, as {cause}")
            return _picture(pixels, metadata, raw.camera_whitebalance[0] <= 0, str(cause))
    geometry = Geometry.of(sensor.size, sizes.flip, own)
    development = Development(
        geometry, colour, exposure, corrections.gain_maps, sensor.pattern, sensor.has_floats
    )
    if developed:
        pixels = _developed(sensor, development)
        return _picture(pixels, metadata, colour.is_guessed, "it was developed as it was read")
    why_no_dng = "".join(f"its {one} cannot be applied" for one in corrections.required[:1])
    picture = _picture(_undeveloped(sensor, development), metadata, colour.is_guessed, why_no_dng)
    picture.development = development
    crop = None if own.sensor else makers_crop(sizes)
    picture.layout = dng.layout_for(own, shot, development, corrections, crop)
    return picture


def _exposure_in(own: tags.Dng) -> float:
    stops = float(tags.reals(own.first, tags.BASELINE_EXPOSURE, [0])[0])
    return 2.0**stops if abs(stops) <= _MOST_STOPS else 1.0


def _picture(pixels: np.ndarray, metadata: Metadata, guessed: bool, why_no_dng: str) -> Picture:
    series = Series.of(pixels[np.newaxis])
    if series.colour == "gray":
        metadata.notes.append("developed with the tone curve of sRGB")
    else:
        metadata.icc = profiles.srgb()
        balance = dng.GUESSED_BALANCE if guessed else "the camera's white balance"
        metadata.notes.append(f"developed to sRGB with {balance}")
    return Picture("tiff", [series], metadata, any_depth=True, why_no_dng=why_no_dng)


def _undeveloped(sensor: Sensor, development: Development) -> np.ndarray:
    geometry = development.geometry
    light = np.empty((*geometry.upright_size, sensor.colours), np.float32)
    for tile in demosaic.unclipped_tiles(sensor, development.colour, development.exposure):
        geometry.as_in_sensor(light)[tile.window] = tile.colours
        if tile.blown is not None:
            development.mark_blown(tile.window, tile.blown)
    development.measure_noise_gain(light)
    return light


def _developed(sensor: Sensor, development: Development) -> np.ndarray:
    geometry = development.geometry
    if sensor.has_floats:  # Sixteen linear bits would not hold their shadows.
        tiles = demosaic.unclipped_tiles(sensor, development.colour, development.exposure)
    else:
        tiles = demosaic.plain_tiles(sensor, development.colour)
    height, width = (side.stop - side.start for side in development.crop)
    pixels = np.empty((height, width, sensor.colours), np.uint16)
    for tile in tiles:
        upright = geometry.upright(tile.colours), geometry.upright_window(tile.window)
        part, window = development.develop(*upright)
        pixels[window] = cast(part, pixels.dtype)
    return pixels


def _developed_by_libraw(raw: Any, own: tags.Dng, exposure: float) -> np.ndarray:
    flip, clips_early = raw.sizes.flip, clipping_level(raw.raw_image_visible, raw.white_level)
    pixels = raw.postprocess(
        output_bps=16,
        use_camera_wb=True,
        gamma=_SRGB_CURVE,
        bright=exposure,
        no_auto_bright=True,
        adjust_maximum_thr=LOWEST_CLIPPING if clips_early else 0,
        user_flip=0,
    )
    is_stretched = pixels.shape[:2] != (raw.sizes.height, raw.sizes.width)
    geometry = Geometry.of(pixels.shape[:2], flip, tags.Dng([], []) if is_stretched else own)
    return np.ascontiguousarray(geometry.upright(with_samples(pixels)[geometry.crop]))
