"""A log record as HTML: its row in the table, and its card of pictures."""

import html
import math
import re
from base64 import b64encode
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

from sosboost.engine.results.columns import COLUMNS, GATE_COLUMNS, figures_of
from sosboost.engine.results.display import REMOVED_LIMIT
from sosboost.engine.results.report.crop import Preview
from sosboost.engine.results.report.curve import psnr_curve

Record = Mapping[str, Any]

_COLUMNS = COLUMNS | GATE_COLUMNS
_MEANINGS = {
    "sigma": "The typical size of the noise, in the image's own units.",
    "steps": "How many steps were taken. The first is the denoiser alone, and the others boost it.",
    "psnr_noisy": "The PSNR before denoising.",
    "psnr_plain": "The PSNR of the denoiser alone, without boosting.",
    "psnr": "How near the result is to the clean image. 6 dB more is half the error.",
    "gain": "What boosting added to the denoiser alone. It is only a part of the whole benefit.",
    "ssim": "How alike the result and the clean image are in structure, where 1 is the same.",
    "seconds": "The time from reading the file to writing it.",
    "baseline": "The PSNR in the run that the gate compares with.",
    "change": "The PSNR minus that baseline, in dB.",
}
_PARAMETERS = ("denoiser", "scheme", "sigma", "rho", "tau", "sigma_scale", "steps", "strength")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def text(value: object) -> str:
    """Anything as plain text, with characters that would not show spelled out."""
    return html.escape(_CONTROL.sub(lambda found: ascii(found[0])[1:-1], str(value)))


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def figures(record: Record) -> dict[str, float]:
    gate = record.get("gate") or {}
    values = figures_of(record) | {field: gate.get(field, math.nan) for field in GATE_COLUMNS}
    return {field: value for field, value in values.items() if _is_number(value)}


def verdict_of(record: Record) -> str | None:
    return (record.get("gate") or {}).get("verdict")


def legend(fields: Collection[str]) -> str:
    """What the columns of these figures mean."""
    pairs = (
        (column.heading, _MEANINGS[field]) for field, column in _COLUMNS.items() if field in fields
    )
    return "".join(f"<dt>{heading}</dt><dd>{text(meaning)}</dd>" for heading, meaning in pairs)


def _gate(record: Record, tag: str) -> str:
    if not (verdict := verdict_of(record)):
        return ""
    words = "Gate passed" if verdict == "pass" else "Gate failed"
    if why := record["gate"].get("why"):
        words += f": {why}"
    return f'<{tag} class="gate" data-verdict="{text(verdict)}">{text(words)}</{tag}>'


def headings() -> str:
    labels = ["image", "status", *(column.heading for column in _COLUMNS.values())]
    return "".join(f'<th scope="col"><button>{label}</button></th>' for label in labels)


def show_only(fields: Collection[str]) -> str:
    """CSS that hides the columns of all other figures."""
    others = (number for number, field in enumerate(_COLUMNS, start=3) if field not in fields)
    return "".join(f"tr > :nth-child({number}) {{ display: none; }}\n" for number in others)


def _cells(values: Mapping[str, float]) -> str:
    return "".join(
        f'<td data-value="{values[field]}">{values[field]:{column.layout}}</td>'
        if field in values
        else "<td></td>"
        for field, column in _COLUMNS.items()
    )


def _warnings(record: Record, tag: str) -> str:
    warnings = record.get("warnings") or ()
    return "".join(f'<{tag} class="warning">Warning: {text(each)}</{tag}>' for each in warnings)


def means_row(means: Mapping[str, float]) -> str:
    return f"<tr><td>mean</td><td></td>{_cells(means)}</tr>" if means else ""


def row(number: int, record: Record, *, linked: bool) -> str:
    name, status = text(record.get("input")), text(record.get("status"))
    if linked:
        name = f'<a href="#image-{number}">{name}</a>'
    if record.get("error"):
        status += f" <small>{text(record['error'])}</small>"
    status += _gate(record, "small") + _warnings(record, "small")
    return (
        f'<tr data-card="image-{number}" data-status="{text(record.get("status"))}">'
        f"<td>{name}</td><td>{status}</td>{_cells(figures(record))}</tr>\n"
    )


def card(number: int, record: Record, preview: Preview | None) -> str:
    """Empty for a record with nothing to show."""
    panels = (_pictures(preview) if preview else "") + _curve(record)
    if not panels:
        return ""
    view = f"<p>{_view(preview)}</p>" if preview else ""
    remarks = _scene_removed(record) + _gate(record, "p") + _warnings(record, "p")
    return (
        f'<section id="image-{number}"><h2>{text(record.get("input"))}</h2>'
        f'<p>{_parameters(record)}</p>{view}{remarks}<div class="panels">{panels}</div></section>\n'
    )


def _parameters(record: Record) -> str:
    given = ((key, record[key]) for key in _PARAMETERS if record.get(key) is not None)
    return ", ".join(
        f"{key.replace('_', ' ')} <b>{f'{value:.5g}' if _is_number(value) else text(value)}</b>"
        for key, value in given
    )


def _scene_removed(record: Record) -> str:
    stacks = record.get("scene_removed") or ()
    if not any(map(_is_number, stacks)):
        return ""
    values = ", ".join(f"{value:z.2f}" if _is_number(value) else "none" for value in stacks)
    return (
        f"<p>Scene removed: <b>{values}</b>. This is how far what was removed repeats from frame "
        "to frame, up to 1, for each channel or series. A warning says if it is too high.</p>"
    )


def _view(preview: Preview) -> str:
    words = "{} &times; {} pixels".format(*preview.image_size)
    if preview.size != preview.image_size:
        words += "; shown is a {} &times; {} crop".format(*preview.size)
        words += " at x = {}, y = {}".format(*preview.corner)
    if preview.stretched_from:
        words += ". Contrast is stretched: black is {:.7g}, white is {:.7g}".format(
            *preview.stretched_from
        )
    return words + "."


def _image(role: str, data: bytes, size: tuple[int, int]) -> str:
    return (
        f'<img class="{role}" alt="{role}" width="{size[0]}" height="{size[1]}" loading="lazy" '
        f'decoding="async" src="data:image/webp;base64,{b64encode(data).decode()}">'
    )


def _panel(role: str, data: bytes, size: tuple[int, int], caption: str) -> str:
    return (
        f'<figure style="--width: {size[0]}px">{_image(role, data, size)}'
        f"<figcaption>{caption}</figcaption></figure>"
    )


def _pictures(preview: Preview) -> str:
    size, panels = preview.size, []
    if preview.thumbnail:
        panels.append(_panel("whole", *preview.thumbnail, "The whole image"))
    panels.append(
        f'<figure style="--width: {size[0]}px"><div class="compare">'
        f"{_image('after', preview.after, size)}{_image('before', preview.before, size)}"
        '<input type="range" step="any" value="50" autocomplete="off" '
        'aria-label="Divide before from after"></div>'
        '<figcaption class="sides"><span>Before</span><span>After</span></figcaption></figure>'
    )
    if preview.clean:
        panels.append(_panel("clean", preview.clean, size, "Clean"))
    removed = "Nothing was removed"
    if preview.removed_size:
        typical = float(f"{preview.removed_size:.3g}")
        removed = f"Removed, typically {typical:g}. White is {REMOVED_LIMIT} times the local noise"
    panels.append(_panel("removed", preview.removed, size, removed))
    return "".join(panels)


def _curve(record: Record) -> str:
    steps = enumerate(record.get("psnr_steps") or (), start=1)
    points = [(step, float(psnr)) for step, psnr in steps if _is_number(psnr)]
    if not points:
        return ""
    return f"<figure>{psnr_curve(points)}<figcaption>PSNR by step, dB</figcaption></figure>"
