"""The remaining formats that imageio reads, most of them through Pillow. Only pixels are kept."""

from collections.abc import Iterable, Iterator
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
    Header,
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


def read_header(file: BinaryIO) -> Header:
    if plugin := _imageio_plugin_for(file):  # These state their shapes only with their pixels.
        frames = map(with_samples, _imageio_frames(file, plugin))
        return Header("tiff", [((1, *frame.shape), frame.dtype) for frame in frames])
    return _header_of(_opened(file))


def read(file: BinaryIO, max_pixels: int) -> Picture:
    if plugin := _imageio_plugin_for(file):
        format, icc, series = "tiff", b"", _read_with_imageio(file, plugin, max_pixels)
    else:
        image = _opened(file)
        header = _header_of(image)
        header.check(max_pixels)
        format, icc = header.format, image.info.get("icc_profile") or b""
        series = _read_with_pillow(image)
    for position, one in enumerate(series):
        one.positions = [position]
    note = "only its pixels are kept: any layers, smaller sizes and metadata are not"
    return Picture(format, series, Metadata(icc=icc, notes=[note]))


def _opened(file: BinaryIO) -> Image.Image:
    data = file.read()
    if data.startswith(b"\x01\xda") and data[3] == 2:
        raise unsupported("16-bit SGI")
    if data.startswith(b"8BPS") and (data[5] != 1 or data[23] > 8):
        raise unsupported("Photoshop with over 8 bits, or as PSB,", "save it as TIFF")
    return pillow.open_image(data, *_READ.split())


def _frame_count(image: Image.Image) -> int:
    return 1 if image.format == "PSD" else getattr(image, "n_frames", 1)  # Its frames are layers.


def _header_of(image: Image.Image) -> Header:
    format = str(image.format).lower() if image.format in _WRITTEN else "tiff"
    shape = (_frame_count(image), image.height, image.width, 3)
    return Header(format, [(shape, "u1")], is_exact=False)


def _read_with_pillow(image: Image.Image) -> list[Series]:
    series = []
    for index in range(_frame_count(image)):
        if index:
            image.seek(index)
        image.load()
        plain = "RGBA" if image.has_transparency_data else "L" if image.mode == "1" else "RGB"
        frame = np.asarray(image if image.mode in _DIRECT_MODES else image.convert(plain))
        pixels = with_samples(frame.astype(frame.dtype.newbyteorder("=")))[np.newaxis]
        series.append(Series(pixels, "CMYK") if image.mode == "CMYK" else Series.of(pixels))
    return series


def _imageio_plugin_for(file: BinaryIO) -> str | None:
    return _IMAGEIO_PLUGINS.get(PurePath(str(getattr(file, "name", ""))).suffix.lower())


def _imageio_frames(file: BinaryIO, plugin: str) -> Iterator[np.ndarray]:
    import imageio.v2 as imageio

    with path_of(file, f".{plugin.lower()}") as path, imageio.get_reader(path, plugin) as reader:
        for frame in map(np.asarray, cast(Iterable[np.ndarray], reader)):
            if frame.ndim not in (2, 3) or frame.dtype.kind not in "iuf":
                raise ImageError(f"an array of {frame.dtype} and shape {frame.shape} is no image")
            native = frame.astype(frame.dtype.newbyteorder("="), copy=False)
            is_planar = frame.ndim == 3 and frame.shape[-1] > 4
            yield from native if is_planar else [native]


def _read_with_imageio(file: BinaryIO, plugin: str, max_pixels: int) -> list[Series]:
    series, count = [], 0
    for frame in _imageio_frames(file, plugin):
        count += frame.shape[0] * frame.shape[1]
        check_pixels(count, max_pixels)
        series.append(Series.of(with_samples(frame)[np.newaxis]))
    check_pixels(count, max_pixels)
    return series


def write(picture: Picture, pages: list[Page], target: BinaryIO, options: Options) -> list[str]:
    pixels, encoded = pages[0].pixels(), BytesIO()
    pixels = gray_as_rgb(pixels) if options.format == "qoi" else without_single_sample(pixels)
    Image.fromarray(pixels).save(encoded, options.format.upper())
    target.write(encoded.getbuffer())
    return []
