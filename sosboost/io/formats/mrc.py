"""MRC and CCP4 maps. mrcfile names the header's fields; it is kept, with new statistics."""

import textwrap
from io import SEEK_END
from math import prod, sqrt
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from mrcfile import utils
from mrcfile.dtypes import HEADER_DTYPE
from mrcfile.mrcobject import MrcObject

from sosboost.compute.frames import stored_in
from sosboost.errors import ImageError
from sosboost.io.formats.ifd import read_exactly
from sosboost.io.formats.refusals import unknown_version, unsupported
from sosboost.io.picture import (
    NO_LIMIT,
    Header,
    Metadata,
    Options,
    Page,
    Picture,
    Series,
    check_plane,
    plane_first,
)

_HEADER_SIZE = 1024
_STAMP_PLACE, _BIG_ENDIAN = 212, 0x11
_LABEL_LENGTH = 80
_IMOD_STAMP, _IMOD_PLACE = 1146047817, 152  # followed by flags, of which 1 means signed bytes
# A version is a year and a digit. Before 2014 the field was spare, and may hold any other number.
_LATER_VERSIONS = range(20150, 21000)
_UNSUPPORTED_MODES = {
    3: ("MRC with complex integers", "save the magnitude, or each part, as floats"),
    16: ("MRC in RGB", "convert it to TIFF with IMOD's mrc2tif"),
    101: ("4-bit MRC", "convert it to bytes with IMOD's newstack -mode 0"),
}


class Layout(NamedTuple):
    header: Any
    extended: bytes
    dtype: np.dtype


def read_header(file: BinaryIO) -> Header:
    return Header.of(read(file, NO_LIMIT))


def read(file: BinaryIO, max_pixels: int) -> Picture:
    header = _header_in(file)
    if bytes(header.map).startswith(b"MAP") and int(header.nversion) in _LATER_VERSIONS:
        raise unknown_version("MRC", int(header.nversion))
    if feature := _UNSUPPORTED_MODES.get(int(header.mode)):
        raise unsupported(*feature)
    shape = plane_first([int(header.nx), int(header.ny), int(header.nz)])[::-1]
    dtype = _type_in(header)
    if dtype.kind == "c":
        raise ImageError("its samples are complex: save the magnitude, or each part, as floats")
    check_plane(shape[1] if min(shape) > 0 else 0, shape[2], max_pixels)
    extended, start = file.read(max(int(header.nsymbt), 0)), file.tell()
    end = start + prod(shape) * dtype.itemsize
    if file.seek(0, SEEK_END) < end:
        raise ValueError("it ends too early")
    series = Series(stored_in(file, start, (*shape, 1), dtype), "gray")
    depth = int(header.mz)
    if utils.spacegroup_is_volume_stack(header.ispg) and depth > 0 and shape[0] % depth == 0:
        series.grid, series.axes = (shape[0] // depth, depth), "TZ"
    file.seek(end)
    metadata = Metadata(native=["the MRC header (voxel size and origin)"])
    metadata.note_trailing(file.read())
    layout = Layout(header, extended, dtype)
    return Picture("mrc", [series], metadata, layout, is_photo=False)


def _header_in(file: BinaryIO) -> Any:
    """The machine stamp gives the byte order, unless it is absent or makes the mode absurd."""
    data = read_exactly(file, 0, _HEADER_SIZE)
    orders = "><" if data[_STAMP_PLACE] == _BIG_ENDIAN else "<>"
    headers = [np.frombuffer(data, HEADER_DTYPE.newbyteorder(order)) for order in orders]
    header = next((one for one in headers if 0 <= one["mode"][0] < 256), headers[0])
    return header.reshape(()).copy().view(np.recarray)


def _type_in(header: Any) -> np.dtype:
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_PLACE)
    # The standard says that bytes are signed, but many programs write them unsigned.
    unsigned = not flags & 1 if stamp == _IMOD_STAMP else 0 <= header.dmin <= header.dmax > 127
    if header.mode == 0 and unsigned:
        return np.dtype(np.uint8)
    return utils.data_dtype_from_header(header)


def write(picture: Picture, pages: list[Page], target: BinaryIO, options: Options) -> list[str]:
    header, extended, dtype = picture.layout or _plain_layout(pages)
    header, notes = header.copy(), []
    if picture.retyped_by is not None or not picture.layout:
        given = pages[0].series.pixels.dtype
        header.mode = utils.mode_from_dtype(given)
        dtype = utils.data_dtype_from_header(header)
        notes += ["MRC has no unsigned bytes, so they were stored in 16 bits"] * (given == "u1")
    _update_statistics(header, pages)
    if not _add_labels(header, options.history):
        extended, note = _with_history(header, extended, options.history)
        notes.append(note)
    target.write(header.tobytes() + extended)
    target.writelines(band.astype(dtype).tobytes() for page in pages for band in page.bands())
    return notes


def _add_labels(header: Any, history: str) -> bool:
    """Put as much of `history` as fits in the free labels, and return whether all of it did."""
    # The count of labels is often wrong, and no text may be lost.
    used = max((at + 1 for at, text in enumerate(header.label) if text.strip(b" \0")), default=0)
    lines = textwrap.wrap(history, _LABEL_LENGTH)
    free = len(header.label) - used
    for at, line in enumerate(lines[:free], used):
        header.label[at], header.nlabl = line.ljust(_LABEL_LENGTH).encode(), at + 1
    return len(lines) <= free


def _with_history(header: Any, extended: bytes, history: str) -> tuple[bytes, str]:
    """The extended header with `history` after its own records, and a note on that."""
    lead = "its labels have too little room for the record of denoising"
    kind = header.exttyp.item().strip()
    if extended and (kind == b"CCP4" or (not kind and header.ispg > 1)):
        # Programs would read the text as more symmetry operators.
        return extended, f"{lead}, so it is cut short or left out"
    if not extended and not kind:
        header.exttyp = b"MRCO"  # The standard asks for a kind whenever there is such a header.
    lines = textwrap.wrap(history, _LABEL_LENGTH)
    extended += b"".join(line.ljust(_LABEL_LENGTH).encode() for line in lines)
    header.nsymbt = len(extended)
    return extended, f"{lead}, so it ends the extended header"


def _update_statistics(header: Any, pages: list[Page]) -> None:
    bands = (band.astype(np.float64) for page in pages for band in page.bands())
    low, high, means, variances, sizes = np.transpose(
        [(band.min(), band.max(), band.mean(), band.var(), band.size) for band in bands]
    )
    mean = np.average(means, weights=sizes)
    header.dmin, header.dmax, header.dmean = low.min(), high.max(), mean
    if bytes(header.map).startswith(b"MAP"):  # An older header has its origin in this place.
        header.rms = sqrt(np.average(variances + (means - mean) ** 2, weights=sizes))


def _plain_layout(pages: list[Page]) -> Layout:
    pixels, blank = pages[0].series.pixels, MrcObject()
    blank._create_default_attributes()
    header = blank.header
    header.nx = header.mx = pixels.shape[2]
    header.ny = header.my = pixels.shape[1]
    header.nz, header.mz, header.ispg = len(pages), 1, 0
    header.nlabl, header.label[0] = 0, b""  # it would hold the time
    return Layout(header, b"", pixels.dtype)
