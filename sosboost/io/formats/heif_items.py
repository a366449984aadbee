"""The items and properties of a HEIC or AVIF file, which the codecs' libraries show only in part.

Pillow writes AVIF's metadata only with 8-bit pixels, and imagecodecs writes any depth but no
metadata. pillow-heif reads and writes either a profile or colour codes, but not both.
Neither writes gain maps or depth maps.
"""

import struct
from collections.abc import Iterator, Sequence
from functools import cached_property
from io import BytesIO
from itertools import chain
from typing import NamedTuple

from sosboost.io.formats import boxes
from sosboost.io.formats.boxes import Box, join, split
from sosboost.io.picture import Metadata

_VERSION = bytes(4)  # with the flags, at the start of a "full" box
_ESSENTIAL = 0x8000
_IN_THE_FILE = 0  # The other ways to find an item's data do not count from the file's start.
_STRUCTURE = (b"ftyp", b"meta", b"mdat", b"free", b"skip")
_VIDEO, _TONE_MAP = b"mpvd", b"tmap"
_NAMES = {b"moov": "its image sequence", b"sefd": "Samsung's notes on the shot, and any video"}
_ALPHA = (b"urn:mpeg:mpegB:cicp:systems:auxiliary:alpha", b"urn:mpeg:hevc:2015:auxid:1")
PRIMARY = -1  # among items to add, which are otherwise known by their places in a list
_DECODER_SETTINGS = (b"hvcC", b"av1C", b"auxC")
TRANSFORMS = (b"clap", b"irot", b"imir")  # in the order in which they must be listed


class Location(NamedTuple):
    method: int
    extents: list[tuple[int, int]]  # offset, size


class Item(NamedTuple):
    """One that is to be added to a file."""

    description: bytes  # its kind, its name and any type of its content
    data: bytes
    links: Sequence[tuple[bytes, list[int]]]  # to other added items, or to `PRIMARY`
    properties: Sequence[Box] = ()
    hidden: bool = False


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
        self._entries = dict(_entries(self._meta.get(b"iinf", _VERSION)))
        self.kinds = {item: description[:4] for item, (description, _) in self._entries.items()}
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
        return next(self._pieces_of(item), b"")

    def _pieces_of(self, item: int) -> Iterator[bytes]:
        method, extents = self._locations.get(item, (0, []))
        holder = self._data if method == _IN_THE_FILE else self._meta.get(b"idat", b"")
        return (holder[at : at + (size or len(holder))] for at, size in extents)

    @cached_property
    def _locations(self) -> dict[int, Location]:
        return _locations(self._meta.get(b"iloc", bytes(8)))

    def maps(self) -> list[Item]:
        """The primary image's gain maps, depth maps and mattes, with their tiles and metadata."""
        found = {
            item
            for kind, item, to in self.links
            if self.primary in to and (kind == b"auxl" or self.kinds.get(item) == _TONE_MAP)
        }
        for _ in range(2):  # A tone map is made of a gain map, and that may be made of tiles.
            parts = (to for kind, item, to in self.links if kind == b"dimg" and item in found)
            found |= set(chain(*parts)) - {self.primary}
        found |= {item for kind, item, to in self.links if kind == b"cdsc" and found.issuperset(to)}
        places = {item: at for at, item in enumerate(sorted(found & self._entries.keys()))}
        known = places | {self.primary: PRIMARY}
        links: dict[int, list[tuple[bytes, list[int]]]] = {item: [] for item in places}
        for kind, item, to in self.links:
            if item in places and (kept := [known[one] for one in to if one in known]):
                links[item].append((kind, kept))
        maps, room = [], len(self._data)
        for item in places:
            pieces = []
            for piece in self._pieces_of(item):
                pieces.append(piece)
                if (room := room - len(piece)) < 0:
                    raise ValueError("its index lists more data than the file holds")
            description, hidden = self._entries[item]
            maps.append(
                Item(description, b"".join(pieces), links[item], self.properties_of(item), hidden)
            )
        return maps

    def colour_codes_of(self, item: int) -> tuple[int, int, int, int] | None:
        """The primaries, the transfer function, the matrix, and whether the range is full."""
        for kind, body in self.properties_of(item) + self.properties_of(self.coded(item)):
            if kind == b"colr" and body.startswith(b"nclx"):
                primaries, transfer, matrix, flags = struct.unpack_from(">4x3HB", body)
                return primaries, transfer, matrix, flags >> 7
        return None

    def name_extras(
        self, metadata: Metadata, written: Sequence[bytes] = (), keeps_maps: bool = False
    ) -> bytes:
        """List the parts that no codec's library reads, and return those that can be copied.

        `written` are the kinds of box that the format's writer makes anew.
        """
        roles = [body[4:] for kind, body in self._properties if kind == b"auxC"]
        roles = [role.lower() for role in roles if not role.startswith(_ALPHA)]
        names = [_name_of_auxiliary(role) for role in roles]
        if _TONE_MAP in self.kinds.values():
            names.append("its gain map")
        (metadata.data if keeps_maps else metadata.lost).extend(names)
        others = (box for box in self.boxes if box[0] not in (*_STRUCTURE, *written, _VIDEO))
        metadata.lost += [_NAMES.get(box[0]) or boxes.name_of(box) for box in others]
        metadata.note_trailing(self._trailing)
        video = [box for box in self.boxes if box[0] == _VIDEO]
        metadata.native += ["the video of a motion photo"] * bool(video)
        return join(video)

    def with_additions(
        self,
        properties: dict[int, list[Box]],
        exif: bytes = b"",
        xmp: bytes = b"",
        maps: Sequence[Item] = (),
    ) -> bytes:
        """A file fresh from an encoder, with more properties for these items, and more items."""
        added, describes = list(maps), [(b"cdsc", [PRIMARY])]
        if exif:
            added.append(Item(b"Exif\0", bytes(4) + exif, describes))
        if xmp:
            added.append(Item(b"mimeXMP\0application/rdf+xml\0", xmp, describes))
        meta, locations = dict(self._meta), dict(self._locations)
        numbers = {at: max(locations) + 1 + at for at in range(len(added))} | {
            PRIMARY: self.primary
        }
        own = {
            numbers[at]: list(item.properties) for at, item in enumerate(added) if item.properties
        }
        meta[b"iprp"] = self._with_properties(properties | own)
        *front, (last, old_payload) = self.boxes
        assert last == b"mdat" and b"mdat" not in dict(front)
        old_start, payload = len(self._data) - len(old_payload), bytearray(old_payload)
        entries, links = [], []
        for at, item in enumerate(added):
            locations[numbers[at]] = Location(
                _IN_THE_FILE, [(old_start + len(payload), len(item.data))]
            )
            payload += item.data
            fields = struct.pack(">B2xBH2x", 2, item.hidden, numbers[at])
            entries.append((b"infe", fields + item.description))
            for kind, to in item.links:
                ends = numbers[at], len(to), *(numbers[one] for one in to)
                links.append((kind, struct.pack(f">{len(ends)}H", *ends)))
        if added:
            meta[b"iinf"] = (
                _VERSION + len(locations).to_bytes(2) + meta[b"iinf"][6:] + join(entries)
            )
            meta[b"iref"] = meta.get(b"iref", _VERSION) + join(links)
        if tone_maps := [
            numbers[at] for at, one in enumerate(added) if one.description[:4] == _TONE_MAP
        ]:
            # A viewer shows the first of these alternatives that it can.
            group = max(locations) + 1, len(tone_maps) + 1, *tone_maps, self.primary
            meta[b"grpl"] = join([(b"altr", _VERSION + struct.pack(f">{len(group)}I", *group))])
            front[0] = b"ftyp", front[0][1] + _TONE_MAP

        def head(shift: int) -> bytes:
            meta[b"iloc"] = _location_table(locations, shift)
            return join((dict(front) | {b"meta": _VERSION + join(meta.items())}).items())

        return head(len(head(0)) + 8 - old_start) + join([(b"mdat", bytes(payload))])

    def _with_properties(self, added: dict[int, list[Box]]) -> bytes:
        listed = list(self._properties)
        places: dict[Box, int] = {}
        associations = {item: list(own) for item, own in self._associations.items()}
        for item, properties in added.items():
            associations.setdefault(item, [])
            for box in properties:
                if box not in places:  # Tiles share their properties.
                    listed.append(box)
                    places[box] = len(listed)
                flag = _ESSENTIAL if box[0] in (*TRANSFORMS, *_DECODER_SETTINGS) else 0
                associations[item].append(places[box] | flag)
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


def _entries(box: bytes) -> Iterator[tuple[int, tuple[bytes, bool]]]:
    """Each item's description, which starts with its kind, and whether it is hidden."""
    for _, entry in split(box[8 if box[0] else 6 :]):
        end = 8 if entry[0] > 2 else 6
        yield int.from_bytes(entry[4:end]), (entry[end + 2 :], bool(entry[3] & 1))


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
