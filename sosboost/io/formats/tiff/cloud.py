"""Write a Cloud Optimized GeoTIFF: all directories, then the tiles from the smallest level up."""

from io import BytesIO
from itertools import accumulate
from math import prod
from typing import BinaryIO

from sosboost.compute.frames import Shelf
from sosboost.io.formats.tiff.layout import Layout
from sosboost.io.formats.tiff.segments import encoded_segments, tags_of
from sosboost.io.picture import Page

GDAL_HEADER = b"GDAL_STRUCTURAL_METADATA_SIZE="


def write(layout: Layout, pages: list[Page], target: BinaryIO) -> None:
    """Tiles are framed and ordered as GDAL's header in `layout.lead` promises, if there is one."""
    tiles = [
        Shelf(encoded_segments(page, directory, layout.dialect))
        for page, directory in zip(pages, layout.directories, strict=True)
    ]
    leader = 4 * (b"BLOCK_LEADER=SIZE_AS_UINT4" in layout.lead)
    trailer = 4 * (b"BLOCK_TRAILER=LAST_4_BYTES_REPEATED" in layout.lead)
    interleaved = b"MASK_INTERLEAVED_WITH_IMAGERY=YES" in layout.lead

    def rank(at: tuple[int, int]) -> tuple[int, ...]:
        return prod(pages[at[0]].shape[:2]), *(at[::-1] if interleaved else at)

    sizes = [own.sizes for own in tiles]
    order = sorted(((p, t) for p, own in enumerate(sizes) for t in range(len(own))), key=rank)
    offsets = [[0] * len(own) for own in sizes]
    start = len(_head(layout, pages, offsets, sizes)) + leader
    steps = (leader + sizes[page][tile] + trailer for page, tile in order)
    for (page, tile), offset in zip(order, accumulate(steps, initial=start), strict=False):
        offsets[page][tile] = offset
    target.write(_head(layout, pages, offsets, sizes))
    for page, tile in order:
        data = tiles[page][tile]
        target.writelines([len(data).to_bytes(4, "little")[:leader], data, data[-4:][:trailer]])


def _head(
    layout: Layout, pages: list[Page], offsets: list[list[int]], sizes: list[list[int]]
) -> bytes:
    head, dialect = BytesIO(), layout.dialect
    link = dialect.write_header(head)
    head.write(layout.lead)
    for page, directory, *places in zip(pages, layout.directories, offsets, sizes, strict=True):
        tags = tags_of(page, directory, dialect, *places)
        _, link = dialect.write(head, tags, link)
    return head.getvalue()
