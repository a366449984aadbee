"""Zeiss CZI, through Zeiss's pylibCZIrw, which joins the tiles of each scene.

The library fills in zeros wherever a file has no tile, so the list of tiles says what there is.
"""

from collections import defaultdict
from math import prod
from typing import Any, BinaryIO, NamedTuple
from xml.etree import ElementTree

import numpy as np
from pylibCZIrw import czi

from sosboost.io.formats import ome
from sosboost.io.formats.on_disk import path_of
from sosboost.io.formats.refusals import unsupported
from sosboost.io.picture import Header, Picture

_TYPES = {"Gray8": (1, "u1"), "Gray16": (1, "u2"), "Gray32Float": (1, "f4")}
_TYPES |= {"Bgr24": (3, "u1"), "Bgr48": (3, "u2"), "Bgr96Float": (3, "f4")}
_WAY_OUT = "export it as OME-TIFF from ZEN"
_DIMENSIONS = "Metadata/Information/Image/Dimensions"


class Tile(NamedTuple):
    plane: dict[str, int]
    left: int
    top: int
    right: int
    bottom: int


class Image:
    """The tiles of one scene that have one type."""

    def __init__(self, scene: int | None, pixel_type: str, tiles: list[Tile]) -> None:
        if pixel_type not in _TYPES:
            raise unsupported(f"the pixel type {pixel_type}", _WAY_OUT)
        self.scene, self.pixel_type, self.tiles = scene, pixel_type, tiles
        letters = sorted({axis for tile in tiles for axis in tile.plane})
        places = {axis: {tile.plane.get(axis, 0) for tile in tiles} for axis in letters}
        # Planes are evenly spaced, but channels need not be neighbours.
        self.axes = {
            axis: range(min(at), max(at) + 1) if axis in "TZ" else sorted(at)
            for axis, at in places.items()
        }
        self.left, self.top = min(one.left for one in tiles), min(one.top for one in tiles)
        right, bottom = max(one.right for one in tiles), max(one.bottom for one in tiles)
        samples, self.dtype = _TYPES[pixel_type]
        self.grid = tuple(map(len, self.axes.values()))
        self.frame = (bottom - self.top, right - self.left, samples)

    def read(self, source: Any) -> tuple[np.ndarray, np.ndarray]:
        """The pixels, and where no tile lies."""
        pixels = np.zeros(self.grid + self.frame, self.dtype)
        missing, planes = np.ones((*pixels.shape[:-1], 1), bool), {}
        for plane, left, top, right, bottom in self.tiles:
            at = tuple(places.index(plane.get(axis, 0)) for axis, places in self.axes.items())
            rows, columns = (
                slice(top - self.top, bottom - self.top),
                slice(left - self.left, right - self.left),
            )
            missing[at][rows, columns], planes[at] = False, plane
        area = (self.left, self.top, self.frame[1], self.frame[0])
        for at, plane in planes.items():
            stored = source.read(area, plane, self.scene, pixel_type=self.pixel_type)
            pixels[at] = stored[..., ::-1]  # colour is stored as BGR
        return pixels, missing


def read_header(file: BinaryIO) -> Header:
    with path_of(file, ".czi") as path, czi.open_czi(path) as source:
        return _header_of(_images_in(source))


def read(file: BinaryIO, max_pixels: int) -> Picture:
    with path_of(file, ".czi") as path, czi.open_czi(path) as source:
        images = _images_in(source)
        _header_of(images).check(max_pixels)
        xml = ElementTree.fromstring(source.raw_metadata or "<none/>")
        mixed = len({image.pixel_type for image in images}) > 1
        scans = [_scan_of(image, source, xml, mixed) for image in images]
    return ome.picture_of(scans, "Zeiss", max_pixels)


def _header_of(images: list[Image]) -> Header:
    return Header("tiff", [((prod(one.grid), *one.frame), one.dtype) for one in images])


def _images_in(source: Any) -> list[Image]:
    tiles = defaultdict[tuple[int | None, str], list[Tile]](list)

    def add(_: int, block: Any) -> bool:
        plane, box = block.coordinate.to_dict(), block.logicalRect
        scene = plane.pop("S", None)
        tile = Tile(plane, box.x, box.y, box.x + box.w, box.y + box.h)
        tiles[scene, block.pixelType.name].append(tile)
        return True  # go on

    source.enumerate_subblocks_subset(add, only_layer0=True)
    if not tiles:
        raise unsupported("CZI without tiles at full resolution", _WAY_OUT)
    images = [Image(*key, own) for key, own in tiles.items()]
    return sorted(images, key=lambda one: (one.scene or 0, one.axes.get("C", [0])[0]))


def _scan_of(image: Image, source: Any, xml: ElementTree.Element, mixed: bool) -> ome.Scan:
    micrometres = {
        distance.get("Id", ""): float(distance.findtext("Value") or 0) * 1e6
        for distance in xml.iterfind("Metadata/Scaling/Items/Distance")
        if distance.get("Id") in ("X", "Y", "Z")
    }
    listed = xml.iterfind(f"{_DIMENSIONS}/Channels/Channel")
    names = [channel.get("Name") or channel.get("Id", "") for channel in listed]
    channels = [names[at] for at in image.axes.get("C", [0]) if 0 <= at < len(names)]
    seconds = float(xml.findtext(f"{_DIMENSIONS}/T/Positions/Interval/Increment") or 0)
    name = f"Scene {image.scene or 0}" + f" {image.pixel_type}" * mixed
    pixels, missing = image.read(source)
    return ome.Scan(name, pixels, [*image.axes, *"YXS"], micrometres, channels, seconds, missing)
