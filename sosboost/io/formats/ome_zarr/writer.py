"""Write an OME-Zarr: a copy of the input's with new pixels, or a new one of version 0.4."""

import shutil
from collections.abc import Iterator
from copy import deepcopy
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from sosboost.compute.windows import Window
from sosboost.errors import ImageError
from sosboost.io.formats.ome_zarr import levels
from sosboost.io.formats.ome_zarr.reader import Layout, Pyramid, ome_part
from sosboost.io.formats.tiff.history import annotated
from sosboost.io.formats.tiff.tags import with_ome_type
from sosboost.io.picture import Calibration, Options, Page, Picture, Series

_METADATA_FILES = (".zarray", ".zattrs", "zarr.json")
_CHUNK_SIDE, _SMALLEST_LEVEL = 1024, 256
_METHOD = "local_mean"  # as ome-zarr-py calls it
_HISTORY = "sosboost_history"
_AXIS_TYPES = {"T": "time", "C": "channel"}

Channel = tuple[list[Page], int]
"""The pages that hold a channel, and which of their samples it is."""


def write(picture: Picture, pages: list[Page], target: Path, options: Options) -> list[str]:
    by_series: dict[int, list[Page]] = {}
    for page in pages:
        by_series.setdefault(id(page.series), []).append(page)
    channels = [
        (own, sample)
        for own in by_series.values()
        for sample in range(own[0].series.pixels.shape[3])
    ]
    if picture.layout:
        pyramids = picture.layout.pyramids
        _copy_all_but_pixels(picture.layout, target)
        changed = _name_the_method(target, pyramids)
        notes = ["its smaller levels were rebuilt by local means, not by its own method"] * changed
        if picture.retyped_by is not None:
            _retype(target, pyramids, pages[0].series.pixels.dtype, picture.retyped_by)
        for xml in target.glob("OME/*.ome.xml"):
            xml.write_bytes(annotated(xml.read_bytes(), options.history))
    else:
        channels, notes = [(_time_first(own), sample) for own, sample in channels], []
        pyramids = [_create(target, channels, picture.metadata.calibration or Calibration({}, []))]
    for group in dict.fromkeys(["", *(pyramid.group for pyramid in pyramids)]):
        _add_history(target / group, options.history)
    if picture.layout and _is_consolidated(picture.layout.root):
        zarr.consolidate_metadata(target)
    remaining = iter(channels)
    for pyramid in pyramids:
        _fill(target, pyramid, remaining)
    return notes


def _add_history(path: Path, history: str) -> None:
    """OME has no key for this, but lets a group's attributes hold others beside its own."""
    group = zarr.open_group(path, mode="r+", use_consolidated=False)
    earlier: Any = group.attrs.get(_HISTORY, [])
    group.attrs[_HISTORY] = [*(earlier if isinstance(earlier, list) else [earlier]), history]


def _is_consolidated(root: Path) -> bool:
    """Whether the root holds a copy of all attributes, which readers take in their place."""
    return zarr.open_group(root, mode="r").metadata.consolidated_metadata is not None


def _long_axes(series: Series) -> list[tuple[str, int]]:
    return [
        (axis, n) for axis, n in zip(series.axes or "QQQQQQ", series.grid, strict=False) if n > 1
    ]


def _time_first(pages: list[Page]) -> list[Page]:
    """OME-Zarr has time before depth."""
    grid = _long_axes(pages[0].series)
    if [axis for axis, _ in grid] != ["Z", "T"]:
        return pages
    return [pages[at] for at in np.arange(len(pages)).reshape(grid[0][1], -1).T.flat]


def _name_the_method(root: Path, pyramids: list[Pyramid]) -> bool:
    """Correct what the attributes say of how the levels were made; return whether they changed."""
    changed = False
    for pyramid in (one for one in pyramids if len(one.levels) > 1):
        group = zarr.open_group(root / pyramid.group, mode="r+", use_consolidated=False)
        attributes = deepcopy(group.attrs.asdict())
        for multiscale in ome_part(attributes)["multiscales"]:
            if multiscale.keys() & {"type", "metadata"} and multiscale.get("type") != _METHOD:
                multiscale["type"] = _METHOD
                multiscale.pop("metadata", None)
        if attributes != group.attrs.asdict():
            group.attrs.put(attributes)
            changed = True
    return changed


def _fill(root: Path, pyramid: Pyramid, remaining: Iterator[Channel]) -> None:
    arrays = [zarr.open_array(root / level, mode="r+") for level in pyramid.levels]
    outer, axis = list(arrays[0].shape[:-2]), pyramid.channel_axis
    channels = [next(remaining) for _ in range(1 if axis is None else outer.pop(axis))]

    def plane_at(at: tuple[int, ...], window: Window) -> np.ndarray:
        others = list(at)
        pages, sample = channels[0 if axis is None else others.pop(axis)]
        page = pages[int(np.ravel_multi_index(others, outer)) if outer else 0]
        return page.pixels(window)[..., sample]

    levels.fill(arrays[0], plane_at)
    for larger, smaller in pairwise(arrays):
        levels.shrink(larger, smaller)


def _copy_all_but_pixels(layout: Layout, target: Path) -> None:
    rewritten = {layout.root / level for pyramid in layout.pyramids for level in pyramid.levels}

    def copy(folder: Path, to: Path) -> None:
        to.mkdir(exist_ok=True)
        for path in folder.iterdir():
            if folder not in rewritten or path.name in _METADATA_FILES:
                (copy if path.is_dir() else shutil.copyfile)(path, to / path.name)

    copy(layout.root, target)


def _retype(root: Path, pyramids: list[Pyramid], dtype: np.dtype, factor: float) -> None:
    for pyramid in pyramids:
        for level in pyramid.levels:
            _recreate(root / level, dtype)
        group = zarr.open_group(root / pyramid.group, mode="r+", use_consolidated=False)
        attributes = group.attrs.asdict()
        for channel in ome_part(attributes).get("omero", {}).get("channels", ()):
            for end in channel.get("window", ()):
                channel["window"][end] *= factor
        group.attrs.put(attributes)
    for xml in root.glob("OME/*.ome.xml"):
        xml.write_bytes(with_ome_type(xml.read_bytes(), dtype))


def _recreate(path: Path, dtype: np.dtype) -> None:
    old: Any = zarr.open_array(path, mode="r")
    if old.metadata.zarr_format == 2:
        own = {"chunk_key_encoding": {"name": "v2", "separator": old.metadata.dimension_separator}}
    else:
        own = {"dimension_names": old.metadata.dimension_names, "shards": old.shards}
    zarr.create_array(
        path,
        shape=old.shape,
        dtype=dtype,
        chunks=old.chunks,
        compressors=old.compressors,
        attributes=old.attrs.asdict(),
        zarr_format=old.metadata.zarr_format,
        overwrite=True,
        **own,  # type: ignore[arg-type]
    )


def _create(root: Path, channels: list[Channel], calibration: Calibration) -> Pyramid:
    series = channels[0][0][0].series
    count, height, width, _ = series.pixels.shape
    if any(len(pages) != count for pages, _ in channels):
        raise ImageError("its series differ in length: keep its format")
    grid = _long_axes(series)
    named = "".join(axis for axis, _ in grid)
    if len(named) > 2:
        raise ImageError(f"OME-Zarr cannot hold its axes {named}: keep its format")
    times = grid[named == "ZT"][1] if len(grid) == 2 or named == "T" else 1
    lengths = {"T": times, "C": len(channels), "Z": count // times, "Y": height, "X": width}
    lengths = {axis: n for axis, n in lengths.items() if n > 1 or axis in "YX"}
    steps = {axis: calibration.steps.get(axis, (1.0, "")) for axis in lengths}
    group, datasets = zarr.open_group(root, mode="w", zarr_format=2), []
    for level in range(max((max(height, width) - 1) // _SMALLEST_LEVEL, 0).bit_length() + 1):
        factors = {axis: 2**level if axis in "YX" else 1 for axis in lengths}
        shape = [-(-lengths[axis] // factors[axis]) for axis in lengths]
        chunks = [1] * (len(shape) - 2) + [min(n, _CHUNK_SIDE) for n in shape[-2:]]
        group.create_array(
            str(level),
            shape=tuple(shape),
            dtype=series.pixels.dtype,
            chunks=tuple(chunks),
            chunk_key_encoding={"name": "v2", "separator": "/"},
        )
        scale = {"type": "scale", "scale": [steps[axis][0] * factors[axis] for axis in lengths]}
        datasets.append({"path": str(level), "coordinateTransformations": [scale]})
    axes = [
        {"name": axis.lower(), "type": _AXIS_TYPES.get(axis, "space")}
        | ({"unit": unit} if unit else {})
        for axis, (_, unit) in steps.items()
    ]
    attributes: dict[str, Any] = {
        "multiscales": [{"version": "0.4", "axes": axes, "datasets": datasets}]
    }
    if len(calibration.channels) == len(channels):
        attributes["omero"] = {"channels": list(map(_displayed, calibration.channels, channels))}
    group.attrs.put(attributes)
    channel_axis = list(lengths).index("C") if "C" in lengths else None
    return Pyramid("", [str(level) for level in range(len(datasets))], channel_axis)


def _displayed(name: str, channel: Channel) -> dict[str, Any]:
    """A channel's name goes with a colour and a window, here that of its middle plane."""
    pages, sample = channel
    bands = (band[..., sample] for band in pages[len(pages) // 2].bands())
    finite = (band[np.isfinite(band)] for band in bands)
    ends = [float(end) for values in finite if values.size for end in (values.min(), values.max())]
    low, high = min(ends, default=0.0), max(ends, default=1.0)
    window = {"min": low, "max": high, "start": low, "end": high}
    return {"label": name, "color": "FFFFFF", "window": window}
