"""The name, the version and the layout of a noise profile's JSON."""

import json
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

FORMAT, VERSION = "sosboost noise profile", 2
_DIGITS = 5  # Of spectra and maps, which are measured to two at best.


def text_of(models: Iterable[dict[str, Any]]) -> str:
    profile = {"format": FORMAT, "version": VERSION, "models": list(models)}
    text = json.dumps(profile, indent=2, allow_nan=False)
    # A row of numbers reads best on one line.
    return re.sub(r"\[([-+.,\se\d]+)\]", lambda row: f"[{' '.join(row[1].split())}]", text) + "\n"


def rounded(values: NDArray) -> list:
    return np.char.mod(f"%.{_DIGITS}g", values).astype(float).tolist()
