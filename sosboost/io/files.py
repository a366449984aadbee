"""Read an image file into stacks, and write new stacks back with everything else kept.

Each format is a module with `read(file, max_pixels) -> Picture` and
`write(picture, pages, target, options) -> notes`, imported when a file needs it. A reader may give
`Frames` in place of arrays, and then checks only the pixels that it decodes at once. A module whose
files may hold no picture at all also has `content_if_no_picture(file) -> str`.
"""

import errno
import gzip
import logging
import sys
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from sosboost.errors import ImageError, UsageError
from sosboost.io.conversion import check_writable, convert
from sosboost.io.formats.identify import GZIPPED, identify, is_ome_zarr, module_for, unzipped
from sosboost.io.formats.on_disk import opened, shareable
from sosboost.io.formats.table import (
    DEFAULT_MAX_PIXELS,
    STREAMED,
    TABLE,
    require_library,
    sidecars_of,
)
from sosboost.io.isolation import isolated
from sosboost.io.losses import notes_on
from sosboost.io.picture import Options, Page, Picture, TooManyPixels, pages_of
from sosboost.io.streaming import Guard, settled

__all__ = ["Picture", "describe", "read", "write"]

_DESCRIBABLE = 1 << 44  # Pixels. NumPy cannot shape a much larger array, even a blank one.
_LAZY = set(STREAMED) - {"fits"}  # Opening a FITS file reads its data, to verify the checksums.
_WAY_OUT = "save it as a plain TIFF in another program"

# The codecs log harmless oddities without naming the file; real damage raises an error.
for _codec_library in ("tifffile", "imagecodecs", "liffile", "pydicom"):
    logging.getLogger(_codec_library).addHandler(logging.NullHandler())
    logging.getLogger(_codec_library).propagate = False


def read(
    source: Path | bytes,
    *,
    name: str | None = None,
    max_pixels: int = DEFAULT_MAX_PIXELS,
    stream: bool = False,
) -> Picture:
    """Decode every page of a file, or raise an ImageError that starts with its name.

    With `stream`, a long stack or a wide plane stays on disk, and `max_pixels` limits only what
    has to be decoded at once.
    """
    name = name or ("<bytes>" if isinstance(source, bytes) else str(source))
    return _open(source, name, lambda _: max_pixels, partial(settled, max_pixels, stream))


def describe(path: Path) -> Picture:
    """The picture with no pixel decoded: its shapes, types and channels are the header's.

    If the header does not state them, as a GIF's does not, the error's cause is a `TooManyPixels`
    with the number of pixels.
    """
    try:  # A reader that would decode at once is stopped by a limit of 0.
        return _open(path, str(path), lambda f: sys.maxsize * (f in _LAZY), lambda p, _: p)
    except ImageError as error:
        cause = error.__cause__
        if not (isinstance(cause, TooManyPixels) and cause.header) or cause.count > _DESCRIBABLE:
            raise
        return replace(cause.header.blank_picture(), name=str(path))


def _open(
    source: Path | bytes,
    name: str,
    limit_for: Callable[[str], int],
    settle: Callable[[Picture, Guard], Picture],
) -> Picture:
    try:
        with ExitStack() as cleanup:
            with _naming_errors(name, "cannot be read"):
                file, format = _identified(source, name, cleanup)
                require_library(format)
            guard = partial(_naming_errors, name, f"damaged or unsupported {format.upper()} file")
            with guard():
                picture = _decoded(file, format, limit_for(format))
                picture.sidecars = sidecars_of(source, format) if isinstance(source, Path) else []
                picture.name, picture.gzipped = name, isinstance(file, gzip.GzipFile)
                picture = settle(picture, guard)
            if picture.is_streamed:  # The file stays open for as long as its frames can be read.
                weakref.finalize(picture.series[0].pixels, cleanup.pop_all().close)
    except OSError as error:
        raise ImageError(f"{name}: cannot be read: {error.strerror}") from error
    return picture


def _identified(source: Path | bytes, name: str, cleanup: ExitStack) -> tuple[BinaryIO | Path, str]:
    if isinstance(source, Path) and is_ome_zarr(source):
        return source, "zarr"
    file = cleanup.enter_context(opened(source))
    file = unzipped(file if file.seekable() else BytesIO(file.read()))
    return file, identify(file, name)


def _decoded(file: Any, format: str, max_pixels: int) -> Picture:
    if not TABLE[format].isolated:
        return module_for(format).read(file, max_pixels)
    return isolated(_read_whole, shareable(file), format, max_pixels)


def _read_whole(source: Path | bytes, format: str, max_pixels: int) -> Picture:
    with opened(source) as file:
        picture = module_for(format).read(file, max_pixels)
        return settled(max_pixels, False, picture, nullcontext)


def write(
    picture: Picture,
    stacks: Sequence[np.ndarray],
    target: Any,
    format: str,
    *,
    quality: int | None = None,
    name: str | None = None,
    history: str = "Denoised with sosboost",
) -> list[str]:
    """Write `stacks` in place of the picture's own to an empty file; return notes on any loss.

    For OME-Zarr, `target` is the path of an empty folder.
    `name` is the output's final name, which matters to OME-XML that names its own file,
    and to formats that may be gzipped. `history` goes into the formats that record it.
    """
    check_writable(picture, format)
    if [(s.shape, s.dtype) for s in stacks] != [(s.shape, s.dtype) for s in picture.stacks]:
        raise ValueError("the stacks must be shaped and typed like the picture's")
    same_encoding = picture.encoded and format == picture.format and quality is None
    if format == "jpeg2000" and name:  # the suffix says whether it has a container
        same_encoding = same_encoding and Path(name).suffix == Path(picture.name).suffix
    left_behind = ", ".join(picture.sidecars)
    notes = [f"not copied, though they describe it: {left_behind}"] * bool(left_behind)
    if same_encoding and all(map(np.array_equal, stacks, picture.stacks)):
        target.write(picture.encoded)
        return notes
    pages, notes = pages_of(picture, stacks), picture.metadata.notes + notes
    if format == picture.format:
        notes += notes_on(picture, picture, format)
    else:
        picture, pages, changes = convert(picture, pages, format)
        notes += changes
    gzipped = format in GZIPPED and (name.lower().endswith(".gz") if name else picture.gzipped)
    with (
        _naming_errors(picture.name, f"cannot be written as {format.upper()}"),
        gzip.GzipFile("", "wb", 6, target, mtime=0) if gzipped else nullcontext(target) as file,
    ):
        options = Options(quality, name, format, history)
        if TABLE[format].isolated:
            data, remarks = isolated(_encoded, replace(picture, encoded=b""), pages, options)
            file.write(data)
        else:
            remarks = module_for(format).write(picture, pages, file, options)
    return list(dict.fromkeys(notes + remarks))


def _encoded(picture: Picture, pages: list[Page], options: Options) -> tuple[bytes, list[str]]:
    buffer = BytesIO()
    notes = module_for(options.format).write(picture, pages, buffer, options)
    return buffer.getvalue(), notes


@contextmanager
def _naming_errors(name: str, failure: str) -> Iterator[None]:
    try:
        yield
    except (ImageError, UsageError) as error:
        raise ImageError(f"{name}: {str(error).removeprefix(f'{name}: ')}") from error
    except MemoryError as error:
        raise ImageError(f"{name}: there is not enough memory for its pixels") from error
    except Exception as error:  # codecs raise errors of every kind on bad data
        if isinstance(error, OSError) and error.errno not in (None, 0, errno.EINVAL):
            raise  # a fault of the disk, not of the image; EINVAL is a seek to a bad offset
        cause = " ".join(str(error).split()) or type(error).__name__
        if isinstance(error, NotImplementedError):  # a library's word for a sound file
            failure, cause = "it uses a feature that is not supported", f"{cause}; {_WAY_OUT}"
        raise ImageError(f"{name}: {failure}: {cause}") from error
