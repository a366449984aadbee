"""`compare --sheet`: the same crop of one image from each method, as a paper's figure.

A comparison keeps no outputs, so the sheet's file also holds its crops as they were cut. From
those, `--update` draws a new sheet without running a method again.
"""

import base64
import hashlib
import io
import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from PIL import Image
from PIL.PngImagePlugin import PngInfo

from sosboost.engine.commands.compare.grid import Combination
from sosboost.engine.commands.compare.means import Row
from sosboost.engine.results.crops import Crops
from sosboost.engine.results.ownership import PICTURE_MARK
from sosboost.engine.results.records import Record, to_json
from sosboost.engine.results.sheet import FIGURE_DPI, Subfigure, draw_figure

_MOST_ACROSS = 5
_KEPT = "sosboost crops "


class Pictured(NamedTuple):
    combination: Combination
    record: Record
    crops: Crops | None


def crops_key(record: Record) -> str:
    """It changes with all that the crops of a record depend on."""
    made_from = record.input_sha256, record.options_sha256, record.version, record.networks
    return _KEPT + hashlib.sha256(to_json(made_from).encode()).hexdigest()[:32]


def kept_crops(sheet: Path) -> dict[str, Crops]:
    """By `crops_key`. What is absent or damaged is simply made again."""
    kept = {}
    with suppress(Exception), Image.open(sheet, formats=["PNG"]) as file:
        for key, text in file.info.items():
            if str(key).startswith(_KEPT):
                crops = Crops(*map(base64.b64decode, text.split()))
                list(map(_decoded, crops))
                kept[str(key)] = crops
    return kept


def _decoded(png: bytes) -> Image.Image:
    return Image.open(io.BytesIO(png), formats=["PNG"]).convert("RGBA")


def write_sheet(cells: Sequence[Pictured], target: BinaryIO) -> None:
    levels = dict.fromkeys(cell.combination.add_noise for cell in cells)
    rows = []
    for level in levels:
        subfigures = _subfigures([cell for cell in cells if cell.combination.add_noise == level])
        across = math.ceil(len(subfigures) / math.ceil(len(subfigures) / _MOST_ACROSS))
        rows += [subfigures[at : at + across] for at in range(0, len(subfigures), across)]
    texts = PngInfo()
    texts.add_text("Software", PICTURE_MARK)
    for cell in cells:
        if cell.crops:
            texts.add_text(crops_key(cell.record), b" ".join(map(base64.b64encode, cell.crops)))
    draw_figure(rows).save(target, "PNG", pnginfo=texts, dpi=(FIGURE_DPI, FIGURE_DPI))


def _subfigures(cells: Sequence[Pictured]) -> list[Subfigure]:
    """Those of one noise level: the clean crop, the noisy one, and each method's."""
    subfigures = []
    first = next((cell for cell in cells if cell.crops), None)
    if first and first.crops and first.record.scores:
        level = first.combination.add_noise
        noisy, psnr = f"Noisy, sigma {level}" if level else "Noisy", first.record.scores.psnr_noisy
        subfigures.append(Subfigure(_decoded(first.crops.clean), "Clean", ""))
        subfigures.append(Subfigure(_decoded(first.crops.noisy), noisy, _in_decibels(psnr)))
    for combination, record, crops in cells:
        picture = _decoded(crops.result) if crops else None
        figure = "failed" if record.status == "failed" else _in_decibels(record.psnr)
        subfigures.append(Subfigure(picture, Row(combination, [[record]]).method, figure))
    return subfigures


def _in_decibels(psnr: float | None) -> str:
    return "" if psnr is None else f"{psnr:.2f} dB"
