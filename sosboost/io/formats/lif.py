"""Leica LIF, through liffile."""

from math import prod
from typing import Any, BinaryIO

import liffile
import numpy as np

from sosboost.io.formats import ome
from sosboost.io.formats.refusals import no_picture
from sosboost.io.picture import Header, Picture

_WAVELENGTHS = ("λ", "Λ")  # of emission and of excitation
_CHANNELS = "Data/Image/ImageDescription/Channels/ChannelDescription"  # named for their colour
_DYES = _CHANNELS + "/ChannelProperty[Key='DyeName']/Value"


def read_header(file: BinaryIO) -> Header:
    with liffile.LifFile(file) as source:
        return _header_of(source.images)


def read(file: BinaryIO, max_pixels: int) -> Picture:
    with liffile.LifFile(file) as source:
        images = [image for image in source.images if _is_picture(image)]
        others = [image.name for image in source.images if not _is_picture(image)]
        _header_of(source.images).check(max_pixels)
        picture = ome.picture_of(list(map(_scan_of, images)), "Leica", max_pixels)
    picture.metadata.lost += [f"{name} (no picture)" for name in others]
    return picture


def _header_of(images: Any) -> Header:
    declared = [_declared(image) for image in images if _is_picture(image)]
    if len(images) and not declared:
        raise no_picture("lifetimes, spectra or other data")
    return Header("tiff", declared)


def _is_picture(image: Any) -> bool:
    return "X" in image.sizes and len(image.sizes) > 1 and not image.is_flim


def _declared(image: Any) -> tuple[tuple[int, ...], np.dtype]:
    frame = [image.sizes.get(axis, 1) for axis in "YXS"]
    return (prod(image.shape) // prod(frame), *frame), image.dtype


def _scan_of(image: Any) -> ome.Scan:
    axes, coordinates = list(image.sizes), image.coords
    steps = {
        axis: abs(float(np.diff(values).mean()))
        for axis, values in coordinates.items()
        if axis in ("X", "Y", "Z", "T") and len(values) > 1
    }
    dyes = [value.text or "" for value in image.xml_element.iterfind(_DYES)]
    tables = [one.get("LUTName", "") for one in image.xml_element.iterfind(_CHANNELS)]
    channels = dyes if len(dyes) == len(tables) and all(dyes) else tables
    sweep = next((axis for axis in axes if axis in _WAVELENGTHS), None)
    if sweep and "C" not in axes:
        channels = [f"{metres * 1e9:g} nm" for metres in coordinates[sweep]]
        axes[axes.index(sweep)] = "C"
    if "Y" not in axes:  # a scan of one line, over depth or time
        rows = axes[axes.index("X") - 1]
        steps["Y"] = steps.pop(rows, 0) if rows == "Z" else 0
        axes[axes.index(rows)] = "Y"
    micrometres = {axis: step * 1e6 for axis, step in steps.items() if axis != "T"}
    seconds = steps.get("T") if "T" in axes else None
    return ome.Scan(image.name, image.asarray(), axes, micrometres, channels, seconds)
