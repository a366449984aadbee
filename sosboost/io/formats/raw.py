"""Camera raw, through rawpy. It is developed first, and denoised like any other photo."""

import re
from typing import Any, BinaryIO

import numpy as np
import rawpy

from sosboost.errors import ImageError
from sosboost.io.formats import boxes, dng, ifd, jpeg_segments, profiles
from sosboost.io.formats.boxes import XMP_UUID
from sosboost.io.picture import Header, Metadata, Picture, Series, with_samples

_SRGB_CURVE = (2.4, 12.92)
# The caption, make, model, date, artist, copyright and IPTC. The pixels are turned upright.
_CAMERA = {ifd.DESCRIPTION, 271, 272, 306, 315, 33432, 33723, ifd.EXIF, ifd.GPS}
_XMP = 700
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation(?:=["']|>))[2-8]""")
_LOWEST_CLIPPING = 0.75  # LibRaw's default, as a share of the stated white level.
_PLATEAU, _PLATEAU_SHARE = 0.99, 1e-4


def read_header(file: BinaryIO) -> Header:
    """The size of the sensor, which the developed picture does not pass."""
    with rawpy.RawPy() as raw:
        raw.open_buffer(file)
        shape = (1, raw.sizes.raw_height, raw.sizes.raw_width, 3)
    return Header("tiff", [(shape, "u2")], any_depth=True)


def read(file: BinaryIO, max_pixels: int) -> Picture:
    recipe = dng.recipe_in(file)
    file.seek(0)
    try:
        with rawpy.RawPy() as raw:
            raw.open_buffer(file)
            shape = (1, raw.sizes.raw_height, raw.sizes.raw_width, 3)
            Header("tiff", [(shape, "u2")], any_depth=True).check(max_pixels)
            preview = _metadata_of_preview(raw)  # LibRaw can crash if this follows the pixels
            raw.unpack()
            pixels = _developed(raw, recipe)
    except rawpy.LibRawFileUnsupportedError as error:
        raise ImageError(
            "LibRaw does not know this camera or compression, or it is no whole raw file: "
            "develop it to a 16-bit TIFF in another program"
        ) from error
    except rawpy.LibRawError as error:
        cause = error.args[0] if error.args else type(error).__name__
        raise ValueError(cause.decode() if isinstance(cause, bytes) else cause) from error
    series = Series.of(with_samples(pixels)[np.newaxis])
    metadata = _metadata_in(_tags_in(file), preview)
    metadata.icc = profiles.srgb() if series.colour == "RGB" else b""
    metadata.notes.append("developed to sRGB with the camera's white balance")
    metadata.lost += ["the sensor's data", "any previews and edits"]
    metadata.lost += ["its EXIF"] * (not metadata.exif)
    metadata.lost += [f"its correction of {fault}" for fault in recipe.ignored]
    return Picture("tiff", [series], metadata, any_depth=True)


def _developed(raw: Any, recipe: dng.Recipe) -> np.ndarray:
    clipping = _clipping_level(raw)
    for fields in recipe.gain_maps:
        dng.apply_gain_map(raw, fields, clipping or raw.white_level)
    sizes = raw.sizes
    pixels = raw.postprocess(
        output_bps=16,
        use_camera_wb=True,
        gamma=_SRGB_CURVE,
        bright=recipe.exposure,
        # White does not follow the content, so that the frames of a set stay alike.
        no_auto_bright=True,
        adjust_maximum_thr=_LOWEST_CLIPPING if clipping else 0,
    )
    return _cropped(pixels, sizes) if recipe.is_dng else pixels


def _clipping_level(raw: Any) -> int | None:
    """Where the sensor clips, if that is below its stated white. Such highlights would be pink."""
    values = raw.raw_image_visible
    peak = int(values.max())
    if not _LOWEST_CLIPPING * raw.white_level < peak < raw.white_level:
        return None
    at_the_peak = np.count_nonzero(values >= int(_PLATEAU * peak))
    return peak if at_the_peak > max(_PLATEAU_SHARE * values.size, 4) else None


def _cropped(pixels: np.ndarray, sizes: Any) -> np.ndarray:
    """The default crop, which is stated for the sensor before it is turned."""
    top = max(sizes.crop_top_margin - sizes.top_margin, 0)
    left = max(sizes.crop_left_margin - sizes.left_margin, 0)
    height, width = sizes.crop_height, sizes.crop_width
    upside_down, mirrored, transposed = (sizes.flip & bit for bit in (2, 1, 4))
    sensor = pixels.swapaxes(0, 1) if transposed else pixels
    fits = 0 < height <= sizes.height - top and 0 < width <= sizes.width - left
    if not fits or sensor.shape[:2] != (sizes.height, sizes.width):
        return pixels
    top = sizes.height - top - height if upside_down else top
    left = sizes.width - left - width if mirrored else left
    sensor = sensor[top : top + height, left : left + width]
    return np.ascontiguousarray(sensor.swapaxes(0, 1) if transposed else sensor)


def _tags_in(file: BinaryIO) -> list[ifd.Tag]:
    """Most raw files are laid out as TIFF. Canon's CR3 has such blocks in boxes."""
    file.seek(0)
    head = file.read(1 << 20)
    if head[4:12] == b"ftypcrx ":
        main, exif, gps = (ifd.exif_tags(head.partition(b"CMT%d" % n)[2]) for n in (1, 2, 4))
        inner = [
            ifd.Tag(code, ifd.LONG, bytes(4), own)
            for code, own in {ifd.EXIF: exif, ifd.GPS: gps}.items()
        ]
        packets = (body for _, body in boxes.split_whole(head)[0] if body.startswith(XMP_UUID))
        return [*main, *inner, *(ifd.Tag(_XMP, ifd.BYTE, body[16:]) for body in packets)]
    return ifd.first_tags(file)


def _metadata_in(tags: list[ifd.Tag], preview: Metadata) -> Metadata:
    """The file's own, or else that of its preview."""
    own, previewed = (
        [tag for tag in each if tag.code in _CAMERA and tag.children != []]
        for each in (tags, ifd.exif_tags(preview.exif))
    )
    packet = ifd.find(tags, _XMP)
    xmp = _XMP_ORIENTATION.sub(rb"\g<1>1", packet.data.rstrip(b"\0") if packet else preview.xmp)
    return Metadata(exif=ifd.exif_block(own or previewed) if own or previewed else b"", xmp=xmp)


def _metadata_of_preview(raw: Any) -> Metadata:
    try:
        raw.unpack_thumb()
        preview = raw.dcraw_make_mem_thumb()
        if preview.format != rawpy.ThumbFormat.JPEG:
            return Metadata()
        segments = [one for _, one in jpeg_segments.split(preview.data) if one.is_metadata]
    except (rawpy.LibRawError, ValueError):
        return Metadata()
    return jpeg_segments.metadata_in(segments)
