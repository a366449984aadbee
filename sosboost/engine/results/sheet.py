"""Labelled pictures in a grid: the dark sheet of a preview, and a figure for print."""

import textwrap
from collections.abc import Sequence
from itertools import count
from string import ascii_lowercase
from typing import NamedTuple

from PIL import Image, ImageDraw, ImageFont

from sosboost.engine.text import in_ascii

Panel = tuple[str, Image.Image]

GAP, LINE = 12, 24
LEAST_WIDTH = 240
"""Of a column, so that its label fits."""
_GROUND, _INK, _MARK = "#26282b", "#f0f0f0", "#ffd400"
_FONT_SIZE, _LETTER_WIDTH = 15, 8

FIGURE_DPI = 300
_FIGURE_SIDE, _FIGURE_GAP = 384, 16
_FIGURE_FONT_SIZE, _FIGURE_LINE = 32, 40  # About 8 points, in print.
_MOST_TITLE_LINES = 4
_NO_PICTURE = "#e6e6e6"


class Subfigure(NamedTuple):
    picture: Image.Image | None
    """RGBA. Those of a figure have one size."""
    title: str
    detail: str


def draw_sheet(rows: Sequence[Sequence[Panel]], caption: Sequence[str]) -> Image.Image:
    pictures = [picture for row in rows for _, picture in row]
    width = max(LEAST_WIDTH, *(picture.width for picture in pictures)) + GAP
    height = LINE + max(picture.height for picture in pictures) + GAP
    total_width = GAP + width * max(map(len, rows))
    lines = [
        line
        for sentence in caption
        for line in textwrap.wrap(in_ascii(sentence), (total_width - 2 * GAP) // _LETTER_WIDTH)
    ]
    top = 2 * GAP + LINE * len(lines)
    sheet = Image.new("RGB", (total_width, top + height * len(rows)), _GROUND)
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(_FONT_SIZE)
    for number, line in enumerate(lines):
        pen.text((GAP, GAP + LINE * number), line, _INK, font)
    for down, row in enumerate(rows):
        for across, (label, picture) in enumerate(row):
            x, y = GAP + width * across, top + height * down
            pen.text((x, y + 2), label, _INK, font)
            sheet.paste(picture, (x, y + LINE), picture if picture.mode == "RGBA" else None)
    return sheet


def draw_figure(rows: Sequence[Sequence[Subfigure]]) -> Image.Image:
    """On white, with lettered captions below the pictures, which are enlarged without smoothing."""
    pictures = [each.picture for row in rows for each in row if each.picture]
    width, height = pictures[0].size if pictures else (1, 1)
    zoom = max(_FIGURE_SIDE // max(width, height), 1)
    size = width * zoom, height * zoom
    column, font = max(size[0], _FIGURE_SIDE), ImageFont.load_default(_FIGURE_FONT_SIZE)
    numbers = count()
    room = column - _FIGURE_GAP
    captions = [[_caption(each, next(numbers), font, room) for each in row] for row in rows]
    heights = [size[1] + _FIGURE_LINE * max(map(len, row)) + 2 * _FIGURE_GAP for row in captions]
    total_width = (column + _FIGURE_GAP) * max(map(len, rows)) - _FIGURE_GAP
    figure = Image.new("RGB", (total_width, sum(heights) - _FIGURE_GAP), "white")
    pen, top = ImageDraw.Draw(figure), 0
    for row, row_captions, row_height in zip(rows, captions, heights, strict=True):
        for across, (subfigure, caption) in enumerate(zip(row, row_captions, strict=True)):
            middle = (column + _FIGURE_GAP) * across + column // 2
            picture = subfigure.picture or Image.new("RGBA", size, _NO_PICTURE)
            picture = picture.resize(size, Image.Resampling.NEAREST)
            figure.paste(picture, (middle - size[0] // 2, top), picture)
            for number, line in enumerate(caption, 1):
                pen.text((middle, top + size[1] + _FIGURE_LINE * number), line, "black", font, "ms")
        top += row_height
    return figure


def _caption(
    subfigure: Subfigure, number: int, font: ImageFont.ImageFont | ImageFont.FreeTypeFont, room: int
) -> list[str]:
    """Its lines, none of which is wider than `room`."""
    title = f"({_letters(number)}) {in_ascii(subfigure.title)}"
    for letters in range(min(len(title), room // 8), 4, -1):
        lines = textwrap.wrap(title, letters, max_lines=_MOST_TITLE_LINES, placeholder="...")
        if max(map(font.getlength, lines)) <= room:
            return [*lines, subfigure.detail]
    return [title, subfigure.detail]


def _letters(number: int) -> str:
    """From 0 on: a to z, aa, ab and so on."""
    earlier, last = divmod(number, len(ascii_lowercase))
    return (_letters(earlier - 1) if earlier else "") + ascii_lowercase[last]


def locator(whole: Image.Image, shares: Sequence[float], within: tuple[int, int]) -> Image.Image:
    """`whole` at a size that fits, with a box: left, top, right and bottom, each from 0 to 1."""
    scale = min(within[0] / whole.width, within[1] / whole.height)
    small = whole.resize([max(round(side * scale), 1) for side in whole.size])
    box = [share * (side - 1) for share, side in zip(shares, small.size * 2, strict=True)]
    ImageDraw.Draw(small).rectangle(box, outline=_MARK, width=2)
    return small
