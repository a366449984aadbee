"""Tell a file's format from its content."""

import gzip
import re
import struct
import zlib
from contextlib import nullcontext, suppress
from importlib import import_module
from io import SEEK_END
from pathlib import Path, PurePath
from types import ModuleType
from typing import BinaryIO, cast

from sosboost.errors import ImageError
from sosboost.io.formats import ifd
from sosboost.io.formats.refusals import unsupported
from sosboost.io.formats.table import TABLE, format_of_suffix, require_library

_OME_ZARR_KEYS = re.compile(rb'"(multiscales|plate|well|bioformats2raw\.layout)"\s*:')
_HEAD = 512
_MRC_MODES = (0, 1, 2, 3, 4, 6, 12, 16, 101)


def module_for(format: str) -> ModuleType:
    require_library(format)
    return import_module(f"sosboost.io.formats.{TABLE[format].module or format}")


def sniff(path: Path) -> str | None:
    """The format of a file by its content; None if it is unreadable or no image that we take."""
    try:
        if is_ome_zarr(path):
            return "zarr"
        if not path.is_file():  # opening a pipe would block, and reading it would empty it
            return None
        with path.open("rb") as file:
            return identify(unzipped(file), path.name)
    except (OSError, EOFError, zlib.error, ImageError):
        return None


def is_ome_zarr(path: Path) -> bool:
    """Whether this is a folder whose Zarr attributes speak of images."""
    for name in (".zattrs", "zarr.json"):
        with suppress(OSError):
            if (path / name).is_file() and _OME_ZARR_KEYS.search((path / name).read_bytes()):
                return True
    return False


def holds_no_picture(path: Path, format: str) -> str:
    """What a sound file holds in place of a picture, such as tables or labels; else nothing."""
    if not TABLE[format].may_hold_no_picture:
        return ""
    try:
        with nullcontext(path) if format == "zarr" else path.open("rb") as file:
            source = file if isinstance(file, Path) else unzipped(file)
            return module_for(format).content_if_no_picture(source)
    except Exception:  # damage is for the reader to report
        return ""


def unzipped(file: BinaryIO) -> BinaryIO:
    """The content of a gzip file, or any other file as it is."""
    magic = file.read(3)
    file.seek(0)
    return cast(BinaryIO, gzip.GzipFile(fileobj=file)) if magic == b"\x1f\x8b\x08" else file


def identify(file: BinaryIO, name: str) -> str:
    """The format of an open file, which is left at its start."""
    head = file.read(_HEAD)
    if not head:
        raise ImageError("the file is empty")
    named = format_of_suffix(PurePath(name), certain=True)
    found = next((format for format in TABLE if _matches(format, head)), None)
    if found is None and format_of_suffix(PurePath(name)) == "mrc" and _is_old_mrc(head):
        found = "mrc"
    if isinstance(file, gzip.GzipFile):
        found = found if found and TABLE[found].gzipped else None
    elif found == "tiff" and _matches("dicom", head):  # its preamble can be a TIFF header
        found = "dicom"
    elif found == "tiff" and (named == "raw" or _matches("raw", head) or _holds_sensor_data(file)):
        found = "raw"
    elif found == "jpeg2000" and _is_old_nd2(file):
        found = "nd2"
    elif found is None and named and TABLE[named].by_suffix:
        found = named
    if found is None and re.match(rb"P7\s", head):
        raise unsupported("PAM", "convert it to PNG or TIFF")
    if found is None and re.match(rb".{344}ni1\0|....ni2\0", head, re.DOTALL):
        raise unsupported("NIfTI in two files", "convert it to .nii, as nib-convert does")
    if found is None:
        raise ImageError("not an image in a supported format")
    file.seek(0)
    return found


def _matches(format: str, head: bytes) -> bool:
    signature = TABLE[format].signature
    return bool(signature and re.match(signature, head, re.DOTALL))


def _is_old_mrc(head: bytes) -> bool:
    """Before 2000 the header had no stamp, but it has a size, a mode and an order of axes."""
    fields = (struct.unpack_from(f"{order}4i48x3i", head.ljust(76)) for order in "<>")
    return any(
        min(x, y, z) > 0 and mode in _MRC_MODES and sorted(axes) == [1, 2, 3]
        for x, y, z, mode, *axes in fields
    )


def _is_old_nd2(file: BinaryIO) -> bool:
    """Nikon's first format is JPEG 2000 with an index at its end."""
    file.seek(max(file.seek(0, SEEK_END) - 40, 0))
    return file.read().startswith(b"LABORATORY IMAGING ND BOX MAP")


def _holds_sensor_data(file: BinaryIO) -> bool:
    return bool(ifd.find(ifd.first_tags(file), ifd.DNG_VERSION) or ifd.sensor_tags(file))
