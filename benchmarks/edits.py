"""What people do to a photo before they denoise it. Each edit takes and returns 8-bit RGB.

An edit is applied alike to a noisy photo and to its reference. These are written apart from the
training simulator, so that they do not share its habits.
"""

import io
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFilter, ImageFont, ImageOps
from skimage import data

Edit = Callable[[NDArray, bool], NDArray]
"""Its second argument says whether the picture is the noisy one."""


def plain_crop(photo: NDArray, _noisy: bool) -> NDArray:
    return photo[: len(photo) * 3 // 4, photo.shape[1] // 4 :]


def burnt_sky(photo: NDArray, _noisy: bool) -> NDArray:
    height, width, _ = photo.shape
    sky = np.linspace(255, 249, height // 3)[:, None, None] - np.array([2, 1, 0])
    return np.vstack([np.rint(sky).astype(np.uint8).repeat(width, axis=1), photo])


def framed(photo: NDArray, _noisy: bool) -> NDArray:
    height, width, _ = photo.shape
    shade = np.add.outer(np.linspace(235, 205, height + 130), np.linspace(0, 8, width + 110))
    page = np.rint(shade[..., None] - np.array([0, 3, 9])).astype(np.uint8)
    page[45 : 45 + height, 51 : 51 + width] = photo
    return page


def toned(photo: NDArray, _noisy: bool) -> NDArray:
    gray = Image.fromarray(photo).convert("L")
    return np.asarray(ImageOps.colorize(gray, (8, 2, 0), (255, 248, 230), (160, 112, 70)))


def screenshot(photo: NDArray, _noisy: bool) -> NDArray:
    height, width, _ = photo.shape
    window = Image.new("RGB", (width + 220, height + 110), (243, 243, 246))
    pen, font = ImageDraw.Draw(window), ImageFont.load_default(13)
    pen.rectangle((0, 0, window.width, 26), (52, 84, 150))
    for top in range(32, window.height, 17):
        pen.text((6 - top % 5 * 9, top), "Sphinx of black quartz, judge my vow. " * 5, 25, font)
    window.paste(Image.fromarray(photo), (37, 61))
    return np.asarray(window)


def collage(photo: NDArray, _noisy: bool) -> NDArray:
    neighbour = ImageOps.fit(Image.fromarray(data.rocket()), (photo.shape[1] * 2 // 3, len(photo)))
    return np.hstack([photo, np.asarray(neighbour)])


def straightened(photo: NDArray, _noisy: bool) -> NDArray:
    return np.asarray(Image.fromarray(photo).rotate(4, Image.Resampling.BICUBIC, expand=True))


def black_and_white(photo: NDArray, _noisy: bool) -> NDArray:
    return np.asarray(Image.fromarray(photo).convert("L").convert("RGB"))


def shadows_lifted(photo: NDArray, _noisy: bool) -> NDArray:
    share = np.arange(256) / 255
    return np.rint(255 * (share + 1.3 * share * (1 - share) ** 3)).astype(np.uint8)[photo]


def sharpened_jpeg(photo: NDArray, noisy: bool) -> NDArray:
    sharp = Image.fromarray(photo).filter(ImageFilter.UnsharpMask(1.5, 90, 0))
    if not noisy:
        return np.asarray(sharp)
    sharp.save(file := io.BytesIO(), "jpeg", quality=88)
    return np.asarray(Image.open(file))


EDITS: tuple[Edit, ...] = (
    *(plain_crop, burnt_sky, framed, toned, screenshot, collage),
    *(straightened, black_and_white, shadows_lifted, sharpened_jpeg),
)
