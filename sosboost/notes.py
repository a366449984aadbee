"""What a run has to tell its user. Code goes by a note's kind, and only people by its words."""

import warnings
from collections.abc import Iterable
from enum import Enum
from typing import NamedTuple

from sosboost.errors import (
    DefectWarning,
    NoiseWarning,
    SceneWarning,
    SettingWarning,
    SigmaWarning,
    SosboostWarning,
)


class Wording(NamedTuple):
    """A finding, and the advice on it for the command line and, if that differs, for Python.

    `{flag}` stands for the dashes that make a Python argument a flag.
    """

    category: type[SosboostWarning]
    finding: str
    advice: str = ""
    python_advice: str | None = None
    is_about_method: bool = False
    """Whether it holds for a whole batch, which then shows it once and with no file's name."""


class Kind(Enum):
    NO_NOISE = Wording(
        NoiseWarning,
        "images in which no noise is found (sigma 0) stay unchanged",
        "{flag}sigma overrides that",
        is_about_method=True,
    )
    ESTIMATE_LOWERED = Wording(
        NoiseWarning,
        "the noise estimate took structure for noise, so a lower level was used",
        "check the result, or give {flag}sigma",
    )
    MAY_BE_TEXTURE = Wording(
        SceneWarning,
        "fine texture may have been taken for noise, and smoothed",
        "check the result, or give --noise with a profile, or --noise-from with a plain part",
        "check the result, or give estimate_noise of a plain part as sigma",
    )
    MEASURED_AGAIN = Wording(
        NoiseWarning,
        "the first estimate left most of the noise in, so the noisy parts were measured alone",
        "check the result, or choose them with --noise-from",
        "check the result, or give estimate_noise of such a part as sigma",
    )
    STILL_NOISY = Wording(
        NoiseWarning,
        "part of the picture may still be noisy",
        "--noise-from X,Y,W,H measures the noise there",
        "give estimate_noise of that part as sigma",
    )
    SCENE_REMOVED = Wording(
        SceneWarning,
        "what was removed repeats from frame to frame, so it held part of the scene",
        "check the result before measuring on it, and try a lower {flag}sigma or {flag}strength",
    )
    PROFILE_TOO_LOW = Wording(
        SigmaWarning,
        "the picture is far rougher than the noise profile says",
        "if that is noise and not texture, leave the profile out, or use --noise-from",
        "if that is noise and not texture, leave the profile out",
    )
    SIGMA_TOO_LOW = Wording(
        SigmaWarning,
        "sigma {0:.4g} is far from the estimated {1:.3g}, so most noise stays",
        "sigma is in the image's own units, and without {flag}sigma the noise is measured",
    )
    SIGMA_TOO_HIGH = Wording(
        SigmaWarning,
        "sigma {0:.4g} is far from the estimated {1:.3g}",
        "sigma is in the image's own units, or give a percentage of its range, or auto",
    )
    HUGE_VALUES = Wording(
        DefectWarning,
        "values beyond 1e30 count as missing, and stay as they are",
        "if they are measurements, scale them down",
    )
    NO_DATA = Wording(
        DefectWarning,
        "pixels of {0:g} look like missing data",
        "--no-data {0:g} leaves them out",
        "no_data={0:g} leaves them out",
    )
    HOT_PIXELS = Wording(
        DefectWarning,
        "about {0} pixels look hot or dead",
        "--remove-hot-pixels replaces them",
        "remove_hot_pixels=True replaces them",
    )
    SPECKS = Wording(
        DefectWarning,
        "this picture of two levels has specks",
        "--remove-hot-pixels removes pieces of up to 6 pixels",
        "remove_hot_pixels=True removes pieces of up to 6 pixels",
    )
    DITHER = Wording(
        DefectWarning,
        "the picture is dithered, and dither is not taken for noise",
        "--sigma {0:g} smooths it",
        "sigma={0:g} smooths it",
    )
    BANDING = Wording(
        DefectWarning,
        "banding shifts its {0}",
        "--remove-stripes undoes that",
        "remove_stripes=True undoes that",
    )
    WAVE = Wording(
        DefectWarning,
        "a wave of height {0:.3g} lies over it",
        "--remove-stripes undoes that",
        "remove_stripes=True undoes that",
    )
    HUGE_STRENGTH = Wording(
        SceneWarning,
        "{flag}strength {0:g} smooths away most detail",
        "it is a factor, not a percentage, and usual values run from 0.5 to 2",
    )
    MEAN_SHIFTED = Wording(
        SceneWarning, "dtype {0} shifts the mean by {1:+.1%}", "float32 keeps it"
    )
    LOOKS_LIKE_COLOUR = Wording(
        SettingWarning, "this looks like a colour image", "pass channel_axis=-1 if it is"
    )
    UNSTABLE = Wording(SettingWarning, "{0} outside the stable range", "{1}")
    NOT_IN_SCHEME = Wording(
        SettingWarning, "the {0} scheme has no {1}", "it is ignored", is_about_method=True
    )
    ROWS_IGNORED = Wording(
        SettingWarning,
        "by_sigma rows are for SOS",
        "the {0} scheme ignores them",
        is_about_method=True,
    )
    RUNS_ONCE = Wording(
        SettingWarning,
        "the learned scheme runs once, so steps, tol and sigma-scale are ignored",
        is_about_method=True,
    )
    NOT_BOOSTED = Wording(
        SettingWarning,
        "boosting does not help this denoiser enough at this noise level, so it ran once",
        "{flag}steps boosts anyway",
        is_about_method=True,
    )
    NOT_TUNED = Wording(
        SettingWarning,
        "this denoiser is not tuned, so boosting may lose quality",
        "see `sosboost tune`",
        is_about_method=True,
    )
    BOOSTED_BY_TRIAL = Wording(
        SettingWarning,
        "a trial at sigma {0} in 255 chose {1}, which gained {2:.2f} dB on its crops",
        "{flag}scheme overrides that",
        is_about_method=True,
    )
    PLAIN_BY_TRIAL = Wording(
        SettingWarning,
        "a trial at sigma {0} in 255 chose the plain pass, "
        "as the best scheme, {1}, gave {2:+.2f} dB",
        "{flag}scheme overrides that",
        is_about_method=True,
    )
    TRIAL_FAILED = Wording(
        SettingWarning,
        "no scheme could be tried on clean crops ({0}), so the denoiser ran once",
        "{flag}scheme boosts anyway",
        is_about_method=True,
    )


class Note(NamedTuple):
    """`values` fill the gaps in the words of its `kind`."""

    kind: Kind
    values: tuple[float | str, ...] = ()

    @property
    def wording(self) -> Wording:
        return self.kind.value

    def __str__(self) -> str:
        """As the command line and the log spell it."""
        return self._words(self.wording.advice, flag="--")

    def in_python(self) -> str:
        """For a caller who has arguments, and no flags."""
        return self._words(self.wording.python_advice or self.wording.advice, flag="")

    def _words(self, advice: str, flag: str) -> str:
        sentence = "; ".join(filter(None, [self.wording.finding, advice]))
        return sentence.format(*self.values, flag=flag)


def warn_of(notes: Iterable[Note], stacklevel: int = 1) -> None:
    """Give each note once, as a Python warning of its kind's class."""
    for note in dict.fromkeys(notes):
        warnings.warn(note.in_python(), note.wording.category, stacklevel=stacklevel + 1)
