"""Read planes from Zarr arrays, so that a chunk which spans many is decoded once for them all."""

from collections import OrderedDict
from collections.abc import Hashable, Iterator
from functools import cached_property
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from sosboost.compute.windows import Window, size_of
from sosboost.io.changes import changed, stamp_of

_KEPT_BYTES = 1 << 26

Slab = tuple[slice, ...]


class Slabs:
    """The parts of a picture's arrays that were read last."""

    def __init__(self) -> None:
        self._kept: OrderedDict[Hashable, np.ndarray] = OrderedDict()
        self._bytes = 0

    def get(self, key: Hashable) -> np.ndarray | None:
        if key in self._kept:
            self._kept.move_to_end(key)
        return self._kept.get(key)

    def make_room(self, size: int) -> None:
        while self._kept and self._bytes + size > _KEPT_BYTES:
            self._bytes -= self._kept.popitem(last=False)[1].nbytes

    def keep(self, key: Hashable, values: np.ndarray) -> None:
        self._kept[key] = values
        self._bytes += values.nbytes


class Planes:
    """The planes of one array, which lies in `folder`."""

    def __init__(self, array: Any, folder: Path, slabs: Slabs) -> None:
        self._array, self._folder, self._slabs = array, folder.absolute(), slabs
        self._metadata = self._folder / (
            ".zarray" if array.metadata.zarr_format == 2 else "zarr.json"
        )
        self._stamp = stamp_of(self._metadata)

    def read(self, at: list[int], window: Window) -> np.ndarray:
        """A window of the plane at an index of the other axes."""
        outer = self._around(at, window)
        slab = (*outer, *window)
        lengths = [part.stop - part.start for part in slab]
        inner = tuple(index - part.start for index, part in zip(at, outer, strict=True))
        if prod(lengths[:-2]) == 1:
            return self._decoded(slab)[inner]
        key = (self._folder, *((part.start, part.stop) for part in slab))
        if (values := self._slabs.get(key)) is None:
            self._slabs.make_room(prod(lengths) * self._array.dtype.itemsize)
            self._slabs.keep(key, values := self._decoded(slab))
        return values[inner].copy()

    def _around(self, at: list[int], window: Window) -> list[slice]:
        """The planes that share their chunks with this one, or as many of them as can be kept."""
        shape, chunks = self._array.shape, self._array.chunks
        # A whole chunk is in memory anyway while it is decoded.
        most = max(_KEPT_BYTES // self._array.dtype.itemsize, prod(chunks))
        room, parts = max(most // max(prod(size_of(window, *shape[-2:])), 1), 1), list[slice]()
        for index, length, chunk in reversed(list(zip(at, shape, chunks, strict=False))):
            depth = min(chunk, length, room)
            room //= depth
            first = index - index % chunk
            start = index - (index - first) % depth
            parts.insert(0, slice(start, min(start + depth, first + chunk, length)))
        return parts

    def _decoded(self, slab: Slab) -> np.ndarray:
        newest = self._newest_at_first
        try:
            return self._array[slab]
        finally:  # A chunk that is missing reads as blank, and one that is new as a picture.
            is_rewritten = any(_last_change(path) > newest for path in self._files_of(slab))
            if is_rewritten or stamp_of(self._metadata) != self._stamp:
                raise changed()

    @cached_property
    def _newest_at_first(self) -> int:
        """By the disk's own clock, which on a network need not be this machine's."""
        return max(map(_last_change, self._folder.rglob("*")), default=0)

    def _files_of(self, slab: Slab) -> Iterator[Path]:
        sides = zip(slab, self._array.shards or self._array.chunks, strict=True)
        cells = (range(part.start // side, -(-part.stop // side)) for part, side in sides)
        return (self._folder / self._array.metadata.encode_chunk_key(at) for at in product(*cells))


def _last_change(path: Path) -> int:
    """A copy can keep its source's time of modification, but not its time of change."""
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return 0
    return max(status.st_mtime_ns, status.st_ctime_ns)
