"""The chunks of a PNG file, and the metadata in them."""

import struct
import zlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from sosboost.io.picture import METRES_PER_INCH, ColourCodes, Metadata, decode_text

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_XMP_KEYWORD = "XML:com.adobe.xmp"
_MAX_INFLATED = 64 << 20
_NATIVE_NAMES = {
    b"gAMA": "PNG gamma",
    b"cHRM": "PNG chromaticities",
    b"sRGB": "the PNG sRGB intent",
    b"pHYs": "the pixel aspect ratio",
    b"tIME": "the PNG modification time",
    b"bKGD": "the PNG background colour",
}


class Chunk(NamedTuple):
    kind: bytes
    data: bytes | memoryview


def split(data: bytes) -> Iterator[Chunk]:
    """The chunks before IEND, each checked against its CRC."""
    view, start = memoryview(data), len(SIGNATURE)
    while True:
        end = start + 8 + int.from_bytes(view[start : start + 4])
        if end + 4 > len(data):
            raise ValueError("it ends too early")
        kind = data[start + 4 : start + 8]
        if zlib.crc32(view[start + 4 : end]) != int.from_bytes(view[end : end + 4]):
            raise ValueError(f"its {kind.decode('latin-1')!r} chunk fails its checksum")
        if kind == b"IEND":
            return
        yield Chunk(kind, view[start + 8 : end])
        start = end + 4


def serialise(chunks: Iterable[Chunk]) -> Iterator[bytes | memoryview]:
    """The pieces of a whole file with these chunks."""
    yield SIGNATURE
    for part in (chunks, [Chunk(b"IEND", b"")]):
        for kind, data in part:
            yield len(data).to_bytes(4) + kind
            yield data
            yield zlib.crc32(data, zlib.crc32(kind)).to_bytes(4)


def metadata_in(chunks: Iterable[Chunk]) -> Metadata:
    metadata = Metadata()
    for kind, data in chunks:
        try:
            understood = _collect(metadata, kind, bytes(data))
        except (ValueError, IndexError, zlib.error, struct.error):
            understood = False  # it can still be copied to another PNG
        if not understood:
            metadata.native.append(_NATIVE_NAMES.get(kind, f"the PNG chunk {decode_text(kind)}"))
    return metadata


def _collect(metadata: Metadata, kind: bytes, data: bytes) -> bool:
    if kind == b"iCCP":
        metadata.icc = _inflate(data.partition(b"\0")[2][1:])
    elif kind == b"cICP":
        metadata.colour_codes = ColourCodes(data[0], data[1])
    elif kind == b"eXIf":
        metadata.exif = data.removeprefix(b"Exif\0\0")
    elif kind == b"pHYs" and data[8] == 1:
        x, y = struct.unpack_from(">II", data)
        metadata.resolution = (x * METRES_PER_INCH, y * METRES_PER_INCH) if x and y else None
    elif kind in (b"tEXt", b"zTXt", b"iTXt"):
        _collect_text(metadata, *_text_in(kind, data))
    else:
        return False
    return True


def _collect_text(metadata: Metadata, keyword: str, text: str) -> None:
    if keyword == _XMP_KEYWORD:
        metadata.xmp = text.encode()
    elif keyword in ("Raw profile type exif", "Raw profile type APP1"):  # ImageMagick's way
        metadata.exif = bytes.fromhex("".join(text.split()[2:])).removeprefix(b"Exif\0\0")
    else:
        metadata.text.append((keyword, text))


def _text_in(kind: bytes, data: bytes) -> tuple[str, str]:
    keyword, _, body = data.partition(b"\0")
    if kind == b"zTXt":
        body = _inflate(body[1:])
    elif kind == b"iTXt":
        compressed = body[0]
        _language, _translated_keyword, body = body[2:].split(b"\0", 2)
        body = _inflate(body) if compressed else body
    return keyword.decode("latin-1"), decode_text(body)


def _inflate(data: bytes) -> bytes:
    inflater = zlib.decompressobj()
    inflated = inflater.decompress(data, _MAX_INFLATED)
    if not inflater.eof:
        raise ValueError("a compressed chunk is cut short or too large")
    return inflated


def chunks_for(metadata: Metadata) -> Iterator[Chunk]:
    if metadata.icc:
        yield Chunk(b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc))
    if metadata.exif:
        yield Chunk(b"eXIf", metadata.exif)
    if metadata.resolution:
        x, y = (min(round(dpi / METRES_PER_INCH), 2**31 - 1) for dpi in metadata.resolution)
        yield Chunk(b"pHYs", struct.pack(">IIB", x, y, 1))
    texts = [(keyword, text.encode()) for keyword, text in metadata.text]
    for keyword, text in texts + ([(_XMP_KEYWORD, metadata.xmp)] if metadata.xmp else []):
        if text.isascii() and keyword != _XMP_KEYWORD:
            yield Chunk(b"tEXt", keyword.encode("latin-1") + b"\0" + text)
        else:
            yield Chunk(b"iTXt", keyword.encode("latin-1") + bytes(5) + text)
