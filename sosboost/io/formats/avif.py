"""AVIF. Pillow reads the metadata and codes animations; imagecodecs codes stills of any depth."""

from fractions import Fraction
from typing import BinaryIO, NamedTuple

import imagecodecs
from PIL import Image

from sosboost.compute.threads import current_jobs
from sosboost.errors import ImageError
from sosboost.io.formats import av1, ifd, pillow
from sosboost.io.formats.boxes import Box
from sosboost.io.formats.heif_items import TRANSFORMS, Items
from sosboost.io.picture import (
    DEFAULT_QUALITY,
    ColourCodes,
    Header,
    Metadata,
    Options,
    Page,
    Picture,
    Series,
    unsigned_type,
    without_single_sample,
)

_SPEED, _LOSSLESS, _IDENTITY = 8, 100, 0
_COPIED = {b"pasp": "the pixel aspect ratio", b"clap": "its cropping"}
_COPIED |= dict.fromkeys((b"clli", b"mdcv", b"cclv", b"amve"), "its HDR light levels")
_DEEP, _TWELVE_BITS, _GRAY = 0x40, 0x20, 0x10
# EXIF's orientation as quarter turns to the left, and the axis to mirror on afterwards.
_TURNS = {3: 2, 5: 1, 6: 3, 7: 3, 8: 1}
_MIRRORS = {2: 1, 4: 0, 5: 0, 7: 0}


class Layout(NamedTuple):
    properties: tuple[Box, ...] = ()
    video: bytes = b""


def read_header(file: BinaryIO) -> Header:
    data = file.read()
    return _header_of(pillow.open_image(data, "AVIF"), data, Items(data))


def read(file: BinaryIO, max_pixels: int) -> Picture:
    data = file.read()
    image, items = pillow.open_image(data, "AVIF"), Items(data)
    header = _header_of(image, data, items)
    header.check(max_pixels)
    shape, _ = header.series[0]
    frames, bits = shape[0], _bits_in(_flags_in(data, items))
    metadata, primary = pillow.metadata_in(image), items.primary
    stated = items.colour_codes_of(primary)
    codes = stated[:3] if stated else av1.colour_codes_in(items.start_of(items.coded(primary)))
    metadata.colour_codes = ColourCodes(*codes[:2])
    decoded = imagecodecs.avif_decode(data, numthreads=current_jobs())
    series = Series.of(decoded.reshape(*shape[:3], -1))
    series.white = 2 ** max(bits, 10) - 1 if decoded.itemsize > 1 else None
    for frame in range(frames) if frames > 1 else ():
        image.seek(frame)
        image.load()
        metadata.durations.append(Fraction(image.info["duration"], 1000))
    video = items.name_extras(metadata, written=[b"moov"] * (frames > 1))
    metadata.lost += _other_images(items)
    copied = tuple(box for box in items.properties_of(primary) if box[0] in _COPIED)
    metadata.native += [_COPIED[kind] for kind, _ in copied]
    layout, lossy = Layout(copied, video), codes[2] != _IDENTITY
    return Picture("avif", [series], metadata, layout, lossy, data, any_depth=True)


def _header_of(image: Image.Image, data: bytes, items: Items) -> Header:
    flags = _flags_in(data, items)
    samples = (1 if flags & _GRAY else 3) + ("A" in image.getbands())
    shape = (getattr(image, "n_frames", 1), image.height, image.width, samples)
    return Header("avif", [(shape, unsigned_type(_bits_in(flags)))], any_depth=True)


def _bits_in(flags: int) -> int:
    if flags & _TWELVE_BITS:
        return 12
    return 10 if flags & _DEEP else 8


def _flags_in(data: bytes, items: Items) -> int:
    own = dict(items.properties_of(items.coded(items.primary))).get(b"av1C")
    return own[2] if own else data[data.index(b"av1C") + 6]  # a sequence may have no items


def _other_images(items: Items) -> list[str]:
    """libavif reads only the primary image and its alpha."""
    parts = {one for kind, one, _ in items.links if kind in (b"auxl", b"thmb")}
    parts |= {one for kind, _, to in items.links if kind == b"dimg" for one in to}
    images = {item for item, kind in items.kinds.items() if kind in (b"av01", b"grid")}
    names = ["its thumbnail"] * any(kind == b"thmb" for kind, _, _ in items.links)
    return names + ["its other images"] * bool(images - parts - {items.primary})


def write(picture: Picture, pages: list[Page], target: BinaryIO, options: Options) -> list[str]:
    metadata, layout, series = picture.metadata, picture.layout or Layout(), pages[0].series
    lossless = picture.layout and not picture.lossy
    quality = _LOSSLESS if lossless else options.quality or DEFAULT_QUALITY
    notes = ["AVIF's compression can change alpha"] * bool(series.alpha and not lossless)
    if len(pages) > 1:
        return notes + _write_animation(pages, metadata, quality, target)
    codes = metadata.colour_codes or ColourCodes()
    encoded = imagecodecs.avif_encode(
        without_single_sample(pages[0].pixels()),
        quality,
        speed=_SPEED,
        bitspersample=(series.white or 255).bit_length(),
        pixelformat="yuv444" if series.colour == "RGB" else None,
        primaries=codes.primaries,
        transfer=codes.transfer,
        numthreads=1,
    )
    orientation = ifd.orientation_in(metadata.exif)
    properties = [(b"colr", b"prof" + metadata.icc)] * bool(metadata.icc)
    properties += sorted(layout.properties, key=lambda box: box[0] in TRANSFORMS)
    for kind, table in ((b"irot", _TURNS), (b"imir", _MIRRORS)):
        properties += [(kind, bytes([table[orientation]]))] if orientation in table else []
    items = Items(bytes(encoded))
    target.write(items.with_additions({items.primary: properties}, metadata.exif, metadata.xmp))
    target.write(layout.video)
    return notes


def _write_animation(
    pages: list[Page], metadata: Metadata, quality: int, target: BinaryIO
) -> list[str]:
    if pages[0].series.white:
        raise ImageError("an animated AVIF is written in 8 bits: use --dtype uint8, or write PNG")
    first, *rest = (Image.fromarray(without_single_sample(page.pixels())) for page in pages)
    first.save(
        target,
        "AVIF",
        save_all=True,
        append_images=rest,
        duration=[round(metadata.duration(index) * 1000) for index in range(len(pages))],
        quality=quality,
        subsampling="4:4:4",
        speed=_SPEED,
        max_threads=1,
        icc_profile=metadata.icc,
        exif=metadata.exif,
        xmp=metadata.xmp,
    )
    return ["an animated AVIF is written lossy, with sRGB's colour codes, and loops for ever"]
