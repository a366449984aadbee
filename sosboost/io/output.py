"""Collect the denoised frames of a picture in the type that its output will have."""

import shutil
import tempfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from sosboost.compute.casting import Rounding, cast, keep_off
from sosboost.compute.frames import Scratch, Spool, Stack
from sosboost.compute.strips import strips
from sosboost.compute.windows import WHOLE, Window
from sosboost.errors import ImageError
from sosboost.io.conversion import check_writable
from sosboost.io.developing import blank_photo, developed_part
from sosboost.io.files import write
from sosboost.io.formats.table import TABLE
from sosboost.io.missing import missing_in
from sosboost.io.picture import Picture
from sosboost.io.retyping import retyped


class Output:
    """Made before denoising, so that a format which cannot hold the picture is refused early.

    The frames of a streamed picture wait in a scratch file in `folder`, as they come in any order.
    """

    def __init__(
        self,
        picture: Picture,
        format: str,
        dtype: str | None = None,
        white: float | None = None,
        folder: Path | None = None,
    ) -> None:
        self._input, self._format = picture, format
        self._picture = retyped(picture, format, dtype, white)
        check_writable(self._picture, format)
        self._missing = missing_in(picture)
        self._series = self._picture.series_of_stacks
        self._roundings = [Rounding() for _ in picture.stacks]
        self._all_missing = True
        scratch = Scratch(folder) if picture.is_streamed else None
        self.stacks: list[Stack] = [
            Spool(scratch, stack.shape, stack.dtype)
            if scratch
            else np.empty(stack.shape, stack.dtype)
            for stack in self._picture.stacks
        ]
        # The pixel limit lets any streamed size pass, even one that a damaged header made up.
        folder = folder or Path(tempfile.gettempdir())
        if scratch and scratch.size > (free := shutil.disk_usage(folder).free) > 0:
            raise ImageError(
                f"{picture.name}: its pixels need {scratch.size:,} bytes in {folder}, "
                f"which has {free:,} free"
            )

    def store(self, stack: int, frame: int, result: np.ndarray, window: Window = WHOLE) -> None:
        """The one place that rounds and clips. Missing pixels keep the input's values."""
        if not self._picture.development:  # Only a DNG takes a sensor's light as it is.
            result, window = developed_part(self._input, result, window)
        series, mask, factor = self._series[stack], self._missing[stack], self._picture.retyped_by
        target, at = self.stacks[stack], (frame, *window)
        into = np.empty(result.shape, target.dtype) if isinstance(target, Spool) else target[at]
        mask = None if mask is None else mask[at]
        if mask is not None or factor is not None:  # Reading a retyped picture also checks it.
            into[...] = self._picture.stacks[stack][at]
        self._all_missing &= mask is not None and bool(mask.all())
        for rows in strips(*result.shape[:2]):
            valid = ... if mask is None else ~np.broadcast_to(mask[rows], into[rows].shape)
            exact = result[rows][valid]
            if factor not in (None, 1):
                exact = exact * np.float64(factor)
            try:
                stored = cast(exact, into.dtype, series.white)
            except ValueError as error:
                raise ImageError(f"{self._picture.name}: {error}") from None
            self._roundings[stack].add(exact, stored)
            for value in series.no_data:
                keep_off(stored, exact, value, series.white)
            into[rows][valid] = stored
        if isinstance(target, Spool):
            target[at] = into

    def write(self, target: BinaryIO | Path, **options: Any) -> list[str]:
        """Write the stored frames to an empty file, and return notes on any loss."""
        notes = write(self._picture, self.stacks, target, self._format, **options)
        return self._notes_on_values() + notes

    def _notes_on_values(self) -> list[str]:
        notes, factor, dtype = [], self._picture.retyped_by, self.stacks[0].dtype
        capacity, is_photo = TABLE[self._format].capacity, self._input.is_photo
        if factor not in (None, 1):
            notes.append(f"values were multiplied by {factor:.6g} to suit {dtype}")
        elif factor == 1 and is_photo and self._format == "tiff" and dtype.kind == "f":
            notes += self._notes_on_float_white()
        clipped = sum(rounding.clipped for rounding in self._roundings)
        if clipped and self._narrowed():
            way_out = self._way_to("float32")
            notes.append(f"{clipped:,} values were clipped to fit {dtype}; {way_out} keeps them")
        worst = max(self._roundings, key=lambda rounding: abs(rounding.mean_shift))
        if worst.shifts_the_mean:
            shift = f"{worst.mean_shift:+.1%}"
            has_8_bits = self._input.data_range == 255
            way_out = self._way_to("uint16" if is_photo and has_8_bits else "float32")
            notes.append(f"rounding to {dtype} shifts the mean by {shift}; {way_out} avoids that")
        if self._all_missing:
            notes.append("nothing was denoised, as every pixel is transparent or no-data")
        elif capacity.lossy and any(series.no_data for series in self._series):
            notes.append("lossy compression can change no-data pixels; TIFF keeps them")
        return notes

    def _notes_on_float_white(self) -> list[str]:
        if not (white := blank_photo(self._input).data_range):
            return []
        return [f"its white is {white:g}, but photo editors take 1: for them, use --dtype uint16"]

    def _way_to(self, dtype: str) -> str:
        held = TABLE[self._format].capacity.dtypes
        return f"--dtype {dtype} in a TIFF" if held and dtype not in held else f"--dtype {dtype}"

    def _narrowed(self) -> bool:
        """Whether the output's type cuts off values that the input's could hold."""
        factor, before = self._picture.retyped_by, self._input.data_range
        if factor is None:
            return False
        unsigned = all(stack.dtype.kind == "u" for stack in self._input.stacks)
        return not (unsigned and before and before * factor < (self._picture.data_range or 0) + 1)
