"""Notes on what an output lacks, found by comparing its parts with those of its input."""

from sosboost.io.picture import Picture

_FIELDS = {
    "icc": "the ICC profile",
    "exif": "EXIF (with any orientation)",
    "xmp": "XMP",
    "resolution": "the resolution",
    "text": "text and comments",
    "durations": "frame durations",
    "calibration": "the axes, pixel sizes and channel names",
    "colour_codes": "its wide-gamut or HDR colour space (colours will look wrong)",
    "linear": "that its values are linear light (it may look too dark)",
}
MOVABLE = tuple(_FIELDS)
"""The fields of `Metadata` that some formats hold and others do not."""


def parts_of(picture: Picture) -> list[str]:
    """The name of everything that a picture holds beside the values of its pixels."""
    metadata, series = picture.metadata, picture.series
    present = [key for key in _FIELDS if getattr(metadata, key)]
    if metadata.colour_codes and not metadata.colour_codes.matter(has_profile=bool(metadata.icc)):
        present.remove("colour_codes")
    parts = [_FIELDS[key] for key in present] + metadata.native + metadata.data
    if 0 < sum(one.preview for one in series) < len(series):
        parts.append("previews and pyramid levels")
    if any(one.white and one.pixels.itemsize > 1 for one in series):
        parts.append(f"the white level of {picture.data_range or 1:.0f} (values are not rescaled)")
    if any(one.inverted for one in series):
        parts.append("that zero is shown as white (values are not inverted)")
    return parts


def notes_on(source: Picture, written: Picture, format: str) -> list[str]:
    """What `source` has and `written` lacks, what no output keeps, and what is only copied."""
    kept = set(parts_of(written))
    lists = {
        "not kept": source.metadata.lost,
        f"not kept in {format.upper()}": [part for part in parts_of(source) if part not in kept],
        "not denoised, as they are data": written.metadata.data,
    }
    return [f"{lead}: {', '.join(dict.fromkeys(names))}" for lead, names in lists.items() if names]
