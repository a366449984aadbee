"""ICC profiles for colour spaces that a file states in another way."""

import struct
from collections.abc import Sequence

import imagecodecs
import numpy as np

from sosboost.io.picture import REC_709

_DATE = slice(24, 36)
_SRGB_TOLERANCE = 1  # Of 255 levels. The usual sRGB profiles differ by rounding alone.


def srgb() -> bytes:
    return _undated(imagecodecs.cms_profile("srgb"))


def linear(chromaticities: Sequence[float], gray: bool) -> bytes:
    """`chromaticities` are x and y of red, green, blue and white."""
    *primaries, white = ([x, y, 1.0] for x, y in np.reshape(chromaticities, (4, 2)))
    colours = {} if gray else {"primaries": np.ravel(primaries).tolist()}
    kind = "gray" if gray else "rgb"
    return _undated(imagecodecs.cms_profile(kind, whitepoint=white, gamma=1.0, **colours))


def is_srgb(profile: bytes, is_linear: bool = False) -> bool:
    """Whether this profile shows every colour, or every gray, as sRGB or linear sRGB does."""
    steps = np.arange(0, 256, 15, dtype=np.uint8)
    gray = profile[16:20] == b"GRAY"
    colours = np.stack(np.meshgrid(steps, steps, steps), -1).reshape(len(steps), -1, 3)
    given = colours[..., 0].copy() if gray else colours
    spaces = {"colorspace": "gray" if gray else "rgb", "outcolorspace": "rgb"}
    standard = linear(REC_709, gray=False) if is_linear else srgb()
    try:
        shown = imagecodecs.cms_transform(given, profile, standard, **spaces)  # type: ignore[arg-type]
    except imagecodecs.CmsError:
        return False
    return bool(np.abs(shown.astype(int) - np.atleast_3d(given)).max() <= _SRGB_TOLERANCE)


def _undated(profile: bytes) -> bytes:
    """The time of day would make each run's bytes differ."""
    fixed = bytearray(profile)
    fixed[_DATE] = struct.pack(">6H", 2000, 1, 1, 0, 0, 0)
    return bytes(fixed)
