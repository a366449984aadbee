"""The opponent channels, in which a colour picture's noise is described."""

import numpy as np
from numpy.typing import NDArray

_OPPONENT = np.array([[1.0, 1.0, 1.0], [1.0, 0.0, -1.0], [1.0, -2.0, 1.0]])


def opponent_basis(gray: NDArray) -> NDArray[np.float64]:
    """Orthonormal rows, the first along `gray` and the others colour differences."""
    if len(gray) == 1:
        return np.ones((1, 1))
    basis, triangle = np.linalg.qr(np.vstack([gray, _OPPONENT[1:]]).T)
    return (basis * np.sign(np.diag(triangle))).T


def keeps_channels_apart(basis: NDArray) -> bool:
    return np.array_equal(basis, np.eye(3))
