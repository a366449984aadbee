"""HEIC, through pillow-heif. libheif turns the pixels upright, so the EXIF is made to agree."""

import re
import struct
from io import BytesIO
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pillow_heif

from sosboost.compute.threads import current_jobs
from sosboost.io.formats.heif_items import Items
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
_LOSSLESS = -1
_NOT_WRITTEN = ("depth_images", "aux", "heif")
_OTHER_CODECS = {b"avc1": "H.264", b"vvc1": "H.266", b"j2k1": "JPEG 2000", b"jpeg": "JPEG"}


class Layout(NamedTuple):
    infos: list[dict[str, Any]]  # pillow-heif's, for each image
    video: bytes = b""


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
    video = items.name_extras(metadata)
    metadata.lost += ["camera matrices"] * any(info.get("heif") for info in infos)
    infos = [{key: info[key] for key in info if key not in _NOT_WRITTEN} for info in infos]
    lossy = not codes or codes[2] != _IDENTITY
    return Picture("heic", series, metadata, Layout(infos, video), lossy, data, any_depth=True)


def _declared(image: Any) -> tuple[tuple[int, ...], str]:
    bands = re.sub(r";.*", "", image.mode)
    return (1, *image.size[::-1], len(bands)), unsigned_type(image.info["bit_depth"])


def write(picture: Picture, pages: list[Page], target: BinaryIO, options: Options) -> list[str]:
    infos, video = picture.layout or Layout([_plain_info(picture.metadata) for _ in pages])
    heif = pillow_heif.HeifFile()
    for page, info in zip(pages, infos, strict=True):
        pixels, white = page.pixels(), page.series.white
        mode = _MODES[pixels.shape[-1]]
        mode = mode.replace("A", "a") if page.series.premultiplied else mode
        bits = white.bit_length() if white else 8
        mode += f";{bits}" if white else ""
        image = heif.add_frombytes(mode, pixels.shape[1::-1], pixels.tobytes())
        image.info.update(info | {"bit_depth": bits})
    main = next((info for info in infos if info.get("primary")), infos[0])
    codes = {key: main["nclx_profile"][key] for key in _CODES} if "nclx_profile" in main else {}
    lossless, encoded = picture.layout and not picture.lossy, BytesIO()
    # At so high a quality, the default preset only takes longer.
    x265 = {"preset": "veryfast", "x265:pools": current_jobs(), "x265:frame-threads": 1}
    if lossless:
        codes["full_range_flag"] = 1
        heif.save(encoded, quality=_LOSSLESS, chroma=444, enc_params=x265, **codes)
    else:
        quality = options.quality or DEFAULT_QUALITY
        heif.save(encoded, quality=quality, chroma=main.get("chroma"), enc_params=x265, **codes)
    target.writelines([_with_codes(encoded.getvalue(), codes), video])
    has_alpha = any(page.series.alpha for page in pages)
    return ["HEIC's compression can change alpha"] * (has_alpha and not lossless)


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
