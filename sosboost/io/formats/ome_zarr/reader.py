"""Find the images of an OME-Zarr. Each channel of a pyramid's top level is one series."""

import re
import warnings
from collections.abc import Iterator
from functools import partial
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zarr

from sosboost.compute.frames import Frames
from sosboost.compute.windows import Window
from sosboost.errors import ImageError
from sosboost.io.formats.ome_zarr.planes import Planes, Slabs
from sosboost.io.formats.refusals import no_picture, unknown_version
from sosboost.io.picture import (
    NO_LIMIT,
    Calibration,
    Header,
    Metadata,
    Picture,
    Series,
    check_pixels,
    check_plane,
)

# Zarr warns of files such as OME-XML, which is copied.
warnings.filterwarnings("ignore", "Object at .* is not recognized")

_KNOWN_VERSIONS = re.compile(r"0\.[1-6](?!\d)")
_FIELDS = {"displacement", "coordinate"}  # Types of axes that make an array a transformation.


class Pyramid(NamedTuple):
    """`levels` are the paths of its arrays below the root, the largest first."""

    group: str
    levels: list[str]
    channel_axis: int | None


class Layout(NamedTuple):
    root: Path
    pyramids: list[Pyramid]


def ome_part(attributes: dict[str, Any]) -> dict[str, Any]:
    """Version 0.5 has moved OME's keys into one of their own."""
    return attributes.get("ome", attributes)


def content_if_no_picture(root: Path) -> str:
    attributes = zarr.open_group(root, mode="r", use_consolidated=False).attrs.asdict()
    if "image-label" in ome_part(attributes):
        return "a label map"
    multiscales = ome_part(attributes).get("multiscales", ())
    systems = (system for one in multiscales for system in one.get("coordinateSystems", ()))
    is_field = any(axis.get("type") in _FIELDS for system in systems for axis in system["axes"])
    return "a field of displacements or coordinates" if is_field else ""


def read_header(root: Path) -> Header:
    return Header.of(read(root, NO_LIMIT))


def read(root: Path, max_pixels: int) -> Picture:
    if content := content_if_no_picture(root):
        raise no_picture(content)
    series, pyramids, calibrations = list[Series](), list[Pyramid](), list[Calibration]()
    slabs = Slabs()
    for group in _image_groups(zarr.open_group(root, mode="r", use_consolidated=False)):
        attributes = ome_part(group.attrs.asdict())
        for multiscale in attributes["multiscales"]:
            levels = [group[dataset["path"]] for dataset in multiscale["datasets"]]
            if any(levels[0].path in pyramid.levels for pyramid in pyramids):
                continue
            if not all(
                (root / one.path).resolve().is_relative_to(root.resolve()) for one in levels
            ):
                raise ImageError("some of its arrays are links to other places: copy them in")
            axes = _axes_of(multiscale, levels[0])
            height, width = levels[0].shape[-2:]
            check_plane(height if levels[0].size else 0, width, max_pixels)
            check_pixels(_chunk_size(levels[0]), max_pixels)
            letters = "".join(map(_letter_of, axes))
            series += _channels_of(
                levels[0], letters, Planes(levels[0], root / levels[0].path, slabs)
            )
            channel_axis = letters.index("C") if "C" in letters else None
            pyramids.append(Pyramid(group.path, [one.path for one in levels], channel_axis))
            calibrations.append(_calibration_of(attributes, multiscale, axes))
    first = 0
    for one in series:
        one.positions, first = range(first, first + len(one.pixels)), first + len(one.pixels)
    if not series:
        raise ImageError("it holds no OME multiscale image")
    metadata = Metadata(native=["OME-Zarr's own attributes"])
    metadata.native += ["pyramid levels"] * any(len(one.levels) > 1 for one in pyramids)
    labels = (root / one.group / "labels" for one in pyramids)
    metadata.data += ["labels"] * any(
        f.is_dir() and any(map(Path.is_dir, f.iterdir())) for f in labels
    )
    metadata.calibration = calibrations[0] if len(pyramids) == 1 else None
    return Picture("zarr", series, metadata, Layout(root, pyramids), is_photo=False)


def _image_groups(group: Any) -> Iterator[Any]:
    """Plates, wells and collections hold their images in subgroups. Labels are not images."""
    attributes = ome_part(group.attrs.asdict())
    # The version stands with each image, and from 0.5 on under OME's own key.
    for holder in (group.attrs.get("ome", {}), *attributes.get("multiscales", ())):
        if "version" in holder and not _KNOWN_VERSIONS.match(str(holder["version"])):
            raise unknown_version("OME-Zarr", holder["version"])
    if "image-label" in attributes or "labels" in attributes:
        return
    if "multiscales" in attributes:
        yield group
        return
    for _, child in sorted(group.groups(), key=lambda item: (len(item[0]), item[0])):
        yield from _image_groups(child)


def _stated_axes(multiscale: dict[str, Any]) -> list[Any] | None:
    """From version 0.6 on, they belong to the coordinate system that the arrays are scaled to."""
    if "coordinateSystems" not in multiscale:
        return multiscale.get("axes")
    output = multiscale["datasets"][0]["coordinateTransformations"][0]["output"]
    name = output["name"] if isinstance(output, dict) else output
    for system in multiscale["coordinateSystems"]:
        if system["name"] == name:
            return system["axes"]
    raise ValueError(f"it does not define its coordinate system {name!r}")


def _axes_of(multiscale: dict[str, Any], array: Any) -> list[dict[str, Any]]:
    given = _stated_axes(multiscale)
    if not given and array.metadata.zarr_format > 2:
        raise ValueError("it does not state its axes")
    given = given or list("tczyx"[-array.ndim :])  # as before version 0.3
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in given]
    if len(axes) != array.ndim or len(axes) < 2 or "C" in map(_letter_of, axes[-2:]):
        raise ImageError("its axes do not match its array, or do not end in rows and columns")
    if array.dtype.kind not in "iuf":
        raise ImageError(f"an array of {array.dtype} is no image: save integers or floats")
    return axes


def _letter_of(axis: dict[str, Any]) -> str:
    named = axis["name"].upper()
    by_type = {"channel": "C", "time": "T"}.get(axis.get("type", ""))
    return by_type or (named if named in set("TCZYX") else "Q")


def _chunk_size(array: Any) -> int:
    return prod(map(min, array.chunks, array.shape))


def _channels_of(array: Any, letters: str, planes: Planes) -> list[Series]:
    outer = dict(enumerate(array.shape[:-2]))
    channel_axis = letters.find("C")
    channels, grid = outer.pop(channel_axis, 1), tuple(outer.values())
    dtype = array.dtype.newbyteorder("=")

    def frame(channel: int, index: int, window: Window) -> np.ndarray:
        at = [int(each) for each in np.unravel_index(index, grid)] if grid else []
        if channel_axis >= 0:
            at.insert(channel_axis, channel)
        return planes.read(at, window).astype(dtype, copy=False)[..., None]

    shape, axes = (prod(grid), *array.shape[-2:], 1), "".join(letters[at] for at in outer)
    stacks = (Frames(shape, dtype, partial(frame, channel)) for channel in range(channels))
    held, image = _chunk_size(array), array.path
    return [Series(one, "gray", grid=grid, axes=axes, held=held, image=image) for one in stacks]


def _scale_of(transformations: list[dict[str, Any]]) -> Any:
    """The product of their scales. One of them may be a sequence of others."""
    return prod(
        np.multiply(one.get("scale", 1), _scale_of(one.get("transformations", [])))
        for one in transformations
    )


def _calibration_of(
    attributes: dict[str, Any], multiscale: dict[str, Any], axes: list[dict[str, Any]]
) -> Calibration:
    transformations = [*multiscale["datasets"][0].get("coordinateTransformations", ())]
    if "coordinateSystems" not in multiscale:  # Else these lead on to other systems.
        transformations += multiscale.get("coordinateTransformations", ())
    scale = np.ones(len(axes)) * _scale_of(transformations)
    steps = {
        _letter_of(axis): (float(step), axis["unit"])
        for axis, step in zip(axes, scale, strict=True)
        if "unit" in axis
    }
    channels = attributes.get("omero", {}).get("channels", ())
    return Calibration(steps, [str(channel.get("label", "")) for channel in channels])
