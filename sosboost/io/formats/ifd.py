"""TIFF tag directories, copied without interpreting them. EXIF blocks have the same structure.

tifffile decodes the pixels, but it cannot write EXIF and GPS directories or copy unknown tags.
"""

import struct
from array import array
from collections.abc import Callable, Iterable
from contextlib import suppress
from io import SEEK_END, BytesIO
from typing import BinaryIO, Literal, NamedTuple

BYTE, ASCII, SHORT, LONG, RATIONAL, UNDEFINED, IFD, LONG8, IFD8 = 1, 2, 3, 4, 5, 7, 13, 16, 18
PHOTOMETRIC, DESCRIPTION, SUB_IFDS, EXIF, GPS, INTEROPERABILITY = 262, 270, 330, 34665, 34853, 40965
ORIENTATION, X_RESOLUTION, Y_RESOLUTION, RESOLUTION_UNIT, DNG_VERSION = 274, 282, 283, 296, 50706

# Type number -> struct codes of one value.
_CODES = dict(enumerate(["B", "B", "H", "I", "II", "b", "B", "h", "i", "ii", "f", "d", "I"], 1))
_CODES |= {LONG8: "Q", 17: "q", IFD8: "Q", 129: "B"}  # 129 is EXIF 3's UTF-8
_MAX_NESTING = 3
_SENSOR_PHOTOMETRICS = {32803, 34892}  # colour filter array, linear raw
_UNITS_PER_INCH = {2: 1.0, 3: 2.54}


class Tag(NamedTuple):
    code: int
    type: int
    data: bytes  # little-endian, whatever the file's order
    children: "list[Tag] | None" = None  # the directory that this tag points to


def find(tags: Iterable[Tag], code: int) -> Tag | None:
    return next((tag for tag in tags if tag.code == code), None)


def numbers(tags: Iterable[Tag], code: int) -> tuple[int, ...]:
    """The values of a tag, none if it is absent; a rational gives two."""
    tag = find(tags, code)
    if tag is None:
        return ()
    return tuple(value for (value,) in struct.iter_unpack("<" + _CODES[tag.type][0], tag.data))


def resolution_in(tags: list[Tag]) -> tuple[float, float] | None:
    """In pixels per inch."""
    (unit, *_) = numbers(tags, RESOLUTION_UNIT) or (2,)
    x, y = numbers(tags, X_RESOLUTION), numbers(tags, Y_RESOLUTION)
    if unit not in _UNITS_PER_INCH or not (len(x) == len(y) == 2 and min(x + y) > 0):
        return None
    return x[0] / x[1] * _UNITS_PER_INCH[unit], y[0] / y[1] * _UNITS_PER_INCH[unit]


def first_tags(file: BinaryIO) -> list[Tag]:
    """The first directory of a file; nothing if it is damaged."""
    try:
        dialect, offset = read_header(file)
        return dialect.read(file, offset)[0]
    except (ValueError, struct.error):
        return []


def exif_tags(exif: bytes) -> list[Tag]:
    return first_tags(BytesIO(exif))


def sensor_tags(file: BinaryIO) -> list[Tag]:
    """The directory of a camera raw's sensor data, if any. The first is often just a preview."""
    first = first_tags(file)
    with suppress(ValueError, struct.error):  # damage is for the reader to report
        dialect, _ = read_header(file)
        for tags in (first, *(dialect.read(file, at)[0] for at in numbers(first, SUB_IFDS))):
            if _SENSOR_PHOTOMETRICS.intersection(numbers(tags, PHOTOMETRIC)):
                return tags
    return []


def orientation_in(exif: bytes) -> int:
    """From 1, which is upright, to 8."""
    return (*numbers(exif_tags(exif), ORIENTATION), 1)[0]


def upright(exif: bytes) -> bytes:
    """An EXIF block whose orientation says that the pixels need no turning."""
    if orientation_in(exif) == 1:
        return exif
    block, reset = BytesIO(exif), number_tag(ORIENTATION, SHORT, 1)
    dialect, offset = read_header(block)
    dialect.amend(block, offset, lambda tag: reset if tag.code == ORIENTATION else tag)
    return block.getvalue()


def exif_block(tags: list[Tag]) -> bytes:
    block, dialect = BytesIO(), Dialect()
    dialect.write(block, tags, dialect.write_header(block))
    return block.getvalue()


def number_tag(code: int, type: int, *values: int) -> Tag:
    return Tag(code, type, struct.pack(f"<{len(values)}{_CODES[type][0]}", *values))


def read_exactly(file: BinaryIO, offset: int, size: int) -> bytes:
    if offset + size > file.seek(0, SEEK_END):
        raise ValueError("it ends too early")
    file.seek(offset)
    return file.read(size)


class Dialect(NamedTuple):
    """The byte order of a file, and whether its offsets have 64 bits."""

    order: Literal["<", ">"] = "<"
    big: bool = False

    @property
    def offset_type(self) -> int:
        return LONG8 if self.big else LONG

    @property
    def _offset(self) -> struct.Struct:
        return struct.Struct(self.order + _CODES[self.offset_type])

    @property
    def _count(self) -> struct.Struct:
        return struct.Struct(self.order + ("Q" if self.big else "H"))

    @property
    def _entry(self) -> struct.Struct:
        return struct.Struct(self.order + ("HHQ8s" if self.big else "HHI4s"))

    def _reorder(self, data: bytes, type: int) -> bytes:
        if self.order == "<":
            return data
        values = array(_CODES[type][0], data)
        values.byteswap()
        return values.tobytes()

    def read(self, file: BinaryIO, offset: int, depth: int = 0) -> tuple[list[Tag], int]:
        """The directory at `offset`, and the offset of the next one."""
        if depth > _MAX_NESTING:
            raise ValueError("its tag directories form a loop")
        (count,) = self._count.unpack(read_exactly(file, offset, self._count.size))
        entries = read_exactly(file, offset + self._count.size, count * self._entry.size)
        (following,) = self._offset.unpack(file.read(self._offset.size))
        tags = [
            self._read_tag(file, entry, depth)
            for entry in self._entry.iter_unpack(entries)
            if entry[1] in _CODES  # the standard says to skip other types
        ]
        return tags, following

    def _read_tag(self, file: BinaryIO, entry: tuple[int, int, int, bytes], depth: int) -> Tag:
        code, type, count, data = entry
        size = count * struct.calcsize("<" + _CODES[type])
        if size > len(data):
            data = read_exactly(file, self._offset.unpack(data)[0], size)
        tag = Tag(code, type, self._reorder(data[:size], type))
        points = code in (EXIF, GPS, INTEROPERABILITY) or (type in (IFD, IFD8) and code != SUB_IFDS)
        if not points or not any(tag.data):
            return tag
        try:
            return tag._replace(children=self.read(file, numbers([tag], code)[0], depth + 1)[0])
        except (ValueError, struct.error):
            # Editors often copy the pointer without its directory; the pixels are still whole.
            return tag._replace(children=[])

    def write_header(self, file: BinaryIO) -> int:
        """Start a file, and return the place of the pointer to its first directory."""
        file.write(b"II" if self.order == "<" else b"MM")
        version = (43, 8, 0) if self.big else (42,)
        file.write(struct.pack(f"{self.order}{len(version)}H", *version))
        link = file.tell()
        file.write(self._offset.pack(0))
        return link

    def write(self, file: BinaryIO, tags: list[Tag], link: int | None = None) -> tuple[int, int]:
        """Append a directory and point `link` at it; return its offset and its own link."""
        tags = [self._write_children(file, tag) for tag in tags if tag.children != []]
        file.write(bytes(file.tell() % 2))
        start = file.tell()
        own_link = start + self._count.size + len(tags) * self._entry.size
        entries, values = [], bytearray()
        for tag in sorted(tags, key=lambda tag: tag.code):
            data = self._reorder(tag.data, tag.type)
            count = len(data) // struct.calcsize("<" + _CODES[tag.type])
            if len(data) > self._offset.size:
                place = own_link + self._offset.size + len(values)
                values += data + bytes(len(data) % 2)
                data = self._offset.pack(place)
            entries.append(self._entry.pack(tag.code, tag.type, count, data))
        file.write(b"".join([self._count.pack(len(tags)), *entries, self._offset.pack(0), values]))
        if link is not None:
            file.seek(link)
            file.write(self._offset.pack(start))
            file.seek(0, SEEK_END)
        return start, own_link

    def amend(self, file: BinaryIO, offset: int, change: Callable[[Tag], Tag]) -> None:
        """Change tags of the directory at `offset` without moving it; long values are appended."""
        (count,) = self._count.unpack(read_exactly(file, offset, self._count.size))
        for index in range(count):
            place = offset + self._count.size + index * self._entry.size
            entry = self._entry.unpack(read_exactly(file, place, self._entry.size))
            if entry[1] not in _CODES:
                continue
            old = self._read_tag(file, entry, 0)
            if (tag := change(old)) == old:
                continue
            packed = self._appended(file, tag)
            file.seek(place)
            file.write(packed)

    def extend_first(self, file: BinaryIO, offset: int, added: list[Tag]) -> None:
        """Append a copy of the first directory with more tags, and make the header point to it.

        The old one stays for any vendor's index that points there, and no value moves.
        """
        (count,) = self._count.unpack(read_exactly(file, offset, self._count.size))
        old = read_exactly(file, offset + self._count.size, count * self._entry.size)
        link = file.read(self._offset.size)
        entries = [old[at : at + self._entry.size] for at in range(0, len(old), self._entry.size)]
        entries += [self._appended(file, tag) for tag in added]
        entries.sort(key=lambda entry: self._entry.unpack(entry)[0])
        start = self._append(file, b"".join([self._count.pack(len(entries)), *entries, link]))
        file.seek(8 if self.big else 4)
        file.write(self._offset.pack(start))

    def _appended(self, file: BinaryIO, tag: Tag) -> bytes:
        """A tag's entry. A value that does not fit there goes to the end of the file."""
        data = self._reorder(tag.data, tag.type)
        count = len(data) // struct.calcsize("<" + _CODES[tag.type])
        if len(data) > self._offset.size:
            data = self._offset.pack(self._append(file, data))
        return self._entry.pack(tag.code, tag.type, count, data)

    def _append(self, file: BinaryIO, data: bytes) -> int:
        """Write at the next even offset after the file's end, and return that offset."""
        end = file.seek(0, SEEK_END)
        file.write(bytes(end % 2) + data)
        return end + end % 2

    def _write_children(self, file: BinaryIO, tag: Tag) -> Tag:
        if tag.children is None:
            return tag
        type = IFD8 if self.big else IFD if tag.type in (IFD, IFD8) else LONG
        return number_tag(tag.code, type, self.write(file, tag.children)[0])


def read_header(file: BinaryIO) -> tuple[Dialect, int]:
    """The dialect of a TIFF structure, and the offset of its first directory."""
    head = read_exactly(file, 0, 8)
    if head[:2] not in (b"II", b"MM"):
        raise ValueError("it has no TIFF header")
    dialect = Dialect("<" if head[:2] == b"II" else ">", b"+" in head[2:4])
    pointer = read_exactly(file, 8, 8) if dialect.big else head[4:]
    return dialect, int.from_bytes(pointer, "little" if dialect.order == "<" else "big")
