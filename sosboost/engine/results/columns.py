"""The figures that the terminal's table and the report's table show of a record."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

from sosboost.engine.results.records import Record, psnr_of


class Column(NamedTuple):
    heading: str
    layout: str
    width: int

    def spelled(self, figure: float | None) -> str:
        return "-" if figure is None else format(figure, self.layout)


COLUMNS = {
    "sigma": Column("sigma", ".4g", 7),
    "steps": Column("steps", ".3g", 5),
    "psnr_noisy": Column("noisy dB", ".2f", 8),
    "psnr_plain": Column("plain dB", ".2f", 8),
    "psnr": Column("PSNR dB", ".2f", 7),
    "gain": Column("gain dB", "+.2f", 7),
    "ssim": Column("SSIM", ".4f", 6),
    "seconds": Column("seconds", ".2f", 7),
}
GATE_COLUMNS = {"baseline": Column("baseline", ".2f", 8), "change": Column("change", "+z.2f", 6)}


def gate_figures(record: Record) -> dict[str, float]:
    gate: Mapping[str, Any] = record.gate or {}
    return {name: gate[name] for name in GATE_COLUMNS if gate.get(name) is not None}


def figures_of(record: Mapping[str, Any]) -> dict[str, float]:
    """Those of `COLUMNS`, and with a sigma the `data_range` that tells its unit."""
    values = {field: record.get(field) for field in COLUMNS} | {"psnr": psnr_of(record)}
    if values["sigma"] is not None:
        values["data_range"] = record.get("data_range")
    figures = {field: float(value) for field, value in values.items() if isinstance(value, Real)}
    if {"psnr", "psnr_plain"} <= figures.keys():
        plain, boosted = figures["psnr_plain"], figures["psnr"]
        figures["gain"] = 0.0 if plain == boosted else boosted - plain
    return figures


class Totals:
    """The means over the rows so far, and the columns in which one of them says something."""

    def __init__(self) -> None:
        self._sums: defaultdict[str, float] = defaultdict(float)
        self._counts: Counter[str] = Counter()
        self._telling: set[str] = set()
        self._ranges: set[float] = set()

    def add(self, figures: Mapping[str, float]) -> None:
        if "data_range" in figures:
            self._ranges.add(figures["data_range"])
        for field, value in figures.items():
            self._sums[field] += value
            self._counts[field] += 1
        silent = {"steps"} if figures.get("steps", 0) <= 1 else set()
        if not figures.get("gain"):
            silent |= {"psnr_plain", "gain"}
        self._telling |= figures.keys() - silent

    def means(self) -> dict[str, float]:
        means = {field: self._sums[field] / count for field, count in self._counts.items()}
        if len(self._ranges) > 1:  # Sigmas of different depths have different units.
            del means["sigma"]
        means.pop("data_range", None)
        return means

    def telling(self) -> list[str]:
        return [field for field in COLUMNS | GATE_COLUMNS if field in self._telling]
