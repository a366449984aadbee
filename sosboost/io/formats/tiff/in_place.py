"""Write new pixels into a copy of the input, so that all else stays where vendors look for it."""

from collections.abc import Callable
from functools import partial
from io import SEEK_END
from itertools import pairwise
from math import prod
from typing import BinaryIO

from tifffile import COMPRESSION

from sosboost.compute.frames import Shelf
from sosboost.io.formats.ifd import Dialect, Tag, number_tag, read_header
from sosboost.io.formats.tiff.layout import Directory, Layout, Place
from sosboost.io.formats.tiff.segments import encoded_segments
from sosboost.io.picture import Page

_OFFSETS, _BYTE_COUNTS = (273, 324), (279, 325)


def write(
    layout: Layout, pages: list[Page], target: BinaryIO, updated: Callable[[list[Tag]], list[Tag]]
) -> None:
    """`updated` changes the first directory's tags in their order, and may add some at the end."""
    assert layout.skeleton
    dialect, (pieces, size, trailer) = layout.dialect, layout.skeleton
    target.seek(size - 1)
    target.write(b"\0")
    for offset, data in pieces.items():
        target.seek(offset)
        target.write(data)
    for page, directory in zip(pages, layout.directories, strict=True):
        place = directory.place
        assert place
        if _is_one_run(page, directory, place):  # Its one strip may be too large to hold.
            target.seek(place.slots[0][0])
            target.writelines(encoded_segments(page, directory, dialect))
        else:
            _write_segments(page, directory, place, dialect, target)
    _update_first_directory(target, updated)
    if target.seek(0, SEEK_END) > size:  # for the readers that look for it from the end
        target.write(trailer)


def _update_first_directory(target: BinaryIO, updated: Callable[[list[Tag]], list[Tag]]) -> None:
    dialect, offset = read_header(target)
    old, _ = dialect.read(target, offset)
    new = iter(updated(old))
    dialect.amend(target, offset, lambda _: next(new))
    if added := list(new):
        dialect.extend_first(target, offset, added)


def _is_one_run(page: Page, directory: Directory, place: Place) -> bool:
    """Whether the strips are uncompressed, and follow each other with no gap and no padding."""
    return (
        directory.compression == COMPRESSION.NONE
        and not directory.tile
        and all(at + size == following for (at, size), (following, _) in pairwise(place.slots))
        and sum(size for _, size in place.slots) == prod(page.shape) * page.series.pixels.itemsize
    )


def _write_segments(
    page: Page, directory: Directory, place: Place, dialect: Dialect, target: BinaryIO
) -> None:
    """Into their old slots if they all fit, and else at the end of the file."""
    segments = Shelf(encoded_segments(page, directory, dialect, place.rows))
    fits = all(new <= old for new, (_, old) in zip(segments.sizes, place.slots, strict=True))
    offsets = []
    for segment, (offset, _) in zip(segments, place.slots, strict=True):
        offsets.append(target.seek(offset) if fits else target.seek(0, SEEK_END))
        target.write(segment)
    if not fits or directory.compression != COMPRESSION.NONE:
        values = dict.fromkeys(_OFFSETS, offsets)
        values |= dict.fromkeys(_BYTE_COUNTS, segments.sizes) if place.counts_bytes else {}
        dialect.amend(target, place.directory, partial(_restated, dialect, values))


def _restated(dialect: Dialect, values: dict[int, list[int]], tag: Tag) -> Tag:
    if tag.code not in values:
        return tag
    return number_tag(tag.code, dialect.offset_type, *values[tag.code])
