"""The boxes that HEIC, AVIF, JPEG 2000 and JPEG XL files are made of."""

import struct
from collections.abc import Iterable

from sosboost.io.picture import CREDENTIALS

Box = tuple[bytes, bytes]  # kind, content

XMP_UUID = bytes.fromhex("be7acfcb97a942e89c71999491e3afac")
_C2PA_UUID = bytes.fromhex("d8fec3d61b0e483c92975828877ec481")


def split(data: bytes) -> list[Box]:
    found, rest = split_whole(data)
    if len(rest) >= 8:
        raise ValueError("it ends too early")
    return found


def split_whole(data: bytes) -> tuple[list[Box], bytes]:
    """The boxes that are whole, and the bytes after them."""
    found, start = [], 0
    while start + 8 <= len(data):
        size, kind = struct.unpack_from(">I4s", data, start)
        head = 16 if size == 1 else 8
        size = int.from_bytes(data[start + 8 : start + 16]) if size == 1 else size
        end = start + size if size else len(data)
        if not start + head <= end <= len(data):
            break
        found.append((kind, data[start + head : end]))
        start = end
    return found, data[start:]


def join(boxes: Iterable[Box]) -> bytes:
    return b"".join(struct.pack(">I4s", 8 + len(body), kind) + body for kind, body in boxes)


def is_credentials(box: Box) -> bool:
    kind, body = box
    return (
        body.startswith(_C2PA_UUID) if kind == b"uuid" else kind == b"jumb" and b"c2pa" in body[:64]
    )


def name_of(box: Box) -> str:
    """For a note."""
    if is_credentials(box):
        return CREDENTIALS
    return f"extra data of an unknown kind ({ascii(box[0].decode('latin-1').strip())[1:-1]})"
