"""Hot pixels and banding, which are always reported, and removed only on request."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Defects:
    """What the first frame shows. Stripes are the deviation of their offsets, in its units."""

    hot_pixels: int = 0
    row_stripes: float = 0.0
    column_stripes: float = 0.0
    wave: float = 0.0
    """The amplitude of interference."""
    no_data: float | None = None
    """The value of the dead pixels, if it seems to mean that there is no reading."""

    def as_record(self) -> dict[str, Any]:
        found = {name: value for name, value in vars(self).items() if value}
        return found if self.no_data is None else found | {"no_data": self.no_data}

    def advice(self, hot_pixels: bool = True, stripes: bool = True) -> list[str]:
        """A line for each kind that was found and is asked about, with the option to remove it."""
        lines = []
        if hot_pixels and self.no_data is not None:
            marker = f"{self.no_data:g}"
            lines.append(
                f"pixels of {marker} look like missing data; --no-data {marker} leaves them out"
            )
        elif hot_pixels and self.hot_pixels:
            count = f"about {self.hot_pixels} pixels"
            lines.append(f"{count} look hot or dead; --remove-hot-pixels replaces them")
        sizes = {"rows": self.row_stripes, "columns": self.column_stripes}
        if stripes and (
            banded := [f"{name} by {size:.3g}" for name, size in sizes.items() if size]
        ):
            lines.append(f"banding shifts its {' and '.join(banded)}; --remove-stripes undoes that")
        if stripes and self.wave:
            lines.append(
                f"a wave of height {self.wave:.3g} lies over it; --remove-stripes undoes that"
            )
        return lines


NO_DEFECTS = Defects()
