"""Give a picture another sample type, and decide whether its values are scaled to fit."""

from dataclasses import replace

import numpy as np

from sosboost.compute.casting import cast, holds, is_no_data
from sosboost.compute.frames import Frames, samples_of
from sosboost.compute.scale import infer_range
from sosboost.compute.windows import Window, windows
from sosboost.errors import ImageError
from sosboost.io.developing import blank_photo
from sosboost.io.formats.table import TABLE
from sosboost.io.missing import valid_values
from sosboost.io.picture import Metadata, Picture, Series


def retyped(picture: Picture, format: str, dtype: str | None, white: float | None) -> Picture:
    """The picture as `format` will get it. `dtype` and `white` are the user's, if given."""
    if format == "dng" and dtype not in (None, "uint16"):
        raise ImageError(f"{picture.name}: DNG is written in 16 bits: leave out --dtype {dtype}")
    if picture.development:
        picture = _for_dng(picture) if format == "dng" else blank_photo(picture)
    new = _new_type(picture, format, dtype)
    if new is None:
        return picture
    factor = factor_for(picture, format, dtype, white)
    # Floats have their own mark for no data, and FITS has no other.
    as_nan = new.kind == "f" and picture.format == format == "fits"
    series = [_retyped_series(one, new, factor, as_nan, picture.name) for one in picture.series]
    return replace(picture, series=series, encoded=b"", retyped_by=factor)


def _for_dng(picture: Picture) -> Picture:
    """A DNG takes the light as it is, and its writer knows what becomes of all the rest."""
    return replace(picture, format="dng", metadata=Metadata())


def _new_type(picture: Picture, format: str, dtype: str | None) -> np.dtype | None:
    """None if the samples stay as they are."""
    if format == "dng":
        return None
    own = {stack.dtype for stack in picture.stacks}
    if picture.any_depth and format != picture.format and picture.data_range:
        held = TABLE[format].capacity.dtypes or ("uint16",)
        deep = "uint16" in held and picture.data_range > 255
        new = np.dtype(dtype or ("uint16" if deep else "uint8"))
        return None if own == {new} and not picture.series[0].white else new
    if dtype is None or (own == {np.dtype(dtype)} and not picture.scaled):
        return None
    return np.dtype(dtype)


def factor_for(
    picture: Picture, format: str, dtype: str | None, given_white: float | None
) -> float:
    """Values are kept, unless they would not fit or a viewer would show them too dark or bright."""
    new = _new_type(picture, format, dtype)
    if new is None:
        return 1.0
    if new.kind == "f":  # in a format for viewing, white is then 1
        viewed = TABLE[format].capacity.for_viewing and picture.data_range
        return 1 / (given_white or viewed) if viewed else 1.0
    if picture.any_depth and picture.data_range:
        return np.iinfo(new).max / (given_white or picture.data_range)
    top = np.iinfo(new).max
    parts = (
        stack[frame, *window]
        for stack in valid_values(picture)
        for frame in range(len(stack))
        for window in windows(*stack.shape[1:3])
    )
    brightest = max(float(part.max(where=np.isfinite(part), initial=0)) for part in parts)
    white = given_white or _white_of(picture, brightest)
    for_viewing = TABLE[format].capacity.for_viewing or (format == "tiff" and picture.is_photo)
    too_dark = white <= (255 if for_viewing else 1)
    too_bright = (given_white or brightest) > top
    return top / white if too_dark or too_bright else 1.0


def _white_of(picture: Picture, brightest: float) -> float:
    dtype = max(picture.stacks, key=lambda stack: stack.size).dtype
    if picture.data_range is None:
        usual = infer_range(samples_of(valid_values(picture)), linear=bool(picture.metadata.linear))
        return usual if usual in (1, 255) else brightest or 1.0
    if dtype.itemsize > 2:  # no picture reaches the top of such a type
        return max(brightest, 256)
    return min(picture.data_range, np.iinfo(dtype).max)


def _retyped_series(
    series: Series, dtype: np.dtype, factor: float, as_nan: bool, name: str
) -> Series:
    if not series.channels:  # a mask
        return series
    alpha = list(series.alpha)
    opaque = series.white or _opaque(series.pixels.dtype)

    def frame(index: int, window: Window) -> np.ndarray:
        source = series.pixels[index, *window]
        values = source * np.float64(factor)
        for value in series.no_data:
            marked = is_no_data(source, [value])
            marked[..., alpha] = False
            if marked.any() and not holds(dtype, value):
                raise ImageError(
                    f"{name}: {dtype} cannot hold its no-data value of {value:g}: "
                    "use --dtype float32, or keep its type"
                )
            values[marked] = np.nan if as_nan else value
        values[..., alpha] = source[..., alpha] * np.float64(_opaque(dtype) / opaque)
        if dtype.kind != "f" and np.isnan(values).any():
            raise ImageError(f"{name}: {dtype} cannot hold its NaN: use --dtype float32")
        return cast(values, dtype)

    frames = Frames(series.pixels.shape, dtype, frame)
    pixels = frames if isinstance(series.pixels, Frames) else frames[:]
    no_data = tuple(value for value in series.no_data if holds(dtype, value))
    return replace(series, pixels=pixels, white=None, no_data=no_data)


def _opaque(dtype: np.dtype) -> float:
    return 1.0 if dtype.kind == "f" else float(np.iinfo(dtype).max)
