"""NumPy arrays. They have no tags, so their axes follow from the rule in `_as_frames`."""

from io import SEEK_END
from math import prod
from typing import BinaryIO, NamedTuple

import numpy as np
from numpy.lib import format as npy_format

from sosboost.compute.frames import Stack, mapped, stored_in
from sosboost.errors import ImageError
from sosboost.io.formats.refusals import unknown_version
from sosboost.io.picture import (
    NO_LIMIT,
    Header,
    Options,
    Page,
    Picture,
    Series,
    check_pixels,
    check_plane,
)


class Layout(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype


def read_header(file: BinaryIO) -> Header:
    shape, fortran, dtype = _declared_in(file)
    if fortran:  # Such a file is read whole.
        values = np.dtype(np.uint8) if dtype.kind == "b" else dtype.newbyteorder("=")
        return Header("npy", [(_as_frames(shape), values)])
    file.seek(0)
    return Header.of(read(file, NO_LIMIT))


def read(file: BinaryIO, max_pixels: int) -> Picture:
    shape, fortran, dtype = _declared_in(file)
    frames = _as_frames(shape)
    if fortran or not frames[0]:
        check_pixels(prod(frames[:3]), max_pixels)
    check_plane(frames[1], frames[2], max_pixels)
    start = file.tell()
    end = start + prod(shape) * dtype.itemsize
    if end > file.seek(0, SEEK_END):
        raise ValueError("it ends too early")
    pixels: Stack = stored_in(file, start, frames, dtype)
    if fortran:  # Each frame is spread over the whole file.
        file.seek(0)
        array = npy_format.read_array(file, allow_pickle=False)
        pixels = array.astype(pixels.dtype, copy=False).reshape(frames)
    if dtype.kind == "b":
        pixels, dtype = mapped(lambda bits: bits * np.uint8(255), pixels), np.dtype(np.uint8)
    series = Series.of(pixels)
    series.grid = shape[:-3] if shape[-3:] == frames[1:] and len(shape) < 5 else shape[:-2]
    picture = Picture("npy", [series], layout=Layout(shape, dtype), is_photo=False)
    file.seek(end)
    picture.metadata.note_trailing(file.read())
    if len(shape) > 3 and shape[-3:] != frames[1:]:
        picture.metadata.native.append(f"the array's shape {shape}")
    return picture


def _declared_in(file: BinaryIO) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the first axis runs fastest, and the type."""
    version = npy_format.read_magic(file)
    if version not in ((1, 0), (2, 0), (3, 0)):
        raise unknown_version("NPY", "{}.{}".format(*version))
    if version == (1, 0):
        shape, fortran, dtype = npy_format.read_array_header_1_0(file)
    else:
        shape, fortran, dtype = npy_format.read_array_header_2_0(file)
    if dtype.kind not in "biuf" or dtype.itemsize > 8:
        raise ImageError(f"an array of {dtype} is no image: save integers or floats up to 64 bits")
    if len(shape) < 2:
        raise ImageError(f"an array of shape {shape} is no image: it needs two axes or more")
    return shape, fortran, dtype


def _as_frames(shape: tuple[int, ...]) -> tuple[int, ...]:
    """A last axis of 1, 3 or 4 on three or four axes is gray, RGB or RGBA; all else is planes."""
    if len(shape) in (3, 4) and shape[-1] in (1, 3, 4):
        return (prod(shape[:-3]), *shape[-3:])
    return (prod(shape[:-2]), *shape[-2:], 1)


def write(picture: Picture, pages: list[Page], target: BinaryIO, options: Options) -> list[str]:
    shape, dtype = picture.layout or _plain_layout(pages)
    if picture.retyped_by is not None:
        dtype = pages[0].series.pixels.dtype
    header = {"descr": npy_format.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
    npy_format.write_array_header_1_0(target, header)
    for page in pages:
        target.writelines(band.astype(dtype, copy=False).data for band in page.bands())
    return []


def _plain_layout(pages: list[Page]) -> Layout:
    pixels = pages[0].series.pixels
    shape = pixels.shape[1:] if len(pages) == 1 else (len(pages), *pixels.shape[1:])
    # The axis of a single sample stays only where the array would be misread without it.
    if shape[-1] == 1 and _as_frames(shape[:-1]) == _as_frames(shape):
        shape = shape[:-1]
    return Layout(shape, pixels.dtype)
