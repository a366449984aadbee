"""Write all the pixels and then all the directories: ImageJ needs a stack's planes to adjoin."""

from dataclasses import replace
from itertools import accumulate
from math import prod
from typing import BinaryIO

from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PREDICTOR

from sosboost.io.formats import ifd
from sosboost.io.formats.ifd import Tag, number_tag
from sosboost.io.formats.tiff import cloud, in_place
from sosboost.io.formats.tiff import tags as tiff_tags
from sosboost.io.formats.tiff.calibration import ome_description
from sosboost.io.formats.tiff.history import names_software, with_history
from sosboost.io.formats.tiff.layout import Directory, Layout
from sosboost.io.formats.tiff.retyping import retyped
from sosboost.io.formats.tiff.samples import predictor_for
from sosboost.io.formats.tiff.segments import encoded_segments, tags_of
from sosboost.io.picture import Metadata, Options, Page, Picture

_CLASSIC_LIMIT = 2**32
_PHOTOMETRICS = {
    "gray": PHOTOMETRIC.MINISBLACK,
    "RGB": PHOTOMETRIC.RGB,
    "CMYK": PHOTOMETRIC.SEPARATED,
}


def write(picture: Picture, pages: list[Page], target: BinaryIO, options: Options) -> list[str]:
    layout = picture.layout or plain_layout(pages, picture.metadata)

    def updated(tags: list[Tag]) -> list[Tag]:
        """Those of the first directory, as the output needs them."""
        renamed = [tiff_tags.renamed(tag, picture.name, options.name) for tag in tags]
        return with_history(renamed, options.history)

    if picture.layout and picture.retyped_by is not None:
        layout = retyped(layout, pages, picture.retyped_by)
    elif layout.skeleton:
        in_place.write(layout, pages, target, updated)
        return []
    first, *others = layout.directories
    first = replace(first, tags=updated(first.tags))
    # Some readers show only the last page's Software.
    others = [
        replace(one, tags=with_history(one.tags, options.history))
        if names_software(one.tags)
        else one
        for one in others
    ]
    layout = layout._replace(directories=[first, *others])
    if _may_pass_4_gib(pages, layout.directories):
        if _is_imagej_stack(layout, pages):
            return _write_for_imagej(layout, pages, target)
        layout = layout._replace(dialect=layout.dialect._replace(big=True))
    (cloud.write if layout.cloud_optimized else _write_anew)(layout, pages, target)
    moved = "the camera's maker note was moved, and programs may not read all of it"
    return layout.notes + [moved] * tiff_tags.has_maker_note(first.tags)


def _write_anew(layout: Layout, pages: list[Page], target: BinaryIO) -> None:
    dialect = layout.dialect
    link = dialect.write_header(target)
    target.write(layout.lead)
    families: list[list[list[Tag]]] = []  # the tags of a page, then those of its SubIFDs
    for page, directory in zip(pages, layout.directories, strict=True):
        offsets, sizes = [], []
        for segment in encoded_segments(page, directory, dialect):
            offsets.append(target.tell())
            sizes.append(target.write(segment))
        if directory.listed:
            families += [] if directory.nested else [[]]
            families[-1].append(tags_of(page, directory, dialect, offsets, sizes))
    for tags, *children in families:
        _, link = dialect.write(target, tags + _write_sub_ifds(target, dialect, children), link)


def _is_imagej_stack(layout: Layout, pages: list[Page]) -> bool:
    tags = layout.directories[0].tags
    described = any(t.code == ifd.DESCRIPTION and t.data.startswith(b"ImageJ=") for t in tags)
    kinds = {(page.series.pixels.shape[1:], page.series.pixels.dtype) for page in pages}
    return described and len(pages) > 1 and len(kinds) == 1 and not layout.dialect.big


def _write_for_imagej(layout: Layout, pages: list[Page], target: BinaryIO) -> list[str]:
    """ImageJ opens no BigTIFF. Past 4 GiB it expects one directory, and then the raw planes."""
    dialect, given = layout.dialect, layout.directories[0]
    directory = replace(given, compression=COMPRESSION.NONE, predictor=PREDICTOR.NONE, tile=None)
    sizes = list(map(len, encoded_segments(pages[0], directory, dialect)))
    start = 0
    for _ in range(2):  # The first round only finds out where the planes start.
        target.seek(0)
        offsets = list(accumulate(sizes[:-1], initial=start))
        link = dialect.write_header(target)
        dialect.write(target, tags_of(pages[0], directory, dialect, offsets, sizes), link)
        start = target.tell()
    for page in pages:
        target.writelines(encoded_segments(page, directory, dialect))
    lost = "past 4 GiB ImageJ opens only uncompressed planes under the first page's tags"
    return layout.notes + [lost] * layout.directories[1].listed


def plain_layout(pages: list[Page], metadata: Metadata) -> Layout:
    tags, notes = tiff_tags.tags_for(metadata)
    directories = []
    for series, _, _ in pages:
        dtype = series.pixels.dtype
        directory = Directory(tags, _PHOTOMETRICS[series.colour], dtype.itemsize * 8)
        directory.extra_samples = (EXTRASAMPLE.UNASSALPHA,) * len(series.alpha)
        if dtype.kind != "f" and dtype.itemsize <= 2:  # where every reader knows the predictor
            directory.predictor = predictor_for(dtype)
        directories.append(directory)
    if metadata.calibration and (xml := ome_description(pages, metadata.calibration)):
        directories[0].tags = [*tags, Tag(ifd.DESCRIPTION, ifd.ASCII, xml + b"\0")]
    elif metadata.calibration:
        notes.append("not kept, as OME-TIFF has no such axes or type: the axes and pixel sizes")
    return Layout(ifd.Dialect(), directories, notes)


def _may_pass_4_gib(pages: list[Page], directories: list[Directory]) -> bool:
    total = 0.0
    for page, directory in zip(pages, directories, strict=True):
        growth = 1.5 if directory.compression == COMPRESSION.LZW else 1.02  # at worst, on noise
        total += prod(page.series.pixels.shape[1:]) * page.series.pixels.itemsize * growth
        total += 1024 + sum(len(tag.data) for tag in directory.tags)
    return total >= _CLASSIC_LIMIT


def _write_sub_ifds(target: BinaryIO, dialect: ifd.Dialect, children: list[list[Tag]]) -> list[Tag]:
    offsets, link = [], None
    for tags in children:
        offset, link = dialect.write(target, tags, link)
        offsets.append(offset)
    kind = ifd.IFD8 if dialect.big else ifd.IFD
    return [number_tag(ifd.SUB_IFDS, kind, *offsets)] if offsets else []
