"""Read an image file into stacks, and write new stacks back with everything else kept.

Each format is a module with `read_header(file) -> Header`, `read(file, max_pixels) -> Picture` and
`write(picture, pages, target, options) -> notes`, imported when a file needs it. A reader may give
`Frames` in place of arrays, and then checks only the pixels that it decodes at once. A module whose
files may hold no picture at all also has `content_if_no_picture(file) -> str`.
"""

import errno
import gzip
import logging
import re
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np

from sosboost.errors import ImageError, UsageError
from sosboost.io.changes import Watch
from sosboost.io.conversion import check_writable, convert
from sosboost.io.formats.identify import identify, is_ome_zarr, module_for, unzipped
from sosboost.io.formats.on_disk import bytes_in, opened, shareable
from sosboost.io.formats.table import (
    DEFAULT_MAX_PIXELS,
    TABLE,
    require_library,
    sidecars_of,
)
from sosboost.io.isolation import isolated
from sosboost.io.losses import notes_on
from sosboost.io.picture import NO_LIMIT, Header, Options, Page, Picture, blank_like, pages_of
from sosboost.io.streaming import Guard, settled

__all__ = ["Picture", "describe", "read", "read_header", "write"]

_DESCRIBABLE = 1 << 44  # Pixels. NumPy cannot shape a much larger array, even a blank one.
_QUICKLY_DECODED = 1 << 21  # Pixels.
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
    admit: Callable[[Header], None] | None = None,
    undeveloped: bool = False,
) -> Picture:
    """Decode every page of a file, or raise an ImageError that starts with its name.

    With `stream`, a long stack or a wide plane stays on disk, and `max_pixels` limits only what
    has to be decoded at once. `admit` sees the header first, and may raise to stop the reading.
    With `undeveloped`, camera raw comes as the sensor's light.
    """
    name = name or _name_of(source)
    with _opening(source, name) as (file, format, guard, cleanup):
        header = None
        if admit:
            admit(header := _header_in(file, format))
        picture = _decoded(file, format, max_pixels, header, undeveloped and format == "raw")
        picture.sidecars = sidecars_of(source, format) if isinstance(source, Path) else []
        picture.name, picture.gzipped = name, isinstance(file, gzip.GzipFile)
        picture = settled(max_pixels, stream, picture, guard)
        if picture.is_streamed:  # The file stays open for as long as its frames can be read.
            weakref.finalize(picture.series[0].pixels, cleanup.pop_all().close)
    return picture


def read_header(source: Path | bytes, *, name: str | None = None) -> Header:
    """What a file declares about its pixels, or an ImageError that starts with its name."""
    with _opening(source, name or _name_of(source)) as (file, format, _, _):
        return _header_in(file, format)


def describe(path: Path) -> Picture:
    """A picture of the file's shapes, types and channels, whose pixels are blank.

    A small file is decoded if its header leaves the channels open, as a GIF's does.
    """
    header = read_header(path)
    with _naming_errors(str(path), "cannot be read"):
        header.check(NO_LIMIT if header.opened else _DESCRIBABLE)
    if header.is_exact or header.pixel_count > _QUICKLY_DECODED:
        return replace(header.blank_picture(), name=str(path))
    picture = read(path)
    series = [replace(one, pixels=blank_like(one.pixels)) for one in picture.series]
    return replace(picture, series=series, layout=None, encoded=b"")


def _name_of(source: Path | bytes) -> str:
    return "<bytes>" if isinstance(source, bytes) else str(source)


@contextmanager
def _opening(source: Path | bytes, name: str) -> Iterator[tuple[Any, str, Guard, ExitStack]]:
    """The open file, its format, what names the errors in reading it, and what closes it."""
    try:
        with ExitStack() as cleanup:
            with _naming_errors(name, "cannot be read"):
                file, format = _identified(source, name, cleanup)
                require_library(format)
            # Only a streamed format is read for long, and an OME-Zarr watches its own chunks.
            watch: Guard = nullcontext
            if isinstance(source, Path) and TABLE[format].streamed and source.is_file():
                watch = Watch(source, cast(BinaryIO, file)).reading
            guard = partial(_reading, name, format, watch)
            with guard():
                yield file, format, guard, cleanup
    except OSError as error:
        raise ImageError(f"{name}: cannot be read: {error.strerror}") from error


@contextmanager
def _reading(name: str, format: str, watch: Guard) -> Iterator[None]:
    with _naming_errors(name, f"damaged or unsupported {format.upper()} file"), watch():
        yield


def _identified(source: Path | bytes, name: str, cleanup: ExitStack) -> tuple[BinaryIO | Path, str]:
    if isinstance(source, Path) and is_ome_zarr(source):
        return source, "zarr"
    file = cleanup.enter_context(opened(source))
    file = unzipped(file if file.seekable() else BytesIO(file.read()))
    return file, identify(file, name)


def _header_in(file: Any, format: str) -> Header:
    if not TABLE[format].isolated:
        return module_for(format).read_header(file)
    source = shareable(file)
    return isolated(_read_header, source, format, size=bytes_in(source))


def _read_header(source: Path | bytes, format: str) -> Header:
    with opened(source) as file:
        return module_for(format).read_header(file)


def _decoded(
    file: Any, format: str, max_pixels: int, header: Header | None, undeveloped: bool
) -> Picture:
    """What a `header` has told is not found out again."""
    if header and header.opened and header.pixel_count <= max_pixels:
        return header.opened
    if not TABLE[format].isolated:
        if header and not isinstance(file, Path):
            file.seek(0)
        return module_for(format).read(file, max_pixels)
    source = shareable(file)
    size = bytes_in(source)
    if header:
        size += header.sample_count
    else:
        size += isolated(_samples_to_decode, source, format, max_pixels, size=size)
    return isolated(_read_whole, source, format, max_pixels, undeveloped, size=size)


def _samples_to_decode(source: Path | bytes, format: str, max_pixels: int) -> int:
    """0 if the file will be refused, which is for its reader to put in words."""
    try:
        header = _read_header(source, format)
        header.check(max_pixels)
    except Exception:  # Codecs raise errors of every kind on bad data.
        return 0
    return header.sample_count


def _read_whole(source: Path | bytes, format: str, max_pixels: int, undeveloped: bool) -> Picture:
    module = module_for(format)
    with opened(source) as file:
        picture = (module.read_undeveloped if undeveloped else module.read)(file, max_pixels)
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
    has_grain: bool = False,
) -> list[str]:
    """Write `stacks` in place of the picture's own to an empty file; return notes on any loss.

    For OME-Zarr, `target` is the path of an empty folder.
    `name` is the output's final name, which matters to OME-XML that names its own file,
    and to formats that may be gzipped. `history` goes into the formats that record it.
    With `has_grain`, JPEG gets grain in its colours too, which it would otherwise round to bands.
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
    gzipped = TABLE[format].gzipped and (name.lower().endswith(".gz") if name else picture.gzipped)
    with (
        _naming_errors(picture.name, f"cannot be written as {format.upper()}"),
        gzip.GzipFile("", "wb", 6, target, mtime=0) if gzipped else nullcontext(target) as file,
    ):
        options = Options(quality, name, format, _printable(history), has_grain)
        if TABLE[format].isolated:
            size = len(picture.encoded) + sum(one.pixels.size for one in picture.series)
            bare = replace(picture, encoded=b"")
            data, remarks = isolated(_encoded, bare, pages, options, size=size)
            file.write(data)
        else:
            remarks = module_for(format).write(picture, pages, file, options)
    return list(dict.fromkeys(notes + remarks))


def _printable(text: str) -> str:
    """One line of ASCII, which is all that most formats allow in a header."""
    return re.sub(r"[^ -~]", "?", " ".join(text.split()))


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
