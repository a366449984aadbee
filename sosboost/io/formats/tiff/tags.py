"""Which TIFF tags are copied, and how they translate to and from other formats' metadata."""

import html
import json
import re
import struct
from fractions import Fraction
from io import BytesIO
from pathlib import PurePath

import numpy as np
from tifffile import PHOTOMETRIC, TIFF

from sosboost.io.formats import ifd
from sosboost.io.formats.ifd import ORIENTATION, RESOLUTION_UNIT, X_RESOLUTION, Y_RESOLUTION, Tag
from sosboost.io.picture import CREDENTIALS, Metadata, decode_text

COLOUR_MAP, GDAL_METADATA, NO_DATA = 320, 42112, 42113
# How the old pixels were stored; the writer states these anew.
STORAGE = {256, 257, 258, 259, 262, 266, 273, 277, 278, 279, 284, 288, 289, 292, 293, 317}
STORAGE |= {322, 323, 324, 325, 330, 338, 339, 347, *range(512, 522), 32997, 32998, 50674}
# True only of the samples as they were: ranges, response curves, the palette, YCbCr.
SAMPLE_MEANING = {280, 281, 290, 291, 301, COLOUR_MAP, 340, 341, 529, 530, 531, 532}
# These hold offsets into the old file: Zeiss LSM, MetaMorph, Olympus, Hamamatsu and TVIPS.
UNMOVABLE = {34412, 33628, 33629, 33630, 33631, 33471, 33560, 65420, 65426, 65432, 37706}
# These speak for the old pixels. Photoshop would show its noisy layers, and not the new picture.
STALE = {
    37724: "Photoshop's layers, which would hide the denoised picture",
    52545: CREDENTIALS,
}
STACK = "the stack's description (axes and pixel sizes)"

_SOFTWARE, _XMP, _ICC, _MAKER_NOTE = 305, 700, 34675, 37500
_CAMERA = {271, 272, ORIENTATION, 306, ifd.EXIF, ifd.GPS}
_KEYWORDS = {269: "Title", 270: "Description", 305: "Software", 315: "Author", 33432: "Copyright"}
_NOT_WORTH_A_NOTE = {254, 255, 297, 332, X_RESOLUTION, Y_RESOLUTION, RESOLUTION_UNIT, _XMP, _ICC}
_STACK_DESCRIPTION = re.compile(rb'ImageJ=|SCIFIO=|\{.*"shape":|.*<(\w+:)?OME[\s>]', re.DOTALL)
_OME_FILE = re.compile(rb"""<((?:\w+:)?UUID)\s+FileName=(["'])(.*?)\2\s*>[^<]*</\1>""")
_OME_PIXELS = re.compile(rb"<(?:\w+:)?Pixels\s[^>]*>")
_OME_TYPES = {"float32": "float", "float64": "double"}
_GEO_KEYS = 34735


def name_of(code: int) -> str:
    return f"TIFF tag {TIFF.TAGS.get(code, str(code))}"


def metadata_in(tags: list[Tag]) -> Metadata:
    metadata = Metadata(resolution=ifd.resolution_in(tags))
    for tag in tags:
        if tag.code == _ICC:
            metadata.icc = tag.data
        elif tag.code == _XMP:
            metadata.xmp = tag.data.rstrip(b"\0")
        elif tag.code == ifd.DESCRIPTION and _STACK_DESCRIPTION.match(tag.data):
            if not re.fullmatch(rb'\{"shape": [^"]*', tag.data):
                metadata.native.append(STACK)
        elif tag.code in _KEYWORDS:
            if text := decode_text(tag.data):
                metadata.text.append((_KEYWORDS[tag.code], text))
        elif tag.code not in _CAMERA | _NOT_WORTH_A_NOTE:
            metadata.native.append(name_of(tag.code))
    camera = [tag for tag in tags if tag.code in _CAMERA and tag.children != []]
    camera += {tag.code: tag for tag in tags[::-1] if _is_credit(tag)}.values()
    if has_maker_note(tags):
        metadata.native.append("the maker note's position (programs may not read all of it)")
    if camera and camera != [ifd.number_tag(ORIENTATION, ifd.SHORT, 1)]:
        camera += [tag for tag in tags if tag.code == _SOFTWARE]
        metadata.exif = ifd.exif_block(camera)
    return metadata


def _is_credit(tag: Tag) -> bool:
    """Whether this is text that photo software looks for in EXIF."""
    text = tag.code in _KEYWORDS and tag.code != _SOFTWARE and tag.data.strip(b"\0")
    return bool(text) and not _STACK_DESCRIPTION.match(tag.data)


def no_data_in(tags: list[Tag]) -> tuple[float, ...]:
    tag = ifd.find(tags, NO_DATA)
    try:
        return (float(decode_text(tag.data).replace(",", ".")),) if tag else ()
    except ValueError:
        return ()


def marks_measurements(tags: list[Tag]) -> bool:
    """Whether a microscope's or a map's software wrote these tags."""
    description = ifd.find(tags, ifd.DESCRIPTION)
    text = description.data if description else b""
    stack = _STACK_DESCRIPTION.match(text) and not text.startswith(b"{")
    return bool(stack or any(tag.code in (_GEO_KEYS, NO_DATA) for tag in tags))


def marks_classes(tags: list[Tag]) -> bool:
    """On a map, a palette's indices stand for classes, and no colour lies between two of them."""
    has_palette = ifd.numbers(tags, ifd.PHOTOMETRIC) == (PHOTOMETRIC.PALETTE,)
    return has_palette and ifd.find(tags, _GEO_KEYS) is not None


def with_ome_type(description: bytes, dtype: np.dtype, only: bytes = b"") -> bytes:
    """OME-XML that states this sample type, or just in place of the type `only`."""
    name = _OME_TYPES.get(dtype.name, dtype.name).encode()

    def restate(pixels: re.Match[bytes]) -> bytes:
        if only and not re.search(rb"Type=.%s\b" % only, pixels[0]):
            return pixels[0]
        element = re.sub(rb"""(\s(?:Pixel)?Type=["'])[^"']*""", rb"\g<1>" + name, pixels[0])
        bits = b"%d" % (dtype.itemsize * 8)
        return re.sub(rb"""(\sSignificantBits=["'])[^"']*""", rb"\g<1>" + bits, element)

    return _OME_PIXELS.sub(restate, description)


def tags_for(metadata: Metadata) -> tuple[list[Tag], list[str]]:
    """Another format's metadata as tags, and notes on what did not fit."""
    tags, notes = {}, []
    if metadata.exif:
        try:
            block = BytesIO(metadata.exif)
            dialect, offset = ifd.read_header(block)
            first, thumbnail = dialect.read(block, offset)
            tags = {tag.code: tag for tag in first}
            notes += ["not kept in TIFF: the EXIF thumbnail"] * bool(thumbnail)
        except (ValueError, struct.error):
            notes.append("not kept in TIFF: EXIF, which is damaged")
    tags = {code: tag for code, tag in tags.items() if code not in STORAGE | SAMPLE_MEANING}
    if metadata.icc:
        tags[_ICC] = Tag(_ICC, ifd.UNDEFINED, metadata.icc)
    if metadata.xmp:
        tags[_XMP] = Tag(_XMP, ifd.BYTE, metadata.xmp)
    if metadata.resolution:
        tags[RESOLUTION_UNIT] = ifd.number_tag(RESOLUTION_UNIT, ifd.SHORT, 2)
        for code, dpi in zip((X_RESOLUTION, Y_RESOLUTION), metadata.resolution, strict=True):
            ratio = Fraction(dpi).limit_denominator(int(min(10_000, 2**31 / dpi)))
            tags[code] = ifd.number_tag(code, ifd.RATIONAL, *ratio.as_integer_ratio())
    _add_text(tags, metadata)
    return list(tags.values()), notes


def _add_text(tags: dict[int, Tag], metadata: Metadata) -> None:
    """Text goes to the tag of its keyword, or else becomes a line of the description."""
    codes = {keyword: code for code, keyword in _KEYWORDS.items()}
    for (keyword, text), comment in zip(metadata.text, metadata.comments(), strict=True):
        code = codes.get(keyword, ifd.DESCRIPTION)
        line = text.encode() if keyword in codes else comment
        before = tags[code].data.rstrip(b"\0") if code in tags else b""
        lines = [before, line] if before and before != line else [line]
        tags[code] = Tag(code, ifd.ASCII, b"\n".join(lines) + b"\0")


def has_maker_note(tags: list[Tag]) -> bool:
    exif = ifd.find(tags, ifd.EXIF)
    return exif is not None and ifd.find(exif.children or [], _MAKER_NOTE) is not None


def files_named_in(tags: list[Tag]) -> set[str]:
    """The files over which OME-XML says that its planes are spread."""
    text = b"".join(tag.data for tag in tags if tag.code == ifd.DESCRIPTION)
    return {html.unescape(decode_text(found[3])) for found in _OME_FILE.finditer(text)}


def renamed(tag: Tag, old_path: str, new_path: str | None) -> Tag:
    """OME-XML without its references to its own file, if a new name makes them wrong.

    Bio-Formats would follow them to the noisy input whenever that lies beside the output.
    No reference means this file. A set of several files needs its references, and keeps them.
    """
    if tag.code != ifd.DESCRIPTION:
        return tag
    names = files_named_in([tag])
    if names != {PurePath(old_path).name} or names == {PurePath(new_path or "").name}:
        return tag
    return tag._replace(data=_OME_FILE.sub(b"", tag.data))


def with_colour_axis(description: bytes) -> bytes:
    """tifffile's description of an array, after its palette was expanded to RGB."""
    try:
        fields = json.loads(description.rstrip(b"\0"))
        fields["shape"].append(3)
    except (ValueError, LookupError, TypeError, AttributeError):
        return description
    if isinstance(fields.get("axes"), str):
        fields["axes"] += "S"
    return json.dumps(fields).encode() + b"\0"
