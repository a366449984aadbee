"""What a change of format does about all that the new one cannot hold."""

from dataclasses import replace

import numpy as np

from sosboost.compute.casting import cast
from sosboost.compute.frames import Frames
from sosboost.compute.strips import strips
from sosboost.compute.windows import Window
from sosboost.errors import ImageError
from sosboost.io.formats.table import TABLE
from sosboost.io.losses import MOVABLE, notes_on
from sosboost.io.picture import REC_709, Metadata, Page, Picture, Series

_MAX_JPEG_EXIF, _MAX_JPEG_XMP = 65_527, 65_504  # what fits one segment
_MOST_NAMED = 4
_NOT_LINEAR = "its values were not made linear, so it may look too bright"


def check_writable(picture: Picture, format: str) -> None:
    """Refuse a format that would lose depth, pages, alpha or the colour model."""
    if format == "dng" and picture.why_no_dng:
        raise ImageError(
            f"{picture.name}: cannot be written as DNG, as {picture.why_no_dng}: write TIFF instead"
        )
    if format == picture.format and picture.retyped_by is None:
        return
    if TABLE[format].capacity.dtypes == ():
        raise ImageError(
            f"{picture.name}: {format.upper()} is written only from {format.upper()}, "
            "and in the same type: write TIFF instead"
        )
    kept = _without_previews(picture)
    if format == picture.format:
        losses = [_lost_type(series, format) for series in kept]
    else:
        losses = [
            _lost_pages(picture, kept, format),
            *(_lost_samples(series, format) for series in kept),
        ]
    loss = next(filter(None, losses), None)
    if loss:
        way_out = "keep its format" if format == "tiff" else "write TIFF instead"
        raise ImageError(f"{picture.name}: {format.upper()} cannot hold {loss}: {way_out}")


def _without_previews(picture: Picture) -> list[Series]:
    return [series for series in picture.series if not series.preview] or picture.series


def _lost_pages(picture: Picture, kept: list[Series], format: str) -> str | None:
    if format == "zarr" and (images := picture.metadata.images):  # they would pass for channels
        named = ", ".join(images[:_MOST_NAMED]) + ", ..." * (len(images) > _MOST_NAMED)
        return f"its {len(images)} images ({named}) as one"
    count = sum(len(series.pixels) for series in kept)
    if count > 1 and not TABLE[format].capacity.pages:
        return f"its {count} pages"
    if format != "tiff" and len({(s.pixels.shape[1:], s.pixels.dtype) for s in kept}) > 1:
        return "pages of different sizes or types"
    return None


def _lost_type(series: Series, format: str) -> str | None:
    dtypes, dtype = TABLE[format].capacity.dtypes, series.pixels.dtype
    if dtypes and dtype.name not in dtypes:
        return f"its {dtype.itemsize * 8}-bit samples ({dtype.name})"
    return None


def _lost_samples(series: Series, format: str) -> str | None:
    capacity, pixels = TABLE[format].capacity, series.pixels
    if loss := _lost_type(series, format):
        return loss
    colour = series.colour + (" with alpha" if series.alpha else "")
    if colour not in capacity.colours:
        return f"its colour model ({colour})"
    expected = {"gray": 1, "RGB": 3, "CMYK": 4}[series.colour] + bool(series.alpha)
    if pixels.shape[-1] != expected:
        return f"its {pixels.shape[-1]} channels"
    if max(pixels.shape[1:3]) > capacity.side:
        return f"a side of over {capacity.side:,} pixels"
    if format == "gif" and series.alpha and any((f[..., -1] % 255).any() for f in pixels):
        return "its partly transparent alpha"
    return None


def convert(
    picture: Picture, pages: list[Page], format: str
) -> tuple[Picture, list[Page], list[str]]:
    """The picture and pages to hand to another format's writer, and notes on what changed."""
    capacity, kept = TABLE[format].capacity, _without_previews(picture)
    if len(kept) < len(picture.series):
        pages = [page for page in pages if not page.series.preview]
    source = replace(picture, metadata=_with_linear_profile(picture.metadata, kept[0], format))
    series = [
        replace(
            one,
            white=one.white if capacity.any_white else None,
            inverted=one.inverted and capacity.for_viewing,  # where its values are inverted
        )
        for one in kept
    ]
    metadata = _fit_metadata(source.metadata, kept[0], format)
    converted = replace(picture, series=series, metadata=metadata, layout=None)
    notes = notes_on(source, converted, format)
    if any(one.premultiplied for one in kept):
        notes.append("premultiplied colours were divided by alpha")
    becomes_linear = capacity.linear and not TABLE[picture.format].capacity.linear
    if becomes_linear and picture.is_photo and picture.retyped_by and not metadata.linear:
        notes.append(_NOT_LINEAR)
    return converted, [_in_plain_terms(page, capacity.for_viewing) for page in pages], notes


def _with_linear_profile(metadata: Metadata, series: Series, format: str) -> Metadata:
    """Linear light as the new format states it. Untagged, a viewer would show it too dark."""
    capacity = TABLE[format].capacity
    if not metadata.linear or "linear" in capacity.metadata:
        return metadata
    if "icc" in capacity.metadata:
        from sosboost.io.formats import profiles

        gray = series.colour == "gray" and not _writes_gray_as_rgb(series, format)
        return replace(metadata, icc=profiles.linear(metadata.linear, gray), linear=())
    is_usual = (capacity.linear or format == "pfm") and np.allclose(
        metadata.linear, REC_709, atol=1e-3
    )
    return replace(metadata, linear=()) if is_usual or not capacity.for_viewing else metadata


def _writes_gray_as_rgb(series: Series, format: str) -> bool:
    return format == "webp" or (format == "bmp" and bool(series.alpha))


def _fit_metadata(metadata: Metadata, series: Series, format: str) -> Metadata:
    held = set(TABLE[format].capacity.metadata)
    if _writes_gray_as_rgb(series, format) and metadata.icc[16:20] == b"GRAY":
        held.remove("icc")
    if format == "jpeg" and len(metadata.exif) > _MAX_JPEG_EXIF:
        held.remove("exif")
    if format == "jpeg" and len(metadata.xmp) > _MAX_JPEG_XMP:
        held.remove("xmp")
    dropped = [key for key in (*MOVABLE, "native", "data") if key not in held]
    return replace(metadata, **{key: getattr(Metadata(), key) for key in dropped})


def _in_plain_terms(page: Page, for_viewing: bool) -> Page:
    """The page with straight alpha, fewer than 256 levels spread over a byte, and black at 0."""
    series = page.series
    few_levels = series.white if series.pixels.itemsize == 1 else None
    invert = series.inverted and for_viewing and series.pixels.dtype.kind == "u"
    if not (few_levels or series.premultiplied or invert):
        return page
    dtype = series.pixels.dtype
    white = series.white or (1.0 if dtype.kind == "f" else np.iinfo(dtype).max)

    def read(_: int, window: Window) -> np.ndarray:
        pixels = page.pixels(window).copy()
        if invert:
            pixels[..., 0] = white - pixels[..., 0]
        for rows in strips(*pixels.shape[:2]) if series.premultiplied else ():
            colours, alpha = pixels[rows, :, :-1], pixels[rows, :, -1:]
            straight = colours * (white / np.where(alpha > 0, alpha, white).astype(float))
            colours[...] = cast(straight, dtype, series.white)
        return cast(pixels * (255 / few_levels), dtype) if few_levels else pixels

    frames = Frames((1, *page.shape), dtype, read)
    pixels = frames if isinstance(series.pixels, Frames) else frames[:]
    plain = Series(pixels, series.colour, series.alpha, no_data=series.no_data)
    plain.white = None if few_levels else series.white
    return Page(plain, 0, [plain.pixels[..., part] for part in plain.channels])
