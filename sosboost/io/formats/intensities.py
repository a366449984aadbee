"""Tell pictures from flags, errors, labels and geometry, in the formats that name their arrays.

Smoothing such data would make it false, while a picture that is only copied loses nothing. So
an array with an unknown name is copied, unless the file has no array that is known for a picture.
A renderer's RGB layer is the exception: nearly all are light, under names that users choose.
"""

import re
from collections.abc import Mapping, Sequence
from typing import TypeVar

Key = TypeVar("Key")

_WORD = re.compile(r"VRay|[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_DATA = re.compile(
    # Of a measurement.
    r"\w*(dq|flags?|mask|err(or)?s?|var|variance|weights?|wht|map)|qual(ity)?|bpm|uncert\w*|stat|"
    r"sigma|std(dev)?|rms|mse|noise|con|ctx|samp(les?)?|time|area|seg\w*|labels?|wavelength|"
    r"wcsdvarr|imarr|"
    # Of a rendered scene.
    r"crypto\w*|\w*(depth|normal|position|vector|motion|velocity|index|matte|albedo)s?|alpha|"
    r"(object|material|instance)?ids?|disparity|forward|backward|flow|mist|[npzuvw]|[np](w|g|ref)|uv"
)
_PICTURE = re.compile(
    r"primary|sci(ence)?|im(age|g)?|data|flux|counts|ccd|chip|amp|det|red|green|blue|gray|"
    r"rgba?|colou?r|beauty|combined|composite|ci|nm|luminance|diff(use)?|spec(ular)?|gloss\w*|"
    r"(in)?direct|trans(mission)?|refl\w*|refr\w*|emi(t|ssion)|env(ironment)?|sss|subsurface|"
    r"volume|coat|sheen|light\w*|gi|ao|occlusion|shadows?"
)
# Passes that renderers store as RGB, although they hold no light.
_RGB_DATA = re.compile(r"st|tangents?|bump|rough(ness)?|metal(lic|ness)|filter|wirecolou?r|cputime")
_OF_A_LIGHT = {"area"}  # In FITS it is that of a pixel.
_VIEWS = {"left", "right", "main", "default"}


def intensities_among(names: Mapping[Key, Sequence[str]]) -> list[Key]:
    """The arrays to denoise. Each has names from the outside in, such as a part and a layer."""
    known, unknown = list[Key](), list[Key]()
    for key, path in names.items():
        levels = [words for name in path if (words := _words_in(name))]
        if not any(_DATA.fullmatch(word) for words in levels for word in words):
            is_known = not levels or any(map(_PICTURE.fullmatch, levels[-1]))
            (known if is_known else unknown).append(key)
    return known or unknown


def is_light(path: Sequence[str]) -> bool:
    """Whether an RGB layer is to be denoised. The innermost name that tells anything decides."""
    for name in reversed(path):
        words = _words_in(name) - _OF_A_LIGHT
        if any(_DATA.fullmatch(word) or _RGB_DATA.fullmatch(word) for word in words):
            return False
        if any(map(_PICTURE.fullmatch, words)):
            return True
    return True


def _words_in(name: str) -> set[str]:
    words = {word.lower() for word in _WORD.findall(name)} - _VIEWS
    # With a number, a letter counts chips or bands, as in N12, and stands for no vector.
    return {f"{word}#" if len(word) == 1 and name[-1:].isdigit() else word for word in words}
