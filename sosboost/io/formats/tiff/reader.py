"""Read every page of a TIFF file, and group the pages into series by the file's own axes."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from tifffile import EXTRASAMPLE, TiffFile, TiffPage

from sosboost.compute.frames import Frames, Reader, mapped
from sosboost.compute.windows import Window
from sosboost.io.formats import ifd
from sosboost.io.formats.refusals import no_picture
from sosboost.io.formats.tiff import gaps, samples
from sosboost.io.formats.tiff import tags as tiff_tags
from sosboost.io.formats.tiff.axes import Axes, axes_of
from sosboost.io.formats.tiff.calibration import calibration_in, images_in
from sosboost.io.formats.tiff.decoding import ignore_idle_predictor
from sosboost.io.formats.tiff.layout import Directory
from sosboost.io.formats.tiff.placement import Survey, layout_of, place_of
from sosboost.io.formats.tiff.skeleton import Tracked
from sosboost.io.picture import NO_LIMIT, Header, Metadata, Picture, Series, check_plane

_LARGEST_TILE = 8192**2  # Pixels, on a page that is smaller than that.


class Entry(NamedTuple):
    """A directory of the file."""

    offset: int
    tags: list[ifd.Tag]
    nested: bool


def content_if_no_picture(file: BinaryIO) -> str:
    dialect, first = ifd.read_header(file)
    is_map = tiff_tags.marks_classes(dialect.read(file, first)[0])
    return "a map of classes, such as land cover" if is_map else ""


def read_header(file: BinaryIO) -> Header:
    return Header.of(read(file, NO_LIMIT))


def read(file: BinaryIO, max_pixels: int) -> Picture:
    if content := content_if_no_picture(file):
        raise no_picture(content)
    tracked: Any = Tracked(file)
    dialect, first = ifd.read_header(tracked)
    entries = list(_walk(tracked, dialect, first, set(), nested=False))
    for size in [_size_in(entry.tags) for entry in entries]:
        check_plane(*size, max_pixels)
    file.seek(0)
    # Only this file is read, even if its OME-XML or a Micro-Manager index names others.
    # If it names just one, that is this file, whatever it is called now.
    named = tiff_tags.files_named_in(entries[0].tags)
    name = named.pop() if len(named) == 1 else "image.tif"
    # Leaving this block does not close `file`, from which the frames are read later.
    with TiffFile(file, name=name, _multifile=False, is_mmstack=False) as tiff:
        pages = [_page_at(tiff, entry.offset, index) for index, entry in enumerate(entries)]
        axes = axes_of(file, tiff, pages, max_pixels)
        for page in pages:
            _check_whole(page, tiff.filehandle.size)
        if len(pages) == 1 and not axes.unlisted:
            _check_no_planes_missing(pages[0], tiff.filehandle.size)
        series, directories = _grouped(entries, pages, axes, max_pixels)
        all_tags = [tag for entry in entries for tag in entry.tags]
        survey = Survey(dialect, all_tags, tracked.spans, pages, axes)
        layout, fixed = layout_of(file, survey, directories)
        calibration, images = calibration_in(tiff), images_in(tiff)
    _apply_masks(series)
    # An overview often lacks the tag of the page that it is made from.
    for one in series:
        own = tiff_tags.no_data_in(directories[one.positions[0]].tags)
        one.no_data = own or tiff_tags.no_data_in(entries[0].tags)
    is_photo = series[0].colour in ("RGB", "CMYK") and not tiff_tags.marks_measurements(
        entries[0].tags
    )
    metadata = _metadata_of(all_tags, directories, series)
    metadata.native += fixed
    if count := sum(map(gaps.tiles_left_out, pages)):
        metadata.notes.append(f"{count:,} of its tiles were not recorded, and stay blank")
    metadata.calibration, metadata.images = calibration, images
    if calibration and tiff_tags.STACK in metadata.native:
        metadata.native[metadata.native.index(tiff_tags.STACK)] = "the rest of its description"
    return Picture("tiff", series, metadata, layout, is_photo=is_photo)


def _walk(
    file: BinaryIO, dialect: ifd.Dialect, offset: int, seen: set[int], nested: bool
) -> Iterator[Entry]:
    """Each directory, followed by its SubIFDs. Unlike tifffile, this fails on a broken chain."""
    while offset and offset not in seen:
        seen.add(offset)
        tags, following = dialect.read(file, offset)
        yield Entry(offset, tags, nested)
        for child in ifd.numbers(tags, ifd.SUB_IFDS):
            yield from _walk(file, dialect, child, seen, nested=True)
        offset = following


def _size_in(tags: list[ifd.Tag]) -> tuple[int, int]:
    size = ifd.numbers(tags, 256)[:1] + ifd.numbers(tags, 257)[:1]
    if len(size) < 2 or not all(size):
        raise ValueError("a page has no size")
    return size[1], size[0]


def _page_at(tiff: TiffFile, offset: int, index: int) -> TiffPage:
    tiff.filehandle.seek(offset)
    page = TiffPage(tiff, index=index)
    samples.check_supported(page)
    ignore_idle_predictor(page)
    if tiff.is_lsm:  # whose tags tifffile corrects for the file as a whole
        corrected = tiff.pages[index]
        page.dataoffsets, page.databytecounts = corrected.dataoffsets, corrected.databytecounts
    return page


def _check_whole(page: TiffPage, file_size: int) -> None:
    """tifffile would fill in missing strips with zeros."""
    segments = list(zip(page.dataoffsets, page.databytecounts, strict=False))
    if any(offset + size > file_size for offset, size in segments):
        raise ValueError("it ends too early")
    if page.tilelength * page.tilewidth > max(4 * page.size, _LARGEST_TILE):
        raise ValueError("its tiles are far larger than its picture")
    if len(segments) < prod(page.chunked) and not page.is_contiguous:
        raise ValueError("some of its strips or tiles are missing")
    # GDAL leaves out strips and tiles by design, and slide scanners leave out tiles.
    empty = {segment for segment in segments if not all(segment)}
    if empty and not page.is_geotiff and not (page.is_tiled and empty == {(0, 0)}):
        raise ValueError("some of its strips or tiles are empty")


def _check_no_planes_missing(page: TiffPage, file_size: int) -> None:
    """tifffile takes a stack under one directory for a single plane if it was cut short."""
    stack = re.search(r'^images=(?!1$)|"truncated": true', page.description, re.MULTILINE)
    start = page.dataoffsets[0]
    if stack and page.offset < start and page.is_contiguous and start + page.nbytes < file_size:
        raise ValueError("it holds fewer planes than it declares")


def _grouped(
    entries: list[Entry], pages: list[TiffPage], axes: Axes, max_pixels: int
) -> tuple[list[Series], list[Directory]]:
    """The series, whose frames are decoded when they are read, and a directory for each plane."""
    # In microscopy a palette only colours the display, and the indices are the measurement.
    keep_palette = pages[0].is_imagej or pages[0].is_ome
    series: dict[Hashable, Series] = {}
    readers: defaultdict[Hashable, list[Callable[[Window], np.ndarray]]] = defaultdict(list)
    positions: defaultdict[Hashable, list[int]] = defaultdict(list)
    directories: list[Directory] = []
    stored_in: list[TiffPage] = []  # The page of each plane.
    for entry, page in zip(entries, pages, strict=True):
        if not (keys := _series_keys(page, axes)):
            continue
        *size, stored_samples = axes.shape_of(page)
        expand = partial(samples.expand, page, entry.tags, keep_palette=keep_palette)
        pixel, directory = expand(np.zeros((1, 1, stored_samples), page.dtype))
        directory.nested = entry.nested
        if page.offset in axes.rows:
            directory.extra_samples = (EXTRASAMPLE.UNSPECIFIED,) * (pixel.shape[-1] - 1)
        stored_plane, held = axes.reader_of(page, max_pixels)
        for index, key in enumerate(keys):
            if key not in series:
                first = np.broadcast_to(pixel, (1, *size, pixel.shape[-1]))
                series[key] = samples.series_of(first, directory, page.is_reduced)
                if page.offset in axes.not_colour:
                    series[key] = Series(first, "multichannel")
                series[key].grid, series[key].axes = axes.grids.get(key[0], ((), ""))
                series[key].image = axes.images.get(key[0])
            series[key].held = max(series[key].held, held)
            readers[key].append(partial(_plane, expand, stored_plane, index))
            positions[key].append(len(directories))
            stored = _further_plane(directory, page, axes) if index else directory
            place = place_of(page, index, entry.tags, directory, axes)
            directories.append(replace(stored, place=place))
            stored_in.append(page)
    grouped = [_with_frames(one, readers[key], positions[key]) for key, one in series.items()]
    for one in grouped:
        one.masked = gaps.mask_of([stored_in[at] for at in one.positions], one.pixels.shape)
    return grouped, directories


def _plane(expand: Callable[..., Any], stored: Reader, at: int, window: Window) -> np.ndarray:
    return expand(stored(at, window))[0]


def _with_frames(
    series: Series, readers: list[Callable[[Window], np.ndarray]], positions: list[int]
) -> Series:
    shape = (len(readers), *series.pixels.shape[1:])
    frames = Frames(shape, series.pixels.dtype, lambda index, window: readers[index](window))
    if prod(series.grid) != len(frames):  # its pages are not all of one kind
        series = replace(series, grid=(), axes="")
    return replace(series, pixels=frames, positions=positions)


def _series_keys(page: TiffPage, axes: Axes) -> list[tuple[Hashable, Hashable]]:
    """For each plane, a key that is equal among the planes of one Series."""
    palette = page.colormap
    kind = (
        (page.shaped, page.dtype, page.bitspersample, page.photometric, tuple(page.extrasamples)),
        (page.is_reduced, page.compression, None if palette is None else palette.tobytes()),
    )
    return [(label, kind) for label in axes.channels.get(page.offset, [None] * page.imagedepth)]


def _further_plane(directory: Directory, page: TiffPage, axes: Axes) -> Directory:
    """The directory of a plane that had none of its own."""
    tags = [tag for tag in directory.tags if tag.code != ifd.DESCRIPTION]
    return replace(directory, tags=tags, listed=page.offset not in axes.unlisted or page.is_stk)


def _apply_masks(series: list[Series]) -> None:
    """A mask page marks the missing pixels of the pages that have its size."""
    masks = {
        one.pixels.shape[:3]: mapped(lambda mask: mask[..., :1] == 0, one.pixels)
        for one in series
        if not one.channels
    }
    for one in series:
        one.masked = masks.get(one.pixels.shape[:3], one.masked)


def _metadata_of(
    all_tags: list[ifd.Tag], directories: list[Directory], series: list[Series]
) -> Metadata:
    main = next((one for one in series if not one.preview), series[0])
    tags = directories[main.positions[0]].tags
    metadata = tiff_tags.metadata_in(tags)
    if any(tag not in tags for one in directories for tag in one.tags if tag.code != 297):
        metadata.native.append("the tags of later pages")
    stale = sorted(tiff_tags.STALE.keys() & {tag.code for tag in all_tags})
    metadata.lost += [tiff_tags.STALE[code] for code in stale]
    return metadata
