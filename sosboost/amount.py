"""A noise level, given in a file's own units or as a share of its data range."""

import math
from dataclasses import dataclass

from sosboost.errors import UsageError


@dataclass(frozen=True)
class Amount:
    value: float
    percent: bool = False

    @classmethod
    def parse(cls, text: str) -> "Amount":
        """Read `25` or `10%`."""
        number = text.strip()
        try:
            value = float(number.removesuffix("%"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value) or value < 0:
            raise UsageError(
                f"{text!r}: give a number that is not negative, or a share such as 10%"
            )
        return cls(value, number.endswith("%"))

    def of(self, data_range: float) -> float:
        """The level in the units of an image that spans `data_range`."""
        return self.value * data_range / 100 if self.percent else self.value

    def __str__(self) -> str:
        return f"{self.value:.15g}{'%' if self.percent else ''}"
