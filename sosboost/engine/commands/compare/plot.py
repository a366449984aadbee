"""`compare --plot`: the mean PSNR after each step, with a panel for each noise level."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any, BinaryIO

from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from sosboost.engine.commands.compare.grid import PLAIN
from sosboost.engine.commands.compare.means import Levels, Row
from sosboost.engine.results.ownership import PICTURE_MARK
from sosboost.engine.text import in_ascii, listed

# Okabe and Ito's colours, which readers who are colour-blind can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
_SIGMA = "\N{GREEK SMALL LETTER SIGMA}"
_MARKERS = "os^Dv<>PX"
_DASHES = ("-", "--", "-.")
_MOST_ACROSS = 3
_MOST_MARKERS = 10
_PANEL_INCHES = (3.3, 2.6)
_LEGEND_LINE_INCHES = 0.19
_LEGEND_LETTERS_AN_INCH = 13
_STYLE: Any = {
    "font.size": 9,
    "text.parse_math": False,  # A name may hold dollar signs.
    "text.usetex": False,
    "pdf.fonttype": 42,  # Journals refuse the default, Type 3.
    "svg.hashsalt": PICTURE_MARK,
}
# Without a date, the same figures give the same file.
_METADATA: dict[str, dict[str, str | None]] = {
    "png": {"Software": PICTURE_MARK},
    "svg": {"Creator": PICTURE_MARK, "Date": None},
    "pdf": {"Creator": PICTURE_MARK, "CreationDate": None},
}


def write_plot(levels: Levels, target: BinaryIO, format: str) -> None:
    styles = _styles(next(iter(levels.values())))
    down = math.ceil(len(levels) / _MOST_ACROSS)
    across = math.ceil(len(levels) / down)
    width = across * _PANEL_INCHES[0]
    labels, columns, lines = _legend_for(levels, width)
    height = down * _PANEL_INCHES[1] + lines * _LEGEND_LINE_INCHES
    with rc_context(_STYLE):
        figure = Figure((width, height), layout="constrained")
        for place, (level, rows) in enumerate(levels.items(), 1):
            axes = figure.add_subplot(down, across, place)
            _draw_panel(axes, rows, styles)
            if level:
                axes.set_title(f"{_SIGMA} = {level}")
        keys = [Line2D([], [], **style) for style in styles]
        figure.legend(keys, labels, loc="outside lower center", ncols=columns, frameon=False)
        figure.savefig(target, format=format, dpi=300, metadata=_METADATA[format])


def _styles(rows: Sequence[Row]) -> list[dict[str, Any]]:
    """The colour tells the denoiser, and the marker and the dashes tell the scheme."""
    methods = [row.combination for row in rows]
    denoisers = list(dict.fromkeys(method.denoiser for method in methods))
    schemes = list(dict.fromkeys(method.scheme for method in methods if method.scheme != PLAIN))
    styles = []
    for method in methods:
        colour = _COLOURS[denoisers.index(method.denoiser) % len(_COLOURS)]
        style: dict[str, Any] = {"color": colour, "linewidth": 1.2, "linestyle": ":"}
        if method.scheme != PLAIN:
            number = schemes.index(method.scheme)
            style["linestyle"] = _DASHES[number % len(_DASHES)]
            style |= {"marker": _MARKERS[number % len(_MARKERS)], "markersize": 3.5}
        styles.append(style)
    return styles


def _legend_for(levels: Levels, width: float) -> tuple[list[str], int, int]:
    """The labels, and the columns and lines that they take in `width` inches."""
    room, key_letters = int(width * _LEGEND_LETTERS_AN_INCH), 8
    names = [_label(rows) for rows in zip(*levels.values(), strict=True)]
    labels = [textwrap.fill(name, room - key_letters) for name in names]
    denoisers = len({row.combination.denoiser for rows in levels.values() for row in rows})
    fitting = max(room // (max(map(len, names)) + key_letters), 1)
    columns = min(fitting, denoisers if denoisers > 1 else len(names))
    lines = sum(label.count("\n") + 1 for label in labels)
    return labels, columns, math.ceil(lines / columns)


def _label(rows: Sequence[Row]) -> str:
    """Of one method, which has a row at each noise level. It says why a curve is missing."""
    is_uniform = len({row.method for row in rows}) == 1
    name = in_ascii(rows[0].method if is_uniform else rows[0].combination.method)
    missing = [row for row in rows if not _is_drawn(row.psnr_by_step())]
    if not missing:
        return name
    cause = "no mean" if any(row.gap for row in missing) else "infinite"
    if len(missing) < len(rows):
        cause += f" at {_SIGMA} = {listed([str(row.combination.add_noise) for row in missing])}"
    return f"{name}: {cause}"


def _is_drawn(curve: Sequence[float]) -> bool:
    return bool(curve) and all(map(math.isfinite, curve))


def _draw_panel(axes: Any, rows: Sequence[Row], styles: Sequence[dict[str, Any]]) -> None:
    curves = [row.psnr_by_step() for row in rows]
    last = max(2, *map(len, curves))
    for row, curve, style in zip(rows, curves, styles, strict=True):
        if not _is_drawn(curve):
            continue
        if row.combination.scheme == PLAIN:  # It is the level that boosting has to beat.
            axes.plot([1, last], curve[:1] * 2, **style)
        else:
            every = math.ceil(len(curve) / _MOST_MARKERS)
            axes.plot(range(1, len(curve) + 1), curve, markevery=every, **style)
    margin = 0.04 * (last - 1)
    axes.set(xlabel="Step", ylabel="PSNR (dB)", xlim=(1 - margin, last + margin))
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.grid(color="#e6e6e6", linewidth=0.5)
    axes.spines[["top", "right"]].set_visible(False)
