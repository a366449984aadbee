"""NIfTI-1 and NIfTI-2 in one file. nibabel reads the header; it and its extensions are kept."""

import re
import struct
import textwrap
from io import SEEK_END
from math import prod
from typing import Any, BinaryIO, NamedTuple

import nibabel
import numpy as np

from sosboost.compute.frames import mapped, stored_in
from sosboost.errors import ImageError
from sosboost.io.formats.refusals import no_picture
from sosboost.io.formats.scaling import Scaling
from sosboost.io.picture import (
    NO_LIMIT,
    Header,
    Metadata,
    Options,
    Page,
    Picture,
    Series,
    check_pixels,
    plane_first,
)

_NO_EXTENSIONS = bytes(4)
_UNKNOWN, _COMMENT = 0, 6  # The codes of extensions.
_DESCRIPTION_LENGTH, _SHORTEST_MENTION = 79, 32  # The latter holds our name and version.
_INTENSITIES, _LABELS = (0, 1001, 2001), (1002, 1003)  # the first are none, estimate, time series
_BIDS_LABELS = re.compile(r"sub-\w+_[^/\\]*(?<=_)(dseg|probseg|mask)\.nii(\.gz)?$")


class Layout(NamedTuple):
    header: Any
    extensions: bytes  # all between the header and the voxels
    scaling: Scaling


def _header_in(file: BinaryIO) -> Any:
    kind = nibabel.Nifti2Header if file.read(7).endswith(b"n+2") else nibabel.Nifti1Header
    file.seek(0)
    return kind(file.read(kind.sizeof_hdr), check=False)


def content_if_no_picture(file: BinaryIO) -> str:
    """Labels, statistics and displacements are told by the intent code, or by a BIDS name."""
    header = _header_in(file)
    file.seek(0)
    if (code := int(header["intent_code"])) in _LABELS:
        return "a label map"
    if code not in _INTENSITIES:
        return f"data of the intent '{header.get_intent()[0]}'"
    return "a label map" if _BIDS_LABELS.search(str(getattr(file, "name", ""))) else ""


def read_header(file: BinaryIO) -> Header:
    return Header.of(read(file, NO_LIMIT))


def read(file: BinaryIO, max_pixels: int) -> Picture:
    if content := content_if_no_picture(file):
        raise no_picture(content)
    header = _header_in(file)
    shape, dtype = header.get_data_shape(), header.get_data_dtype()
    if len(shape) < 2 or (dtype.kind not in "iuf" and not dtype.names):
        raise ImageError(f"an array of {dtype} and shape {shape} is no image of real numbers")
    shape = plane_first(shape)
    check_pixels(prod(shape[:2]) if min(shape) > 0 else 0, max_pixels)
    extensions = file.read(max(header.get_data_offset() - file.tell(), len(_NO_EXTENSIONS)))
    start = file.tell()
    end = start + prod(shape) * dtype.itemsize
    if file.seek(0, SEEK_END) < end:
        raise ValueError("it ends too early")
    slope, intercept = header.get_slope_inter()
    scaling = Scaling(np.dtype("u1")) if dtype.names else Scaling(dtype, slope or 1, intercept or 0)
    # x runs fastest, then y, z and time.
    frames = (prod(shape[2:]), shape[1], shape[0], dtype.itemsize // scaling.dtype.itemsize)
    series = Series.of(mapped(scaling.values, stored_in(file, start, frames, scaling.dtype)))
    series.grid, series.axes = tuple(shape[2:][::-1]), "ZTUVW"[: len(shape) - 2][::-1]
    file.seek(end)
    metadata = Metadata(native=["the NIfTI header (affine, voxel size and axes)"])
    metadata.note_trailing(file.read())
    layout, scaled = Layout(header, extensions, scaling), scaling.is_fractional
    return Picture("nifti", [series], metadata, layout, is_photo=False, scaled=scaled)


def write(picture: Picture, pages: list[Page], target: BinaryIO, options: Options) -> list[str]:
    header, extensions, scaling = picture.layout or _plain_layout(pages)
    header = header.copy()
    header["descrip"] = _described(header["descrip"].item(), options.history)
    extensions = _with_comment(extensions, header.endianness, options.history)
    header["vox_offset"] = header.sizeof_hdr + len(extensions)
    if picture.retyped_by is not None or not picture.layout:
        pixels = pages[0].series.pixels
        if pixels.shape[-1] > 1:
            raise ImageError("NIfTI holds colour only in 8 bits: leave out --dtype")
        header.set_data_dtype(pixels.dtype)
        header.set_slope_inter(1, 0)
        header["cal_min"] *= picture.retyped_by or 1
        header["cal_max"] *= picture.retyped_by or 1
        scaling = Scaling(header.get_data_dtype())
    target.write(header.binaryblock + extensions)
    target.writelines(scaling.stored(band).tobytes() for page in pages for band in page.bands())
    return []


def _described(description: bytes, history: str) -> bytes:
    """The short description with the start of `history`, if enough of that fits after it."""
    earlier = description.partition(b"\0")[0].rstrip()
    start = earlier + b"; " if earlier else b""
    room = _DESCRIPTION_LENGTH - len(start)
    if room < min(len(history), _SHORTEST_MENTION):
        return description
    return start + textwrap.shorten(history, room, placeholder="...").encode()


def _with_comment(extensions: bytes, order: str, history: str) -> bytes:
    """The extensions, followed by one that holds all of `history`."""
    start = end = len(_NO_EXTENSIONS)
    while extensions[:1] != b"\0" and end + 8 <= len(extensions):
        (size,) = struct.unpack_from(f"{order}i", extensions, end)
        if not 8 <= size <= len(extensions) - end:
            break
        end += size
    kept, rest = extensions[start:end], extensions[end:]
    if rest.strip(b"\0"):  # Readers would take these bytes for a damaged extension.
        kept += _extension(_UNKNOWN, rest, order)
    return (
        b"\1" + extensions[1:start] + kept + _extension(_COMMENT, history.encode() + b"\0", order)
    )


def _extension(code: int, content: bytes, order: str) -> bytes:
    content += bytes(-(len(content) + 8) % 16)
    return struct.pack(f"{order}2i", len(content) + 8, code) + content


def _plain_layout(pages: list[Page]) -> Layout:
    pixels, header = pages[0].series.pixels, nibabel.Nifti1Header()
    header.set_data_shape((pixels.shape[2], pixels.shape[1], len(pages)))
    header.set_data_offset(header.sizeof_hdr + len(_NO_EXTENSIONS))
    return Layout(header, _NO_EXTENSIONS, Scaling(pixels.dtype))
