"""A camera's white balance, and the matrix from its colours to sRGB."""

from typing import Any, NamedTuple

import numpy as np

from sosboost.io.formats import ifd
from sosboost.io.formats.raw import tags
from sosboost.io.formats.raw.sensor import UnusualSensor
from sosboost.io.formats.raw.tags import Dng

_XYZ_FROM_SRGB = np.array(
    [
        [0.4124564, 0.3575761, 0.1804375],
        [0.2126729, 0.7151522, 0.0721750],
        [0.0193339, 0.1191920, 0.9503041],
    ]
)
# By EXIF's number for the light source. Any other is taken for daylight.
_KELVINS = {2: 4150, 3: 2850, 14: 4150, 15: 3525, 16: 2925, 17: 2850, 18: 4874, 19: 6774}
_KELVINS |= {10: 6500, 11: 7500, 12: 6400, 13: 5050, 21: 6500, 22: 7500, 23: 5000, 24: 3200}
_DAYLIGHT = 5500
_MOST_IMBALANCE = 1000  # Between two channels. Any more is damage.


class Colour(NamedTuple):
    balance: np.ndarray  # What each channel is multiplied by, so that gray is gray. The least is 1.
    to_srgb: np.ndarray  # From balanced values. Each row sums to 1.
    from_xyz: np.ndarray  # To the sensor's values, as a DNG states it for daylight.
    is_guessed: bool = False  # The file has no white balance.
    second_green: float = 1.0  # LibRaw's factor for the green beside blue, over that beside red.


GRAY = Colour(np.ones(1, np.float32), np.ones((1, 1), np.float32), np.ones((1, 3)))


def colour_of(raw: Any, dng: Dng) -> Colour:
    """Raises `UnusualSensor`."""
    from_xyz, to_srgb = raw.rgb_xyz_matrix[:3].astype(float), raw.color_matrix[:, :3].astype(float)
    balance = _stated_balance(raw, dng)
    is_guessed, factors = balance is None, raw.camera_whitebalance
    if balance is None:
        raw.postprocess(half_size=True, use_camera_wb=True)
        factors = raw.auto_whitebalance
        balance = _checked(np.array(factors[:3]))
    second_green = factors[3] / factors[1] if min(factors[1], factors[3]) > 0 else 1.0
    balance = np.ones(3) if balance is None else balance / balance.min()
    if _is_invertible(from_xyz) and not (dng.first and _is_invertible(to_srgb)):
        from_srgb = from_xyz @ _XYZ_FROM_SRGB
        to_srgb = np.linalg.inv(from_srgb / from_srgb.sum(axis=1, keepdims=True))
    elif _is_invertible(to_srgb) or dng.first:
        to_srgb = to_srgb if _is_invertible(to_srgb) else np.eye(3)
        from_xyz = xyz_matrix_for(to_srgb) / balance[:, None]
    else:
        raise UnusualSensor("LibRaw gives no colour matrix for its camera")
    return Colour(
        balance.astype(np.float32), to_srgb.astype(np.float32), from_xyz, is_guessed, second_green
    )


def xyz_matrix_for(to_srgb: np.ndarray) -> np.ndarray:
    """From XYZ to balanced values."""
    return np.linalg.inv(_XYZ_FROM_SRGB @ to_srgb)


def _is_invertible(matrix: np.ndarray) -> bool:
    return bool(np.isfinite(matrix).all() and abs(np.linalg.det(matrix)) > 1e-6)


def _stated_balance(raw: Any, dng: Dng) -> np.ndarray | None:
    white = tags.reals(dng.first, tags.AS_SHOT_WHITE_XY)
    if len(white) == 2 and white[1] > 0 and (neutral := _neutral_for(dng.first, *white)).all():
        return _checked(1 / neutral)
    return _checked(np.array(raw.camera_whitebalance[:3]))


def _checked(balance: np.ndarray) -> np.ndarray | None:
    return balance if 0 < balance.max() < _MOST_IMBALANCE * balance.min() else None


def _neutral_for(first: list[ifd.Tag], x: float, y: float) -> np.ndarray:
    """What the sensor makes of a white of this chromaticity; zeros if the file has no matrix.

    A DNG has a matrix for up to two lights, which are mixed by their inverse temperatures.
    """
    xyz = np.array([x, y, 1 - x - y]) / y
    neutrals = {}
    for codes in zip(tags.COLOUR_MATRICES, tags.CALIBRATIONS, tags.ILLUMINANTS, strict=True):
        matrix, calibration = tags.reals(first, codes[0]), tags.reals(first, codes[1], np.eye(3))
        if matrix.size == calibration.size == 9:
            kelvins = _KELVINS.get(tags.whole_number(first, codes[2]), _DAYLIGHT)
            neutrals[1 / kelvins] = calibration.reshape(3, 3) @ matrix.reshape(3, 3) @ xyz
    if not neutrals:
        return np.zeros(3)
    lights = sorted(neutrals)
    by_channel = np.transpose([neutrals[light] for light in lights])
    mixed = [np.interp(1 / _temperature(x, y), lights, channel) for channel in by_channel]
    return np.resize(tags.reals(first, tags.ANALOG_BALANCE, [1]), 3) * mixed


def _temperature(x: float, y: float) -> float:
    """In kelvins, by McCamy's approximation (1992)."""
    slope = (x - 0.3320) / max(y - 0.1858, 1e-3)
    return max(float(np.polyval([-449, 3525, -6823.3, 5520.33], slope)), 1000)
