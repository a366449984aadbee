"""HEIC, through pillow-heif. libheif turns the pixels upright, so the EXIF is made to agree."""

import re
import struct
from bisect import bisect_left
from io import BytesIO
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pillow_heif

from sosboost.compute.threads import current_jobs
from sosboost.io.formats.boxes import Box
from sosboost.io.formats.heif_items import Item, Items
from sosboost.io.formats.refusals import unsupported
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
    with_samples,
)

_MODES = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}
_IDENTITY, _BT_601 = 0, 6  # Matrices. That of lossless files codes RGB as it is.
_CODES = ("color_primaries", "transfer_characteristics", "matrix_coefficients", "full_range_flag")
_OF_PIXELS = ("primary", "chroma", "nclx_profile")
_LOSSLESS = -1
_GROWTH, _MOST_GROWTH = 1.3, 1.45  # Of a file's size: what is aimed at, and what is let pass.
_SMALL = 2000  # Bytes. Most of so small a file is headers, which no quality shrinks.
_LEAST_QUALITY, _QUALITY_STEP = 10, 3
_PATCH, _PATCHES_ALONG_A_SIDE = 128, 6
_NOT_WRITTEN = ("depth_images", "aux", "heif")
_OTHER_CODECS = {b"avc1": "H.264", b"vvc1": "H.266", b"j2k1": "JPEG 2000", b"jpeg": "JPEG"}


class Maps(NamedTuple):
    """Gain maps, depth maps and mattes. They fit the pixels as stored, so those are turned back."""

    items: list[Item]
    turns: list[Box]
    exif: bytes  # with the orientation that goes with the turns, like the XMP
    xmp: bytes


class Layout(NamedTuple):
    infos: list[dict[str, Any]]  # pillow-heif's, for each image
    video: bytes = b""
    size: int = 0  # in bytes, of its images and their metadata
    maps: Maps | None = None


def read_header(file: BinaryIO) -> Header:
    heif = pillow_heif.open_heif(file.read(), convert_hdr_to_8bit=False, hdr_to_16bit=False)
    return Header("heic", list(map(_declared, heif)), any_depth=True)


def read(file: BinaryIO, max_pixels: int) -> Picture:
    data = file.read()
    items, jobs = Items(data), current_jobs()
    if codec := _OTHER_CODECS.get(items.kinds.get(items.coded(items.primary), b"")):
        raise unsupported(f"HEIF with {codec} compression", "convert it with heif-dec to PNG")
    if b"moov" in dict(items.boxes) and not items.kinds:
        raise unsupported("a HEIF sequence without a still", "extract its frames with ffmpeg")
    pillow_heif.options.DECODE_THREADS = jobs if jobs > 1 else 0  # beside the calling thread
    heif = pillow_heif.open_heif(data, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    Header("heic", list(map(_declared, heif)), any_depth=True).check(max_pixels)
    series, infos = [], []
    for position, image in enumerate(heif):
        one = Series.of(with_samples(np.array(image))[np.newaxis, :, : image.size[0]])
        one.positions, one.premultiplied = [position], image.premultiplied_alpha
        one.white = 2 ** image.info["bit_depth"] - 1 if one.pixels.itemsize > 1 else None
        series.append(one)
        infos.append(dict(image.info))
        pillow_heif.set_orientation(infos[-1])
    main = infos[heif.primary_index]
    metadata = Metadata(
        icc=main.get("icc_profile") or b"",
        exif=(main.get("exif") or b"").removeprefix(b"Exif\0\0"),
        xmp=main.get("xmp") or b"",
    )
    if codes := items.colour_codes_of(items.primary):
        main["nclx_profile"] = dict(zip(_CODES, codes, strict=True))
        metadata.colour_codes = ColourCodes(*codes[:2])
    metadata.native += ["its other metadata items"] * bool(main.get("metadata"))
    maps = _maps_in(items, heif[0].info) if len(series) == 1 and not series[0].alpha else None
    video = items.name_extras(metadata, keeps_maps=maps is not None)
    metadata.lost += ["camera matrices"] * any(info.get("heif") for info in infos)
    infos = [{key: info[key] for key in info if key not in _NOT_WRITTEN} for info in infos]
    size = sum(len(body) for kind, body in items.boxes if kind in (b"meta", b"mdat"))
    layout = Layout(infos, video, size, maps)
    lossy = not codes or codes[2] != _IDENTITY
    return Picture("heic", series, metadata, layout, lossy, data, any_depth=True)


def _maps_in(items: Items, info: dict[str, Any]) -> Maps | None:
    turns = [box for box in items.properties_of(items.primary) if box[0] in (b"irot", b"imir")]
    exif, found = (info.get("exif") or b"").removeprefix(b"Exif\0\0"), items.maps()
    return Maps(found, turns, exif, info.get("xmp") or b"") if found else None


def _declared(image: Any) -> tuple[tuple[int, ...], str]:
    bands = re.sub(r";.*", "", image.mode)
    return (1, *image.size[::-1], len(bands)), unsigned_type(image.info["bit_depth"])


def write(picture: Picture, pages: list[Page], target: BinaryIO, options: Options) -> list[str]:
    layout = picture.layout or Layout([_plain_info(picture.metadata) for _ in pages])
    images = [page.pixels() for page in pages]
    lossless = picture.layout and not picture.lossy
    if lossless or options.quality or not picture.layout:
        quality = _LOSSLESS if lossless else options.quality or DEFAULT_QUALITY
        encoded = _encoded(images, pages, layout, quality)
    else:
        encoded = _of_the_inputs_size(images, pages, layout)
    target.writelines([encoded, layout.video])
    has_alpha = any(page.series.alpha for page in pages)
    return ["HEIC's compression can change alpha"] if has_alpha and not lossless else []


def _of_the_inputs_size(images: list[np.ndarray], pages: list[Page], layout: Layout) -> bytes:
    """A higher quality than the input's would spend its bytes on the old compression's faults."""
    copied = sum(len(item.data) for item in layout.maps.items) if layout.maps else 0
    samples = list(map(_patches_of, images))
    bare = Layout([{key: info[key] for key in info if key in _OF_PIXELS} for info in layout.infos])
    share = sum(one.size for one in samples) / sum(one.size for one in images)
    room = max(_GROWTH * (layout.size - copied) * share, _SMALL)
    qualities = range(DEFAULT_QUALITY, _LEAST_QUALITY, -_QUALITY_STEP)

    def fits(quality: int) -> bool:
        return len(_encoded(samples, pages, bare, quality)) <= room

    for quality in qualities[bisect_left(qualities[:-1], True, key=fits) :]:
        encoded = _encoded(images, pages, layout, quality)
        if len(encoded) <= max(_MOST_GROWTH * layout.size, _SMALL):
            break
    return encoded


def _patches_of(image: np.ndarray) -> np.ndarray:
    """A small picture of patches from all over a large one, on the grid of the codec's blocks."""
    for axis, length in enumerate(image.shape[:2]):
        if (cells := length // _PATCH) > _PATCHES_ALONG_A_SIDE:
            chosen = (np.arange(_PATCHES_ALONG_A_SIDE) + 0.5) * cells // _PATCHES_ALONG_A_SIDE
            lines = chosen.astype(int)[:, None] * _PATCH + np.arange(_PATCH)
            image = image.take(lines.ravel(), axis)
    return image


def _encoded(images: list[np.ndarray], pages: list[Page], layout: Layout, quality: int) -> bytes:
    heif, maps = pillow_heif.HeifFile(), layout.maps
    for pixels, page, info in zip(images, pages, layout.infos, strict=True):
        if maps:
            pixels, info = _turned_back(pixels, maps.turns), info | {"exif": None, "xmp": None}
        mode, white = _MODES[pixels.shape[-1]], page.series.white
        mode = mode.replace("A", "a") if page.series.premultiplied else mode
        bits = white.bit_length() if white else 8
        mode += f";{bits}" if white else ""
        image = heif.add_frombytes(mode, pixels.shape[1::-1], pixels.tobytes())
        image.info.update(info | {"bit_depth": bits})
    main = next((info for info in layout.infos if info.get("primary")), layout.infos[0])
    codes = {key: main["nclx_profile"][key] for key in _CODES} if "nclx_profile" in main else {}
    chroma, file = main.get("chroma"), BytesIO()
    if quality == _LOSSLESS:
        codes["full_range_flag"], chroma = 1, 444
    # At a photo's quality, the default preset only takes longer.
    x265 = {"preset": "veryfast", "x265:pools": current_jobs(), "x265:frame-threads": 1}
    heif.save(file, quality=quality, chroma=chroma, enc_params=x265, **codes)
    encoded = _with_codes(file.getvalue(), codes)
    if not maps:
        return encoded
    items = Items(encoded)
    thumbnails = [item for kind, item, _ in items.links if kind == b"thmb"]
    return items.with_additions(
        dict.fromkeys([items.primary, *thumbnails], maps.turns), maps.exif, maps.xmp, maps.items
    )


def _turned_back(pixels: np.ndarray, turns: list[Box]) -> np.ndarray:
    for kind, body in reversed(turns):
        pixels = (
            np.rot90(pixels, -(body[0] & 3)) if kind == b"irot" else np.flip(pixels, body[0] & 1)
        )
    return pixels


def _with_codes(encoded: bytes, codes: dict[str, int]) -> bytes:
    """libheif leaves out the colour codes of an image that has a profile."""
    items = Items(encoded)
    if not codes or items.colour_codes_of(items.primary):
        return encoded
    *numbers, full_range = codes.values()
    stated = b"nclx" + struct.pack(">3HB", *numbers, full_range << 7)
    return items.with_additions({items.primary: [(b"colr", stated)]})


def _plain_info(metadata: Metadata) -> dict[str, Any]:
    exif = metadata.exif and b"Exif\0\0" + metadata.exif
    info: dict[str, Any] = {"icc_profile": metadata.icc, "exif": exif, "xmp": metadata.xmp}
    if metadata.colour_codes:
        info["nclx_profile"] = dict(zip(_CODES, (*metadata.colour_codes, _BT_601, 1), strict=True))
    return {key: value for key, value in info.items() if value}
