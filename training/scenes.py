"""Clean scenes: crops of photos, and drawn stars, cells, text and shapes.

Each is a float array (side, side, 3) from 0 to 255.
"""

import string
from collections.abc import Iterable
from functools import cache
from pathlib import Path

import matplotlib
import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from training.drawings import DRAWINGS, RELIEFS
from training.draws import Random, log_uniform

LUMA = np.array([0.299, 0.587, 0.114])
_HELD_OUT_EVERY = 10
_TEXTURES_HELD_OUT_EVERY = 3  # They are few, and are measured as a set of their own.
_FONTS = Path(matplotlib.get_data_path(), "fonts", "ttf")
_FACES = ["DejaVuSans", "DejaVuSans-Bold", "DejaVuSerif", "DejaVuSansMono", "STIXGeneral"]


def split_photos(folders: Iterable[Path]) -> tuple[list[Path], list[Path]]:
    """The photos to fit on, and those held out to judge the fit."""
    paths = [p for f in folders for p in sorted(f.iterdir()) if p.suffix in (".png", ".webp")]
    textures = [path for path in paths if path.parent.name == "texture"]
    others = [path for path in paths if path not in textures]
    held_out = others[::_HELD_OUT_EVERY] + textures[::_TEXTURES_HELD_OUT_EVERY]
    return [path for path in paths if path not in held_out], held_out


@cache
def _opened(path: Path) -> Image.Image:
    return Image.open(path).convert("RGB")


def photo(paths: list[Path], side: int, random: Random, zooms: tuple[float, float]) -> NDArray:
    """A random square, as sharp as the photo is or as soft as a camera's full resolution."""
    image = _opened(paths[random.integers(len(paths))])
    width = min(side / random.choice([1, log_uniform(random, *zooms)]), *image.size)
    left, top = (random.integers(0, int(length - width) + 1) for length in image.size)
    box = (left, top, left + width, top + width)
    pixels = np.asarray(image.resize((side, side), Image.Resampling.LANCZOS, box), float)
    colours = random.permutation(3) if random.random() < 0.2 else slice(None)
    return np.rot90(pixels, random.integers(4))[..., colours]


def smooth_field(side: int, random: Random, cells: int = 4) -> NDArray:
    """(side, side) gentle hills, from 0 to 1."""
    coarse = Image.fromarray(random.random((cells, cells), np.float32))
    field = np.asarray(coarse.resize((side, side), Image.Resampling.BICUBIC), float)
    return (field - field.min()) / np.ptp(field)


def ridges(side: int, random: Random) -> NDArray:
    """(side, side, 1) wavy stripes about zero, as in cloth, print or a fingerprint."""
    bends = smooth_field(side, random, int(random.integers(2, 9)))
    across = np.tensordot(random.normal(size=2), np.indices((side, side)), 1)
    phase = across + random.uniform(0, 100) * bends
    phase *= log_uniform(random, 0.25, 2) / np.hypot(*np.gradient(phase)).mean()
    return log_uniform(random, 6, 70) * np.tanh(random.uniform(0.5, 3) * np.sin(phase))[..., None]


def _as_rgb(gray: NDArray) -> NDArray:
    return np.repeat(255 * gray[..., None] / (gray.max() or 1), 3, axis=2)


def _points(side: int, fluxes: NDArray, width: float, random: Random) -> NDArray:
    """Gaussian spots at random places."""
    places = random.uniform(0, side, (2, len(fluxes), 1))
    down, across = np.exp(-((np.arange(side) - places) ** 2) / (2 * width**2))
    return (down.T * fluxes) @ across


def stars(side: int, random: Random) -> NDArray:
    """Many faint points and few bright ones, sometimes on a nebula."""
    count = int(log_uniform(random, 4e-4, 4e-2) * side**2) + 1
    spread = log_uniform(random, 3, 1000)
    fluxes = spread ** (random.random(count) ** random.choice([1, 2, 4]))
    sky = _points(side, fluxes, log_uniform(random, 0.6, 2.5), random)
    nebula = smooth_field(side, random, int(random.integers(2, 12)))
    return _as_rgb(sky + random.choice([0, 0, 1]) * nebula)


def cells(side: int, random: Random) -> NDArray:
    """Mottled nuclei, filaments and puncta on a dark ground, through a microscope's blur."""
    canvas = Image.new("F", (2 * side, 2 * side))
    pen, radius = ImageDraw.Draw(canvas), log_uniform(random, 8, 60)
    for _ in range(int(random.uniform(0.05, 0.6) * (side / radius) ** 2) + 1):
        centre, radii = random.uniform(0, 2 * side, 2), radius * random.uniform(0.6, 1.3, 2)
        pen.ellipse([*(centre - radii), *(centre + radii)], random.uniform(0.25, 1))
    for _ in range(random.choice([0, int(log_uniform(random, 5, 150))])):
        angles = random.uniform(0, 7) + np.cumsum(random.normal(0, 0.12, 30))
        path = random.uniform(0, 2 * side, 2) + 6 * np.cumsum([np.cos(angles), np.sin(angles)], 1).T
        pen.line(list(path.ravel()), random.uniform(0.1, 1), int(random.integers(1, 5)))
    bodies = np.asarray(canvas.reduce(2), float)
    mottle = ndimage.gaussian_filter(random.normal(size=bodies.shape), random.uniform(1, 4))
    bodies = bodies * np.exp(random.choice([0, random.uniform(0, 0.4)]) * mottle / mottle.std())
    fluxes = random.uniform(0.2, 2, random.choice([0, int(log_uniform(random, 5, 400))]))
    sharp = ndimage.gaussian_filter(
        bodies + _points(side, fluxes, 1, random), random.uniform(0.4, 2)
    )
    haze = ndimage.uniform_filter(ndimage.uniform_filter(sharp, 13), 17)
    return _as_rgb(sharp + random.choice([0, random.random()]) * haze)


def text(side: int, random: Random) -> NDArray:
    """A page of print, as sharp as a screen's or as soft as a scan."""
    size = int(log_uniform(random, 9, 36))
    font = ImageFont.truetype(_FONTS / f"{random.choice(_FACES)}.ttf", size)
    page = Image.new("L", (side, side))
    letters = list(string.ascii_lowercase * 3 + string.ascii_uppercase + string.digits + " ,." * 8)
    for top in range(-size // 2, side, int(size * random.uniform(1.05, 2))):
        line = "".join(random.choice(letters, 2 * side // size + 2))
        ImageDraw.Draw(page).text((-2, top), line, 255, font)
    inked = ndimage.gaussian_filter(np.asarray(page) / 255, random.choice([0, random.random()]))
    dark, light = random.uniform(0, 80), random.uniform(170, 255)
    ink, paper = (dark, light) if random.random() < 0.85 else (light, dark)
    return (paper + (ink - paper) * inked)[..., None] * random.uniform(0.9, 1, 3)


def shapes(side: int, random: Random) -> NDArray:
    """Overlapping plain shapes, from none to many, on a gradient."""
    canvas = Image.new("RGB", (2 * side, 2 * side), tuple(random.integers(0, 256, 3)))
    pen, colourfulness = ImageDraw.Draw(canvas), random.random()
    for _ in range(int(log_uniform(random, 0.4, 300))):
        corners = random.uniform(0, 2 * side, 2) + log_uniform(random, 5, side) * random.normal(
            size=(4, 2)
        )
        colour = colourfulness * random.random(3) + (1 - colourfulness) * random.random()
        fill = tuple((255 * colour).astype(int))
        if random.random() < 0.5:
            pen.polygon(list(corners.ravel()), fill)
        else:
            pen.ellipse([*corners.min(axis=0), *corners.max(axis=0)], fill)
    light = 1 - random.choice([0, random.uniform(0, 0.6)]) * smooth_field(side, random, 3)
    return np.asarray(canvas.reduce(2), float) * light[..., None]


def things(side: int, random: Random) -> NDArray:
    """What people make: plain shapes, some with even slats or a weave, through a soft lens."""
    scene, places = shapes(side, random), np.indices((side, side)) / side - 0.5
    for _ in range(random.integers(4)):
        turn, period = random.uniform(0, 7), log_uniform(random, 4, 40)
        axes = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
        depth = 1 + np.tensordot(random.normal(0, 0.12, 2), places, 1)
        along, across = np.tensordot(axes, places, 1) / depth * 2 * np.pi * side / period
        waves = np.cos(along) + random.choice([0, 1]) * np.cos(across * random.uniform(0.5, 1))
        marks = np.tanh(log_uniform(random, 0.5, 8) * (waves - random.uniform(-0.8, 0.8)))
        covered = smooth_field(side, random, 3) > random.uniform(-0.2, 0.7)
        marked = np.exp(log_uniform(random, 0.08, 0.8) * (marks - 1))[..., None]
        colour = random.uniform(60, 255) * random.uniform(random.uniform(0.3, 1), 1, 3)
        scene = np.where(covered[..., None], colour * marked, scene)
    return ndimage.gaussian_filter(scene, log_uniform(random, 0.3, 2), axes=(0, 1))


def pattern(side: int, random: Random) -> NDArray:
    """One of the fine drawings, sharp or soft, in strong or faint ink."""
    marks = DRAWINGS[random.integers(len(DRAWINGS))](side, random)
    inked = ndimage.gaussian_filter(1.0 * marks, random.choice([0, random.uniform(0.3, 1.1)]))
    ground, ink = random.permutation([random.uniform(0, 100), random.uniform(140, 255)])
    return (ground + (ink - ground) * inked / (inked.max() or 1))[..., None] * random.uniform(
        0.85, 1, 3
    )


def surface(side: int, random: Random) -> NDArray:
    """Stone, sand or cloth that fills the picture: a relief, lit from one side, in two colours."""
    relief = 1.0 * RELIEFS[random.integers(len(RELIEFS))](side, random)
    slopes = np.tensordot(random.normal(size=2), np.gradient(relief), 1)
    light = sum(random.random() * part / (part.std() + 1e-9) for part in (relief, slopes))
    light = ndimage.gaussian_filter(light, random.choice([0, random.uniform(0.3, 0.8)]))
    light = np.tanh(light / (light.std() + 1e-9) / 2 + random.normal(0, 0.5))
    colours = random.uniform(40, 190) * np.exp(random.normal(0, 0.2 * random.random(), (2, 3)))
    share = (relief > np.quantile(relief, random.random())) * smooth_field(side, random)
    ground = colours[0] + share[..., None] * (colours[1] - colours[0])
    return ground * np.exp(log_uniform(random, 0.1, 1) * (light - light.mean()))[..., None]


def printed(pixels: NDArray, random: Random) -> NDArray:
    """A photo as a scanner sees it in print: a screen of dots whose size follows its brightness."""
    turn = random.choice([np.pi / 4, random.uniform(0, 7)])
    rows, columns = np.indices((2 * len(pixels),) * 2) * np.pi / random.uniform(3, 8)
    cosine, sine = np.cos(turn), np.sin(turn)
    screen = np.cos(cosine * columns + sine * rows) + np.cos(cosine * rows - sine * columns)
    paper = (pixels @ LUMA).repeat(2, axis=0).repeat(2, axis=1) / 255 > 0.5 + screen / 4
    scanned = ndimage.gaussian_filter(1.0 * paper, random.uniform(0.8, 2.2))[::2, ::2, None]
    return (random.uniform(10, 50) + random.uniform(150, 210) * scanned) * np.ones(3)


def varied_photo(paths: list[Path], side: int, random: Random) -> NDArray:
    """A photo that may have ridges, a dot screen, a tint, strong colours, or a burnt-out ground."""
    pixels = photo(paths, side, random, (0.25, 0.6) if random.random() < 0.3 else (0.6, 3))
    if random.random() < 0.1:
        cover = smooth_field(side, random) > random.choice([-1, 0.4])
        pixels = 30 + 0.7 * pixels + ridges(side, random) * cover[..., None]
    elif random.random() < 0.03:
        pixels = printed(pixels, random)
    if random.random() < 0.08:
        pixels = (pixels @ LUMA)[..., None] * (1 + random.choice([0, 0.1]) * random.normal(size=3))
    if random.random() < 0.15:
        pixels = pixels * random.uniform(0.25, 1.2, 3)
    if random.random() < 0.1:
        pixels = pixels * random.uniform(1, 2) - random.choice([0, random.uniform(0, 60)])
    return np.clip(pixels, 0, 255)
