"""OpenEXR. Colour channels of every part and layer are denoised; data channels are copied."""

import re
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import OpenEXR

from sosboost.io.formats.intensities import intensities_among, is_light
from sosboost.io.formats.on_disk import bytes_in, opened, shareable
from sosboost.io.formats.refusals import no_picture, unsupported
from sosboost.io.isolation import isolated
from sosboost.io.picture import REC_709, Header, Metadata, Options, Page, Picture, Series

_LOSSY = re.compile(r"B44|DWA|PXR24|LJ2K")
_FLAT = (OpenEXR.scanlineimage, OpenEXR.tiledimage)
_DATA = "depth, normals or other data"
_COLOUR = re.compile(r"[RGBYrgb]|[RB]Y|red|green|blue")
_ALPHA_OR_AXIS = re.compile(r"A[RGB]?|[aXxyz]")
_STRUCTURE = {"channels", "compression", "dataWindow", "displayWindow", "lineOrder", "type", "name"}
_STRUCTURE |= {"pixelAspectRatio", "screenWindowCenter", "screenWindowWidth", "tiles", "chunkCount"}
_STRUCTURE |= {"chromaticities"}

Key = tuple[int, str]  # a part, and the name of one of its channels


class Layout(NamedTuple):
    file: bytes  # The library's attributes cannot be pickled, so the writer reads them again.
    groups: list[tuple[int, list[str]]]  # the part and the channels of each page


def _colour_channels(headers: list[dict[str, Any]]) -> list[Key]:
    names: dict[Key, list[str]] = {}
    for at, header in enumerate(headers):
        own = dict.fromkeys(channel.name for channel in header["channels"])
        for name in own:
            *layers, last = name.split(".")
            path = [header.get("name", ""), *layers]
            siblings = {letter for letter in "RGBX" if ".".join([*layers, letter]) in own}
            if last in set("RGB") and siblings >= set("RGB"):
                if is_light(path):
                    names[at, name] = []  # An array without a name is known for a picture.
            elif not (_ALPHA_OR_AXIS.fullmatch(last) or (last == "Y" and "X" in siblings)):
                names[at, name] = path if _COLOUR.fullmatch(last) else [*path, last]
    return intensities_among(names)


def _headers_in(file: BinaryIO) -> list[dict[str, Any]]:
    return [part.header for part in OpenEXR.File(file, header_only=True).parts]


def _opened(data: bytes) -> Any:
    return OpenEXR.File(BytesIO(data), separate_channels=True)


def content_if_no_picture(file: BinaryIO) -> str:
    source = shareable(file)
    return isolated(_content_of, source, size=bytes_in(source))


def _content_of(source: Path | bytes) -> str:
    with opened(source) as file:
        headers = _headers_in(file)
    return "" if _colour_channels(headers) or not headers else _DATA


def read_header(file: BinaryIO) -> Header:
    headers = _headers_in(file)
    return _header_of(headers, _colour_channels(headers))


def read(file: BinaryIO, max_pixels: int) -> Picture:
    headers = _headers_in(file)
    colours = _colour_channels(headers)
    _header_of(headers, colours).check(max_pixels)
    if any(header["type"] not in _FLAT for header in headers):
        raise unsupported("a deep image", "flatten it first")
    file.seek(0)
    data = file.read()
    parts = _opened(data).parts
    if len(parts) < len(headers):  # the library skips a part that it cannot read
        raise ValueError("part of its pixel data is missing")
    groups = [
        (at, names)
        for at, part in enumerate(parts)
        for names in _groups_in(part.channels, [name for own, name in colours if own == at])
    ]
    if not groups:
        raise no_picture(_DATA)
    series = []
    for position, (at, names) in enumerate(groups):
        pixels = np.dstack([parts[at].channels[name].pixels for name in names])[np.newaxis]
        series.append(Series.of(pixels))
        series[-1].positions, series[-1].premultiplied = [position], bool(series[-1].alpha)
    used = {(at, name) for at, names in groups for name in names}
    copied = [
        (at, n) for at, part in enumerate(parts) for n in part.channels if (at, n) not in used
    ]
    metadata = Metadata(data=[_label(headers, key, used) for key in copied])
    metadata.native += [f"the EXR attribute {key}" for key in headers[0] if key not in _STRUCTURE]
    tilings = (header["tiles"].mode for header in headers if "tiles" in header)
    metadata.lost += ["its mipmap levels"] * any(mode != OpenEXR.ONE_LEVEL for mode in tilings)
    metadata.linear = tuple(map(float, headers[0].get("chromaticities", REC_709)))
    return Picture("exr", series, metadata, Layout(data, groups))


def _header_of(headers: list[dict[str, Any]], colours: list[Key]) -> Header:
    """The library tells a channel's type only with its pixels, so all count as 32-bit floats."""
    if headers and not colours:
        raise no_picture(_DATA)
    shapes = []
    for at, header in enumerate(headers):
        width, height = map(int, np.subtract(*header["dataWindow"][::-1], dtype=np.int64) + 1)
        layers, singles = divmod(sum(part == at for part, _ in colours), 3)
        shapes += [(1, height, width, samples) for samples in [3] * layers + [1] * singles or [1]]
    return Header("exr", [(shape, "f4") for shape in shapes])


def _label(headers: list[dict[str, Any]], channel: Key, used: set[Key]) -> str:
    """A channel's name, or that of its part if all of the part is data."""
    at, name = channel
    return name if any(own == at for own, _ in used) else headers[at].get("name", name)


def _groups_in(channels: dict[str, Any], colours: list[str]) -> Iterator[list[str]]:
    """RGB with its alpha where a layer has them, and every other colour channel alone."""
    left = [name for name in colours if channels[name].pixels.dtype.kind == "f"]
    for layer in [name[:-1] for name in left if name.split(".")[-1] == "R"]:
        names = [layer + letter for letter in "RGBA" if layer + letter in channels]
        kinds = {(channels[n].pixels.shape, channels[n].pixels.dtype) for n in names[:3]}
        if set(names[:3]) <= set(left) and len(names) >= 3 and len(kinds) == 1:
            alike = channels[names[-1]].pixels.dtype == channels[names[0]].pixels.dtype
            yield names if alike else names[:3]
            left = [name for name in left if name not in names]
    yield from ([name] for name in sorted(left, key=lambda name: -channels[name].pixels.size))


def write(picture: Picture, pages: list[Page], target: BinaryIO, options: Options) -> list[str]:
    if not picture.layout:
        pixels = pages[0].pixels()
        if pages[0].series.alpha:
            pixels = np.dstack([pixels[..., :-1] * pixels[..., -1:], pixels[..., -1]])
        names = ("Y", "YA", "RGB", "RGBA")[pixels.shape[-1] - 1]
        planes = {name: pixels[..., at].copy() for at, name in enumerate(names)}
        OpenEXR.File({"compression": OpenEXR.ZIP_COMPRESSION}, planes).write(target)
        return []
    file, notes = _opened(picture.layout.file), list[str]()
    for page, (at, names) in zip(pages, picture.layout.groups, strict=True):
        pixels = page.pixels()
        for sample, name in enumerate(names):
            file.parts[at].channels[name].pixels = pixels[..., sample].copy()
    for part in file.parts:
        notes += _make_lossless_and_flat(part.header)
    file.write(target)
    return notes


def _make_lossless_and_flat(header: dict[str, Any]) -> list[str]:
    notes = []
    header.pop("chunkCount", None)
    if _LOSSY.match(name := header["compression"].name.removesuffix("_COMPRESSION")):
        header["compression"] = OpenEXR.ZIP_COMPRESSION
        notes.append(f"{name} compression was replaced by lossless ZIP")
    if "tiles" in header:
        header["tiles"].mode = OpenEXR.ONE_LEVEL
    return notes
