"""Errors for sound files that are not denoised. None calls a file damaged."""

from sosboost.errors import ImageError


def unsupported(feature: str, way_out: str = "convert it to TIFF") -> ImageError:
    return ImageError(f"{feature} is not supported: {way_out}")


def unknown_version(format: str, version: object) -> ImageError:
    """A later version may give the same fields another meaning, so it is never guessed at."""
    return unsupported(f"version {version} of {format}", "save it in an earlier one")


def no_picture(content: str) -> ImageError:
    return ImageError(f"it holds no image to denoise, only {content}")
