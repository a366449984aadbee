"""The items and properties of a HEIC or AVIF file, which the codecs' libraries show only in part.

Pillow writes AVIF's metadata only with 8-bit pixels, and imagecodecs writes any depth but no
metadata. pillow-heif reads and writes either a profile or colour codes, but not both.
"""

import struct
from collections.abc import Iterator, Sequence
from io import BytesIO
from typing import NamedTuple

from sosboost.io.formats import boxes
from sosboost.io.formats.boxes import Box, join, split
from sosboost.io.picture import Metadata

_VERSION = bytes(4)  # with the flags, at the start of a "full" box
_ESSENTIAL = 0x8000
_IN_THE_FILE = 0  # The other ways to find an item's data do not count from the file's start.
_STRUCTURE = (b"ftyp", b"meta", b"mdat", b"free", b"skip")
_VIDEO = b"mpvd"
_ALPHA = (b"urn:mpeg:mpegB:cicp:systems:auxiliary:alpha", b"urn:mpeg:hevc:2015:auxid:1")
TRANSFORMS = (b"clap", b"irot", b"imir")  # in the order in which they must be listed


class Location(NamedTuple):
    method: int
    extents: list[tuple[int, int]]  # offset, size


class Items:
    """The index of a file. Items are known by their numbers."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self.boxes, self._trailing = boxes.split_whole(data)
        self._meta = dict(split(dict(self.boxes).get(b"meta", b"")[4:]))
        self.primary = int.from_bytes(self._meta.get(b"pitm", b"")[4:])
        self._tables = split(self._meta.get(b"iprp", b""))
        self._properties = split(dict(self._tables).get(b"ipco", b""))
        self._associations = dict(
            entry
            for kind, table in self._tables
            if kind == b"ipma"
            for entry in _associations(table)
        )
        self.kinds = dict(_kinds(self._meta.get(b"iinf", _VERSION)))
        self.links = list(_links(self._meta.get(b"iref", _VERSION)))

    def properties_of(self, item: int) -> list[Box]:
        indices = (index & ~_ESSENTIAL for index in self._associations.get(item, ()))
        return [self._properties[at - 1] for at in indices if 0 < at <= len(self._properties)]

    def coded(self, item: int) -> int:
        """The item itself, or the first tile of a grid."""
        tiles = (to[0] for kind, one, to in self.links if (kind, one) == (b"dimg", item) and to)
        return next(tiles, item)

    def start_of(self, item: int) -> bytes:
        """The first piece of an item's data."""
        method, extents = _locations(self._meta.get(b"iloc", bytes(8))).get(item, (0, []))
        holder = self._data if method == _IN_THE_FILE else self._meta.get(b"idat", b"")
        return b"".join(holder[at : at + (size or len(holder))] for at, size in extents[:1])

    def colour_codes_of(self, item: int) -> tuple[int, int, int, int] | None:
        """The primaries, the transfer function, the matrix, and whether the range is full."""
        for kind, body in self.properties_of(item) + self.properties_of(self.coded(item)):
            if kind == b"colr" and body.startswith(b"nclx"):
                primaries, transfer, matrix, flags = struct.unpack_from(">4x3HB", body)
                return primaries, transfer, matrix, flags >> 7
        return None

    def name_extras(self, metadata: Metadata, written: Sequence[bytes] = ()) -> bytes:
        """List the parts that no codec's library reads, and return those that can be copied.

        `written` are the kinds of box that the format's writer makes anew.
        """
        roles = [body[4:] for kind, body in self._properties if kind == b"auxC"]
        roles = [role.lower() for role in roles if not role.startswith(_ALPHA)]
        names = [_name_of_auxiliary(role) for role in roles]
        names += ["its gain map"] * (b"tmap" in self.kinds.values())
        others = (box for box in self.boxes if box[0] not in (*_STRUCTURE, *written, _VIDEO))
        names += [
            "its image sequence" if box[0] == b"moov" else boxes.name_of(box) for box in others
        ]
        metadata.lost += names
        metadata.note_trailing(self._trailing)
        video = [box for box in self.boxes if box[0] == _VIDEO]
        metadata.native += ["the video of a motion photo"] * bool(video)
        return join(video)

    def with_additions(
        self, properties: dict[int, list[Box]], exif: bytes = b"", xmp: bytes = b""
    ) -> bytes:
        """A file fresh from an encoder, with more properties for these items, and metadata."""
        meta, locations = dict(self._meta), _locations(self._meta[b"iloc"])
        meta[b"iprp"] = self._with_properties(properties)
        *front, (last, payload) = self.boxes
        assert last == b"mdat" and b"mdat" not in dict(front)
        old_start = len(self._data) - len(payload)
        items = {b"Exif\0": exif and bytes(4) + exif, b"mimeXMP\0application/rdf+xml\0": xmp}
        for kind, content in items.items():
            if content:
                item = max(locations) + 1
                locations[item] = Location(_IN_THE_FILE, [(old_start + len(payload), len(content))])
                payload += content
                entry = join([(b"infe", struct.pack(">B3xH2x", 2, item) + kind)])
                meta[b"iinf"] = _VERSION + len(locations).to_bytes(2) + meta[b"iinf"][6:] + entry
                link = join([(b"cdsc", struct.pack(">3H", item, 1, self.primary))])
                meta[b"iref"] = meta.get(b"iref", _VERSION) + link

        def head(shift: int) -> bytes:
            meta[b"iloc"] = _location_table(locations, shift)
            return join((dict(front) | {b"meta": _VERSION + join(meta.items())}).items())

        return head(len(head(0)) + 8 - old_start) + join([(b"mdat", payload)])

    def _with_properties(self, added: dict[int, list[Box]]) -> bytes:
        listed = list(self._properties)
        associations = {item: list(own) for item, own in self._associations.items()}
        for item, properties in added.items():
            for kind, body in properties:
                listed.append((kind, body))
                associations[item].append(len(listed) | _ESSENTIAL * (kind in TRANSFORMS))
            # What describes the picture must come before what turns it.
            associations[item].sort(key=lambda at: listed[(at & ~_ESSENTIAL) - 1][0] in TRANSFORMS)
        wide = len(listed) > 0x7F
        entries = [
            item.to_bytes(2)
            + bytes([len(own)])
            + b"".join(at.to_bytes(2) if wide else bytes([at >> 8 | at & 0x7F]) for at in own)
            for item, own in associations.items()
        ]
        table = struct.pack(">II", wide, len(entries)) + b"".join(entries)
        return join([(b"ipco", join(listed)), (b"ipma", table)])


def _name_of_auxiliary(role: bytes) -> str:
    if b"gainmap" in role:
        return "its gain map"
    return "its depth map" if b"depth" in role or b"auxid:2" in role else "its mattes"


def _number(table: BytesIO, size: int) -> int:
    if len(field := table.read(size)) < size:
        raise ValueError("its index ends too early")
    return int.from_bytes(field)


def _associations(box: bytes) -> Iterator[tuple[int, list[int]]]:
    """The properties of each item, counted from 1, with the bit that marks essential ones."""
    table = BytesIO(box)
    version, wide = _number(table, 1), _number(table, 3) & 1
    for _ in range(_number(table, 4)):
        item, count = _number(table, 4 if version else 2), _number(table, 1)
        indices = [_number(table, 1 + wide) for _ in range(count)]
        yield item, indices if wide else [(at & 0x80) << 8 | at & 0x7F for at in indices]


def _kinds(box: bytes) -> Iterator[tuple[int, bytes]]:
    for _, entry in split(box[8 if box[0] else 6 :]):
        end = 8 if entry[0] > 2 else 6
        yield int.from_bytes(entry[4:end]), entry[end + 2 : end + 6]


def _links(box: bytes) -> Iterator[tuple[bytes, int, list[int]]]:
    """The kind of each link, the item that it starts from, and those that it leads to."""
    size = 4 if box[0] else 2
    for kind, body in split(box[4:]):
        table = BytesIO(body)
        yield kind, _number(table, size), [_number(table, size) for _ in range(_number(table, 2))]


def _locations(box: bytes) -> dict[int, Location]:
    table, found = BytesIO(box), {}
    version, sizes = _number(table, 4) >> 24, _number(table, 2)
    offset_size, length_size, base_size, index_size = (sizes >> at & 15 for at in (12, 8, 4, 0))
    item_size = 4 if version > 1 else 2
    for _ in range(_number(table, item_size)):
        item, method = _number(table, item_size), _number(table, 2 * bool(version)) & 15
        _number(table, 2)  # the file, which is this one
        base, count, extents = _number(table, base_size), _number(table, 2), []
        for _ in range(count if offset_size + length_size else min(count, 1)):
            _number(table, index_size * bool(version))
            extents.append((base + _number(table, offset_size), _number(table, length_size)))
        found[item] = Location(method, extents)
    return found


def _location_table(locations: dict[int, Location], shift: int) -> bytes:
    version = int(any(method for method, _ in locations.values()))
    parts = [struct.pack(">B3xBxH", version, 0x44, len(locations))]
    for item, (method, extents) in locations.items():
        parts += [item.to_bytes(2), method.to_bytes(2) * version, len(extents).to_bytes(4)]
        moved = shift if method == _IN_THE_FILE else 0
        parts += [struct.pack(">II", offset + moved, size) for offset, size in extents]
    return b"".join(parts)
