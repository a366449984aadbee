"""Keep a JPEG's maker note pointing to the preview that some cameras put after the image.

Each maker has its own tag for the offset, so the offset is found by its value.
"""

import re
from itertools import islice, product
from typing import Literal

from sosboost.io.formats import ifd, jpeg_segments

_MAKER_NOTE = 37500
_PREVIEW = re.compile(rb"\xff\xd8\xff")
_MOST_PREVIEWS = 4
_LEADS = (0, 32)  # Sony points to a header in front of the preview.


def pointing_into(trailer: bytes, image: bytes, before: tuple[int, int], start: int) -> bytes:
    """`image` for a file whose trailer is at `start`. `before` has the EXIF's and its old place."""
    exif, (old_exif, old_start) = jpeg_segments.exif_start(image), before
    block = image[exif : exif + 0xFFFF] if exif else b""
    directory = ifd.find(ifd.exif_tags(block), ifd.EXIF)
    note = ifd.find((directory and directory.children) or [], _MAKER_NOTE)
    if not note or (place := block.find(note.data)) < 0:
        return image
    previews = [found.start() for found in islice(_PREVIEW.finditer(trailer), _MOST_PREVIEWS)]
    # Makers count from the file, from the EXIF, or from the note itself.
    origins = (0, 0), (old_exif, exif), (old_exif + place, exif + place)
    order: Literal["little", "big"] = "little" if block.startswith(b"II") else "big"
    mended = bytearray(image)
    for at, lead, (old_origin, origin) in product(previews, _LEADS, origins):
        old, new = old_start + at - lead - old_origin, start + at - lead - origin
        if (
            at >= lead
            and min(old, new) > 0
            and note.data.count(value := old.to_bytes(4, order)) == 1
        ):
            field = exif + place + note.data.index(value)
            mended[field : field + 4] = new.to_bytes(4, order)
    return bytes(mended)
