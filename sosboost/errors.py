"""The errors that a user can cause, and the classes of warnings. Each message is one line."""

import errno
import sys
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType


class SosboostError(Exception):
    """Base of every expected failure; the command line prints it without a traceback."""

    exit_code = 1


class UsageError(SosboostError, ValueError):
    """A wrong option, setting or plan."""

    exit_code = 2


class ImageError(SosboostError, ValueError):
    """An image that cannot be read, processed or written."""


class DenoiserError(SosboostError, RuntimeError):
    """A denoiser crashed, hung or returned something that is not the image."""


class DivergenceError(SosboostError, ArithmeticError):
    """A boosting run moved away from the image instead of settling."""


class SosboostWarning(UserWarning):
    """Base of every warning of the Python functions."""


class NoiseWarning(SosboostWarning):
    """The noise estimate found nothing, was revised, or may have left noise in."""


class SigmaWarning(SosboostWarning):
    """A given sigma or noise profile does not fit the image."""


class SceneWarning(SosboostWarning):
    """The result may have lost part of the scene."""


class DefectWarning(SosboostWarning):
    """The image has a fault that an argument would remove, such as hot pixels or banding."""


class SettingWarning(SosboostWarning):
    """An argument is ignored, is unlikely to help, or was chosen for the caller."""


def is_full_disk(error: BaseException | None) -> bool:
    """Whether this error, or one that led to it, is a disk or a quota that has no room left."""
    while error is not None:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            return True
        error = error.__cause__ or error.__context__
    return False


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which command installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        command = _command_to_install(extra)
        raise UsageError(f"{purpose} needs the '{extra}' extra: run {command}") from error


def _command_to_install(extra: str) -> str:
    """The installer finds sosboost itself there, from a wheel or a checkout, and adds the extra."""
    python = f'"{sys.executable}"' if " " in sys.executable else sys.executable
    requirement = f'"sosboost[{extra}]"'
    if find_spec("pip"):
        return f"{python} -m pip install {requirement}"
    with suppress(OSError):  # The environments that uv makes have no pip.
        if b"\nuv = " in Path(sys.prefix, "pyvenv.cfg").read_bytes():
            return f"uv pip install --python {python} {requirement}"
    return f"{python} -m ensurepip && {python} -m pip install {requirement}"
