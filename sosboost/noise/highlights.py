"""Tell a lamp or the sun in linear light from the picture around it.

Such a highlight can be thousands of times brighter than white. A noise curve that spanned it would
have no room left for the picture, so the curve ends below it.
"""

import numpy as np
from numpy.typing import NDArray

# A highlight must pass both: in spans of the darker nine tenths of the picture, and in sigmas.
_SPANS, _SIGMAS = 8, 2000


def highlight_limit(values: NDArray, sigma: float) -> float:
    """Where highlights begin among `values`, whose noise is about `sigma` in the shadows."""
    dark, bright = np.quantile(values, [0.002, 0.9])
    return float(dark + max(_SPANS * (bright - dark), _SIGMAS * sigma))
