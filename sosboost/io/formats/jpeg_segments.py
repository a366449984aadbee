"""The segments of a JPEG file, the metadata in them, and the index of a multi-picture file."""

import re
import struct
from collections.abc import Iterator
from io import BytesIO
from itertools import product
from typing import NamedTuple

from sosboost.io.formats import ifd
from sosboost.io.picture import Metadata, decode_text

START, END = b"\xff\xd8", b"\xff\xd9"
_APP0, _APP1, _APP2, _APP13, _APP14, _COMMENT, _SCAN = 0xE0, 0xE1, 0xE2, 0xED, 0xEE, 0xFE, 0xDA
_APP11, _PROGRESSIVE = 0xEB, (0xC2, 0xCA)
_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC} | {0xF7}  # the last is JPEG-LS
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd7\xff]")
_JFIF, _EXIF, _ICC, _INDEX = b"JFIF\0", b"Exif\0\0", b"ICC_PROFILE\0", b"MPF\0"
_XMP = b"http://ns.adobe.com/xap/1.0/\0"
_MAX_DATA = 65_533
_ENTRIES_TAG = 0xB002
_DOTS_PER_INCH = {1: 1.0, 2: 2.54}


class Segment(NamedTuple):
    marker: int
    data: bytes

    def serialise(self) -> bytes:
        return struct.pack(">BBH", 0xFF, self.marker, len(self.data) + 2) + self.data

    @property
    def is_metadata(self) -> bool:
        return self.marker >> 4 == 0xE or self.marker == _COMMENT

    @property
    def is_adobe(self) -> bool:
        return self.marker == _APP14 and self.data.startswith(b"Adobe")

    @property
    def is_index(self) -> bool:
        return self.marker == _APP2 and self.data.startswith(_INDEX)


class Frame(NamedTuple):
    marker: int
    bits: int
    height: int
    width: int
    components: int


def split(data: bytes, start: int = 0) -> Iterator[tuple[int, Segment]]:
    """Each segment of the image at `start` and its offset; the last one is the end marker."""
    position = start + len(START)
    while (found := _MARKER.search(data, position)) and found[0] != START:
        if found[0] == END:
            yield found.start(), Segment(END[1], b"")
            return
        position = found.end() + int.from_bytes(data[found.end() : found.end() + 2])
        yield found.start(), Segment(found[0][1], data[found.end() + 2 : position])
    raise ValueError("it ends too early")


def frame_of(data: bytes, start: int) -> Frame:
    for _, segment in split(data, start):
        if segment.marker in _FRAMES:
            return Frame(segment.marker, *struct.unpack_from(">BHHB", segment.data))
    raise ValueError("it holds no image")


def exif_start(data: bytes) -> int:
    """The offset of the TIFF header in the first image's EXIF; 0 if there is none."""
    for offset, segment in split(data):
        if segment.marker == _APP1 and segment.data.startswith(_EXIF):
            return offset + 4 + len(_EXIF)
        if segment.marker == _SCAN:
            break
    return 0


def check_scans(segments: list[Segment], frame: Frame) -> None:
    """libjpeg returns a blurred or gray picture, without an error, if later scans are missing."""
    finished: set[tuple[int, int]] = set()
    for marker, data in segments:
        if marker == _SCAN:
            first, last, bits = data[-3:] if frame.marker in _PROGRESSIVE else (0, 63, 0)
            if not bits & 0xF:  # no lower bits are left for another scan
                finished.update(product(data[1 : 1 + 2 * data[0] : 2], range(first, last + 1)))
    if len(finished) < 64 * frame.components:
        raise ValueError("its later scans are missing")


def credentials_in(segments: list[Segment]) -> list[Segment]:
    """The parts of a C2PA manifest. They share the number of their box; the first has its label."""
    boxes = [s for s in segments if s.marker == _APP11 and s.data.startswith(b"JP")]
    numbers = {segment.data[2:4] for segment in boxes if b"c2pa" in segment.data[:64]}
    return [segment for segment in boxes if segment.data[2:4] in numbers]


def replace_metadata(encoded: bytes, segments: list[Segment]) -> bytes:
    """A newly encoded image under these segments; only its colour transform is the encoder's."""
    adobe: list[Segment] = []
    for offset, segment in split(encoded):
        if not segment.is_metadata:
            head = b"".join(one.serialise() for one in segments + adobe)
            return START + head + encoded[offset:]
        adobe += [segment] * segment.is_adobe
    raise ValueError("the encoder wrote no image")


def metadata_in(segments: list[Segment]) -> Metadata:
    metadata, profile = Metadata(), []
    for marker, data in segments:
        if marker == _APP0 and data.startswith(_JFIF) and len(data) >= 12:
            unit, x, y = struct.unpack_from(">BHH", data, 7)
            if unit in _DOTS_PER_INCH and x and y:
                metadata.resolution = (x * _DOTS_PER_INCH[unit], y * _DOTS_PER_INCH[unit])
        elif marker == _APP1 and data.startswith(_EXIF) and not metadata.exif:
            metadata.exif = data.removeprefix(_EXIF)
        elif marker == _APP1 and data.startswith(_XMP):
            metadata.xmp = data.removeprefix(_XMP)
        elif marker == _APP2 and data.startswith(_ICC):
            profile.append(data.removeprefix(_ICC))
        elif marker == _COMMENT:
            metadata.text.append(("Comment", decode_text(data)))
        elif marker == _APP13:
            metadata.native.append("IPTC and Photoshop data")
        elif not Segment(marker, data).is_index:
            metadata.native.append(f"the JPEG segment APP{marker - _APP0}")
    metadata.icc = b"".join(part[2:] for part in sorted(profile))  # each starts with its number
    # Either may be a placeholder, but it is nearly always JFIF's.
    stated = ifd.resolution_in(ifd.exif_tags(metadata.exif))
    if metadata.resolution and stated and stated != (72, 72):
        metadata.resolution = stated
    return metadata


def segments_for(metadata: Metadata, jfif: bool) -> Iterator[Segment]:
    if jfif:
        x, y = (min(max(round(dpi), 1), 0xFFFF) for dpi in metadata.resolution or (1, 1))
        density = struct.pack(">BBBHHxx", 1, 1, metadata.resolution is not None, x, y)
        yield Segment(_APP0, _JFIF + density)
    if metadata.exif:
        yield Segment(_APP1, _EXIF + metadata.exif)
    if metadata.xmp:
        yield Segment(_APP1, _XMP + metadata.xmp)
    parts = _cut(metadata.icc, _MAX_DATA - len(_ICC) - 2)
    for number, part in enumerate(parts, 1):
        yield Segment(_APP2, _ICC + bytes([number, len(parts)]) + part)
    for comment in metadata.comments():
        yield from (Segment(_COMMENT, part) for part in _cut(comment, _MAX_DATA))


def _cut(data: bytes, size: int) -> list[bytes]:
    return [data[start : start + size] for start in range(0, len(data), size)]


class Index(NamedTuple):
    """The table of a multi-picture (MPO) file, which lies in its first image."""

    origin: int  # what its offsets count from
    place: int
    entry: struct.Struct
    entries: list[tuple[int, int, int, int]]  # kind, size, offset, dependent images


def index_in(data: bytes) -> Index | None:
    for offset, segment in split(data):
        if segment.marker == _SCAN:
            break
        if segment.is_index:
            block = segment.data.removeprefix(_INDEX)
            dialect, first = ifd.read_header(BytesIO(block))
            if table := ifd.find(dialect.read(BytesIO(block), first)[0], _ENTRIES_TAG):
                origin, entry = offset + 4 + len(_INDEX), struct.Struct(dialect.order + "4I")
                entries = list(entry.iter_unpack(table.data))
                return Index(origin, origin + block.find(table.data), entry, entries)
    return None


def with_updated_index(images: list[bytes]) -> bytes:
    """The first image, with the sizes and offsets that all have when written in a row."""
    index = index_in(images[0])
    if index is None:
        return images[0]
    first, start = bytearray(images[0]), 0
    for number, (image, (kind, _, _, links)) in enumerate(zip(images, index.entries, strict=True)):
        offset = start - index.origin if number else 0
        place = index.place + number * index.entry.size
        index.entry.pack_into(first, place, kind, len(image), offset, links)
        start += len(image)
    return bytes(first)
