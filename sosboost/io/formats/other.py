"""The remaining formats that imageio reads, most of them through Pillow. Only pixels are kept."""

from collections.abc import Iterable
from io import BytesIO
from pathlib import PurePath
from typing import BinaryIO, cast

import numpy as np
from PIL import Image

from sosboost.errors import ImageError
from sosboost.io.formats import pillow
from sosboost.io.formats.on_disk import path_of
from sosboost.io.formats.refusals import unsupported
from sosboost.io.picture import (
    Metadata,
    Options,
    Page,
    Picture,
    Series,
    check_pixels,
    gray_as_rgb,
    with_samples,
    without_single_sample,
)

_WRITTEN = ("TGA", "PCX", "QOI", "SGI")
# No format that Pillow would hand to another program, such as EPS to Ghostscript.
# Those with the weakest signatures come last.
_READ = "QOI SGI PSD DDS ICNS SUN XBM XPM BLP DCX DIB FTEX MSP PIXAR FLI GBR PCX"
_READ += " ICO CUR TGA IM SPIDER PCD"
_IMAGEIO_PLUGINS = {".spe": "SPE", ".bsdf": "BSDF", ".npz": "NPZ"}
_DIRECT_MODES = ("L", "LA", "RGB", "RGBA", "CMYK", "I", "F", "I;16", "I;16B")


def read(file: BinaryIO, max_pixels: int) -> Picture:
    suffix = PurePath(str(getattr(file, "name", ""))).suffix.lower()
    if suffix in _IMAGEIO_PLUGINS:
        format, icc, frames = "tiff", b"", _read_with_imageio(file, suffix, max_pixels)
        series = [Series.of(with_samples(frame)[np.newaxis]) for frame in frames]
    else:
        data = file.read()
        if data.startswith(b"\x01\xda") and data[3] == 2:
            raise unsupported("16-bit SGI")
        if data.startswith(b"8BPS") and (data[5] != 1 or data[23] > 8):
            raise unsupported("Photoshop with over 8 bits, or as PSB,", "save it as TIFF")
        image = pillow.open_image(data, *_READ.split())
        format = str(image.format).lower() if image.format in _WRITTEN else "tiff"
        icc, series = image.info.get("icc_profile") or b"", _read_with_pillow(image, max_pixels)
    for position, one in enumerate(series):
        one.positions = [position]
    note = "only its pixels are kept: any layers, smaller sizes and metadata are not"
    return Picture(format, series, Metadata(icc=icc, notes=[note]))


def _read_with_pillow(image: Image.Image, max_pixels: int) -> list[Series]:
    count = 1 if image.format == "PSD" else getattr(image, "n_frames", 1)  # its frames are layers
    check_pixels(image.width * image.height * count, max_pixels)
    series = []
    for index in range(count):
        if index:
            image.seek(index)
        image.load()
        plain = "RGBA" if image.has_transparency_data else "L" if image.mode == "1" else "RGB"
        frame = np.asarray(image if image.mode in _DIRECT_MODES else image.convert(plain))
        pixels = with_samples(frame.astype(frame.dtype.newbyteorder("=")))[np.newaxis]
        series.append(Series(pixels, "CMYK") if image.mode == "CMYK" else Series.of(pixels))
    return series


def _read_with_imageio(file: BinaryIO, suffix: str, max_pixels: int) -> list[np.ndarray]:
    import imageio.v2 as imageio

    frames, count = [], 0
    with (
        path_of(file, suffix) as path,
        imageio.get_reader(path, _IMAGEIO_PLUGINS[suffix]) as reader,
    ):
        for frame in map(np.asarray, cast(Iterable[np.ndarray], reader)):
            planar = frame.ndim == 3 and frame.shape[-1] > 4
            if frame.ndim not in (2, 3) or frame.dtype.kind not in "iuf":
                raise ImageError(f"an array of {frame.dtype} and shape {frame.shape} is no image")
            count += frame.size if planar else frame.shape[0] * frame.shape[1]
            check_pixels(count, max_pixels)
            native = frame.astype(frame.dtype.newbyteorder("="), copy=False)
            frames += list(native) if planar else [native]
    check_pixels(count, max_pixels)
    return frames


def write(picture: Picture, pages: list[Page], target: BinaryIO, options: Options) -> list[str]:
    pixels, encoded = pages[0].pixels(), BytesIO()
    pixels = gray_as_rgb(pixels) if options.format == "qoi" else without_single_sample(pixels)
    Image.fromarray(pixels).save(encoded, options.format.upper())
    target.write(encoded.getbuffer())
    return []
