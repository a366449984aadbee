"""Errors for sound files that are not denoised. Neither calls a file damaged."""

from sosboost.errors import ImageError


def unsupported(feature: str, way_out: str = "convert it to TIFF") -> ImageError:
    return ImageError(f"{feature} is not supported: {way_out}")


def no_picture(content: str) -> ImageError:
    return ImageError(f"it holds no image to denoise, only {content}")
