"""What a raw file says about its camera and its shot."""

import re
import struct
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any, BinaryIO, NamedTuple

import rawpy

from sosboost.io.formats import boxes, ifd, jpeg_segments
from sosboost.io.formats.boxes import XMP_UUID
from sosboost.io.formats.ifd import Tag
from sosboost.io.formats.raw import tags
from sosboost.io.picture import Metadata

# The caption, make, model, date, artist, copyright and IPTC.
_CAMERA = {ifd.DESCRIPTION, tags.MAKE, tags.MODEL, 306, 315, 33432, 33723, ifd.EXIF, ifd.GPS}
_EXPOSURE_TIME, _F_NUMBER, _ISO, _EXIF_VERSION = 33434, 33437, 34855, 36864
_DATE_TAKEN, _FOCAL_LENGTH, _MAKER_NOTE, _CFA_PATTERN = 36867, 37386, 37500, 41730
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation(?:=["']|>))[2-8]""")
_HEAD = 1 << 20  # Bytes in which the tags are looked for.
_CRW_NAMES, _CRW_TIME, _CRW_HEAPS = 0x080A, 0x180E, (0x28, 0x30)
_MOST_CRW_RECORDS = 1000


class Shot(NamedTuple):
    camera: list[Tag]  # For the first directory, with EXIF and GPS below it.
    xmp: bytes
    maker_note_at: (
        tuple[bytes, int] | None
    )  # The byte order and the offset that it was stored with.

    def upright_metadata(self) -> Metadata:
        exif = ifd.exif_block(self.camera) if self.camera else b""
        return Metadata(exif=exif, xmp=_XMP_ORIENTATION.sub(rb"\g<1>1", self.xmp))

    def tags_for_dng(self) -> list[Tag]:
        """Without the mosaic's pattern, and with the maker note where a DNG keeps it.

        A maker note holds offsets into its old file, so Adobe's wrapper states its old place.
        """
        kept = [tag for tag in self.camera if tag.code != ifd.EXIF]
        if self.xmp:
            kept.append(Tag(tags.XMP, ifd.BYTE, self.xmp))
        exif, moved = _exif_in(self.camera), {_CFA_PATTERN}
        if self.maker_note_at and (note := ifd.find(exif, _MAKER_NOTE)):
            order, offset = self.maker_note_at
            body = order + offset.to_bytes(4) + note.data
            wrapped = b"Adobe\0MakN" + len(body).to_bytes(4) + body + bytes(len(body) % 2)
            kept.append(Tag(tags.PRIVATE_DATA, ifd.BYTE, wrapped))
            moved.add(_MAKER_NOTE)
        return [*kept, tags.directory_tag(ifd.EXIF, [t for t in exif if t.code not in moved])]


def metadata_of_preview(raw: Any) -> Metadata:
    """LibRaw can crash if this follows the unpacking of the pixels."""
    try:
        raw.unpack_thumb()
        preview = raw.dcraw_make_mem_thumb()
        if preview.format != rawpy.ThumbFormat.JPEG:
            return Metadata()
        segments = [one for _, one in jpeg_segments.split(preview.data) if one.is_metadata]
    except (rawpy.LibRawError, ValueError):
        return Metadata()
    return jpeg_segments.metadata_in(segments)


def shot_in(file: BinaryIO, raw: Any, preview: Metadata) -> Shot:
    """The file's own tags, or else those of its preview."""
    file.seek(0)
    head = file.read(_HEAD)
    if head[4:12] == b"ftypcrx ":
        own = _cr3_tags(head)
    elif head[6:14] == b"HEAPCCDR":
        own = _crw_tags(head + file.read(), raw)
    else:
        own = ifd.first_tags(file)  # Most raw files are laid out as TIFF.
    packet = ifd.find(own, tags.XMP)
    xmp = packet.data.rstrip(b"\0") if packet else preview.xmp
    for found, block in (own, head), (ifd.exif_tags(preview.exif), preview.exif):
        if camera := [tag for tag in found if tag.code in _CAMERA and tag.children != []]:
            note = ifd.find(_exif_in(camera), _MAKER_NOTE)
            offset = block.find(note.data) if note else -1
            return Shot(camera, xmp, (block[:2], offset) if offset > 0 else None)
    return Shot([], xmp, None)


def _exif_in(first: list[Tag]) -> list[Tag]:
    pointer = ifd.find(first, ifd.EXIF)
    return (pointer and pointer.children) or []


def _cr3_tags(head: bytes) -> list[Tag]:
    """Canon's CR3 has its directories in boxes."""
    main, exif, gps = (ifd.exif_tags(head.partition(b"CMT%d" % n)[2]) for n in (1, 2, 4))
    packets = (body for _, body in boxes.split_whole(head)[0] if body.startswith(XMP_UUID))
    return [
        *main,
        tags.directory_tag(ifd.EXIF, exif),
        tags.directory_tag(ifd.GPS, gps),
        *(Tag(tags.XMP, ifd.BYTE, body[16:]) for body in packets),
    ]


def _crw_tags(data: bytes, raw: Any) -> list[Tag]:
    """Canon's CRW has no EXIF. Its records give the names and the date, and LibRaw the rest."""
    records = dict(_crw_records(memoryview(data)[int.from_bytes(data[2:6], "little") :]))
    exif = [Tag(_EXIF_VERSION, ifd.UNDEFINED, b"0230")]
    if seconds := int.from_bytes(records.get(_CRW_TIME, b"")[:4], "little"):
        on_the_clock = datetime.fromtimestamp(seconds, UTC)  # The camera knows no time zone.
        exif.append(tags.text_tag(_DATE_TAKEN, f"{on_the_clock:%Y:%m:%d %H:%M:%S}"))
    shot = raw.other
    settings = {
        _EXPOSURE_TIME: float(f"{shot.shutter_speed:.2g}"),
        _F_NUMBER: round(shot.aperture, 1),
        _FOCAL_LENGTH: shot.focal_length,
    }
    exif += [tags.fraction_tag(code, value) for code, value in settings.items() if 0 < value < 1e6]
    if 0 < shot.iso_speed < 65535:
        exif.append(tags.short_tag(_ISO, round(shot.iso_speed)))
    names = bytes(records.get(_CRW_NAMES, b"")).decode("latin-1").split("\0")
    pairs = zip((tags.MAKE, tags.MODEL), filter(None, names), strict=False)
    return [*(tags.text_tag(*pair) for pair in pairs), tags.directory_tag(ifd.EXIF, exif)]


def _crw_records(heap: memoryview) -> Iterator[tuple[int, memoryview]]:
    """A heap ends with the offset of its table, and its records may be heaps."""
    heaps, left = [heap], _MOST_CRW_RECORDS
    while heaps and left:
        heap = heaps.pop()
        table = heap[int.from_bytes(heap[-4:], "little") :]
        count = min(int.from_bytes(table[:2], "little"), max(len(table) - 2, 0) // 10, left)
        left -= count
        for kind, size, offset in struct.iter_unpack("<HII", table[2 : 2 + 10 * count]):
            if kind >> 8 in _CRW_HEAPS:
                heaps.append(heap[offset : offset + size])
            else:
                yield kind, heap[offset : offset + size]
