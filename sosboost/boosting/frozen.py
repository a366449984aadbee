"""The paper's convergence experiment: SOS around K-SVD's frozen filter matrix."""

from collections import deque
from collections.abc import Iterator
from itertools import islice

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, cg

from sosboost.boosting import loop
from sosboost.boosting.convergence import Convergence
from sosboost.boosting.recipe import Recipe
from sosboost.boosting.schemes import sos
from sosboost.denoisers.contract import ImageContext
from sosboost.denoisers.ksvd import KSVD
from sosboost.denoisers.ksvd.filter_matrix import FilterMatrix

SETTLING_STEPS = 8


def ksvd_filter_matrix(
    noisy: NDArray,
    sigma: float,
    rho: float = 0.0,
    seed: int = 0,
    *,
    steps: int = SETTLING_STEPS,
    sigma_scale: float = 1.0,
) -> FilterMatrix:
    """K-SVD as a linear filter W, with frozen supports and periodic borders.

    Parameters
    ----------
    noisy : ndarray
        A gray image y of shape (H, W), on a scale of 0 to 255.
    sigma : float
        The standard deviation of its noise.
    rho : float, default 0
        W is frozen on y + rho x, once SOS has settled on x. With 0 it is that of the plain pass.
    seed : int, default 0
        Seeds the dictionary's training.
    steps : int, default 8
    sigma_scale : float, default 1
        Those of the SOS that finds x, as for `boost`. With a `rho` of 0 they have no effect.

    Returns
    -------
    FilterMatrix
        A SciPy ``LinearOperator`` on flattened images. ``extreme_eigenvalues()`` gives its smallest
        and its largest eigenvalue.
    """
    planes = np.ascontiguousarray(noisy[None], np.float32)
    ksvd = KSVD(ImageContext(sigma, preset="paper", seed=seed), {})
    tau = Convergence(rho, ksvd.lambda_min).tau_star
    if not rho:
        steps, sigma_scale = 1, 1.0
    recipe = Recipe("sos", rho, tau, sigma_scale, steps)
    [(_, x)] = deque(loop.boost(ksvd, None, planes, sigma, recipe), maxlen=1)
    strengthened = planes[0] + np.float32(rho) * x[0]
    bound = ksvd.settings.bound(sigma * sigma_scale)
    return FilterMatrix(ksvd.dictionaries[0], strengthened, bound, ksvd.mu)


def fixed_point(matrix: LinearOperator, noisy: NDArray, rho: float) -> NDArray:
    """(I + rho (I - W))^-1 W y, flattened."""
    system = LinearOperator(matrix.shape, lambda x: x + rho * (x - matrix @ x), dtype=np.float64)
    return cg(system, matrix @ noisy.ravel(), rtol=1e-14, maxiter=2000)[0]


def linear_steps(
    matrix: LinearOperator, noisy: NDArray, rho: float, tau: float, steps: int
) -> Iterator[NDArray]:
    """The flattened estimates of SOS from x = 0, as in the paper's figure."""
    y = noisy.ravel().astype(np.float64)
    estimates = sos(lambda image, brightness=1.0: matrix @ image, y, np.zeros_like(y), rho, tau)
    return islice(estimates, steps)
