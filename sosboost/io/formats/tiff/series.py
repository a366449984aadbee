"""tifffile's series of a file, in time and memory that follow the file's size."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from contextvars import ContextVar
from math import prod
from typing import Any
from xml.etree import ElementTree

import tifffile.tifffile
from tifffile import TiffFile, TiffPage, TiffPageSeries

from sosboost.io.formats.refusals import unknown_version

_MOST_ABSENT = 1 << 20  # Planes. A recording that was stopped declares some that it lacks.
_MOST_SEARCHED = 64  # Series.
_NEWEST_OME = "2016-06"
_OME_VERSION = re.compile(r"\{.*/(\d{4}-\d\d)\}")

_reading_ours = ContextVar("reading_ours", default=False)


def _limit_the_search_for_pyramids() -> None:
    """tifffile compares each series with every other, and has no option against that.

    Each level of a pyramid is a series to us anyway. Other users of tifffile see no change.
    """
    search = tifffile.tifffile.pyramidize_series

    def limited(series: list[TiffPageSeries], /, **options: Any) -> None:
        if len(series) <= _MOST_SEARCHED or not _reading_ours.get():
            search(series, **options)

    tifffile.tifffile.pyramidize_series = limited


with suppress(AttributeError):  # The function is not public, so a release may drop it.
    _limit_the_search_for_pyramids()


def check_ome(tiff: TiffFile, directories: int) -> None:
    """Refuse OME-XML of a later schema, or for whose planes tifffile would make a huge list."""
    try:
        root = ElementTree.fromstring(tiff.ome_metadata or "")
    except ElementTree.ParseError:  # tifffile ignores such a description too.
        return
    if (version := _OME_VERSION.match(root.tag)) and version[1] > _NEWEST_OME:
        raise unknown_version("OME-XML", version[1])
    planes = sum(map(_planes_in, root.iterfind("{*}Image/{*}Pixels")))
    _check_planes(max(planes, *_other_counts(root)), directories)


def _planes_in(pixels: ElementTree.Element) -> int:
    channel = pixels.find("{*}Channel")
    samples = 1 if channel is None else int(channel.get("SamplesPerPixel", 1))
    return abs(prod(int(pixels.get(f"Size{axis}", 1)) for axis in "ZCT")) // max(samples, 1)


def _other_counts(root: ElementTree.Element) -> Iterator[int]:
    """The planes that the runs of directories add up to, and those of each extra axis."""
    runs = root.iterfind("{*}Image/{*}Pixels/{*}TiffData")
    yield sum(abs(int(run.get("PlaneCount", run.get("NumPlanes", 0)))) for run in runs)
    for axis in root.iterfind(".//{*}Modulo/*[@Start][@End]"):
        span = float(axis.attrib["End"]) - float(axis.attrib["Start"])
        yield int(span / float(axis.get("Step", 1)))


def _by_kind(pages: list[TiffPage]) -> list[TiffPageSeries]:
    """Pages that are stored alike. tifffile would compare each with all those before it."""
    groups = defaultdict[int, list[TiffPage]](list)
    for page in pages:
        groups[page.hash].append(page)
    return [
        TiffPageSeries(own, (len(own), *own[0].shape), own[0].dtype, f"I{own[0].axes}")
        for own in groups.values()
    ]


def _described_in(tiff: TiffFile) -> list[TiffPageSeries]:
    token = _reading_ours.set(True)
    try:
        return list(tiff.series)
    finally:
        _reading_ours.reset(token)


def series_in(
    tiff: TiffFile, pages: list[TiffPage]
) -> Iterator[tuple[tuple[int, int], TiffPageSeries]]:
    """Each level of each series, with the numbers of both."""
    pyramids = _described_in(tiff) if tiff.flags or tiff.is_uniform else _by_kind(pages)
    for number, pyramid in enumerate(pyramids):
        for level, series in enumerate(pyramid.levels):
            yield (number, level), series


def check_size(series: TiffPageSeries, tiff: TiffFile, directories: int) -> None:
    """Each plane needs a directory, unless the planes follow each other uncompressed."""
    if series.nbytes > tiff.filehandle.size:
        _check_planes(series.size // series.keyframe.size, directories)


def _check_planes(declared: int, directories: int) -> None:
    if declared > directories + _MOST_ABSENT:
        raise ValueError(f"it declares {declared:,} planes, but holds {directories:,}")
