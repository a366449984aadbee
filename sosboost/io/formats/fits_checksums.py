"""The checksums of a FITS HDU, as the standard defines them. astropy's need all data in memory."""

from collections.abc import Iterable
from typing import Any

import numpy as np

_ONES = 0xFFFFFFFF
_PUNCTUATION = b":;<=>?@[\\]^_`"
_COMMENT = "of the denoised file"  # in place of the time, so that runs agree


def checksum(pieces: Iterable[bytes], total: int = 0) -> int:
    """Add the 32-bit words of some bytes to `total`, in ones' complement."""
    position = 0
    for piece in pieces:
        before, position = position % 4, position + len(piece)
        words = np.frombuffer(bytes(before) + piece + bytes(-position % 4), ">u4")
        total += int(words.sum(dtype=np.uint64))
    while total > _ONES:
        total = (total & _ONES) + (total >> 32)
    return total


def with_checksums(header: Any, data_sum: int) -> bytes:
    """The bytes of an astropy header, whose two checksums are set first."""
    header["DATASUM"] = (str(data_sum), _COMMENT)
    header.set("CHECKSUM", "0" * 16, _COMMENT, before="DATASUM")
    header["CHECKSUM"] = _in_ascii(_ONES - checksum([header.tostring().encode()], data_sum))
    return header.tostring().encode()


def _in_ascii(value: int) -> str:
    """Sixteen letters and digits that add `value` to the sum when they replace sixteen zeros."""
    columns = []
    for byte in value.to_bytes(4, "big"):
        codes = [ord("0") + byte // 4 + extra for extra in (byte % 4, 0, 0, 0)]
        for at in (0, 2):
            while codes[at] in _PUNCTUATION or codes[at + 1] in _PUNCTUATION:
                codes[at], codes[at + 1] = codes[at] + 1, codes[at + 1] - 1
        columns.append(codes)
    text = bytes(code for word in zip(*columns, strict=True) for code in word).decode()
    return text[-1] + text[:-1]  # The value starts one byte before a word does.
