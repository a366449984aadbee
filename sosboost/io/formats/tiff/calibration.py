"""Pixel sizes and channel names, between OME or ImageJ descriptions and other formats."""

import uuid
from contextlib import suppress
from math import prod
from typing import Any
from xml.etree import ElementTree

from tifffile import OmeXml, TiffFile

from sosboost.io.picture import Calibration, Page

# OME-Zarr's name for each of OME-XML's units.
_UNITS = {
    "Å": "angstrom", "nm": "nanometer", "µm": "micrometer", "mm": "millimeter", "cm": "centimeter",
    "m": "meter", "ms": "millisecond", "s": "second", "min": "minute", "h": "hour",
}  # fmt: skip
_IMAGEJ_UNITS = _UNITS | dict.fromkeys(("um", "micron", "microns", "\\u00B5m"), "micrometer")
_IMAGEJ_UNITS["sec"] = "second"
_OME_KEYS = {"T": "TimeIncrement", **{axis: f"PhysicalSize{axis}" for axis in "ZYX"}}


def calibration_in(tiff: TiffFile) -> Calibration | None:
    with suppress(ElementTree.ParseError, ValueError, TypeError):  # the pixels matter more
        if tiff.pages.first.is_ome:
            return _from_ome(tiff.pages.first.description)
        if tiff.pages.first.is_imagej:
            return _from_imagej(tiff.imagej_metadata or {}, tiff.pages.first.resolution)
    return None


def images_in(tiff: TiffFile) -> list[str]:
    """The names of the images of an OME-TIFF that has several."""
    with suppress(ElementTree.ParseError, ValueError):
        if tiff.pages.first.is_ome:
            images = ElementTree.fromstring(tiff.pages.first.description).findall("{*}Image")
            return [one.get("Name") or one.get("ID", "") for one in images] * (len(images) > 1)
    return []


def _from_ome(xml: str) -> Calibration | None:
    images = ElementTree.fromstring(xml).findall("{*}Image/{*}Pixels")
    if len(images) != 1:
        return None
    pixels = images[0].attrib
    units = {a: pixels.get(f"{key}Unit", "s" if a == "T" else "µm") for a, key in _OME_KEYS.items()}
    steps = {
        axis: (float(pixels[key]), _UNITS[units[axis]])
        for axis, key in _OME_KEYS.items()
        if key in pixels and units[axis] in _UNITS
    }
    return Calibration(steps, [one.get("Name", "") for one in images[0].findall("{*}Channel")])


def _from_imagej(keys: dict[str, Any], resolution: tuple[float, float]) -> Calibration:
    steps = {}
    if (unit := _IMAGEJ_UNITS.get(keys.get("unit", ""))) and all(resolution):
        sizes = {"X": 1 / resolution[0], "Y": 1 / resolution[1], "Z": keys.get("spacing", 1)}
        steps = {axis: (float(size), unit) for axis, size in sizes.items()}
    if "finterval" in keys and (unit := _IMAGEJ_UNITS.get(keys.get("tunit", "s"))):
        steps["T"] = (float(keys["finterval"]), unit)
    return Calibration(steps, [])


def ome_description(pages: list[Page], calibration: Calibration) -> bytes | None:
    """For pages of one image that run channel by channel; None if OME-XML lacks their axes."""
    series = pages[0].series
    if not set(series.axes) <= set("TZ") or series.pixels.dtype.name in (
        "float16",
        "int64",
        "uint64",
    ):
        return None
    shape = (len(pages) // prod(series.grid), *series.grid, *series.pixels.shape[1:3])
    symbols, keys = {name: symbol for symbol, name in _UNITS.items()}, dict[str, Any]()
    for axis, (step, unit) in calibration.steps.items():
        if axis in _OME_KEYS and unit in symbols:
            keys |= {_OME_KEYS[axis]: step, f"{_OME_KEYS[axis]}Unit": symbols[unit]}
    if len(calibration.channels) == shape[0]:
        keys["Channel"] = {"Name": calibration.channels}
    # A random identifier would make each run's bytes differ.
    xml = OmeXml(UUID=uuid.uuid5(uuid.NAMESPACE_OID, repr((shape, calibration))).urn)
    stored = (len(pages), 1, 1, shape[-2], shape[-1], 1)
    xml.addimage(series.pixels.dtype, shape, stored, axes=f"C{series.axes}YX", **keys)
    return xml.tostring(declaration=True).encode()
