"""The Python interface: arrays in, arrays out."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal

from numpy.typing import ArrayLike, DTypeLike, NDArray

from sosboost.arrays import Pixels, Sigma, StepCallback, noise_of_array, restore_array
from sosboost.boosting.convergence import KSVD_LAMBDA_MIN, Convergence
from sosboost.boosting.method import AUTO, SHARE_DISAGREEMENT, Boosting, Method
from sosboost.errors import UsageError
from sosboost.noise.model import NoiseModel
from sosboost.noise.profile import parse_profile

DenoiserChoice = str | Callable[[NDArray, float], NDArray]
Neighbours = int | Literal["auto"] | None


def denoise(
    image: ArrayLike,
    sigma: Sigma = None,
    *,
    denoiser: DenoiserChoice = "bm3d",
    params: Mapping[str, Any] | None = None,
    preset: str = "default",
    strength: float | None = None,
    keep_grain: float | None = None,
    remove_hot_pixels: bool = False,
    remove_stripes: bool = False,
    wrap: bool = False,
    rician: bool = False,
    neighbours: Neighbours = "auto",
    no_data: float | None = None,
    dtype: DTypeLike | None = None,
    channel_axis: int | None = None,
    data_range: float | None = None,
    seed: int = 0,
    jobs: int | None = None,
) -> NDArray:
    """Remove noise with one pass of a denoiser. `boost` usually gives a better picture.

    Parameters
    ----------
    image : array_like
        The last two axes besides `channel_axis` are rows and columns. Any others make a stack.
        NaN and masked pixels take no part, and come back as NaN. The array is left unchanged.
        A Dask array gives a lazy Dask array with the same chunks.
    sigma : float, str or NoiseModel, optional
        The standard deviation of white noise, in the image's own units, or as a share of the data
        range such as "10%". By default, and with "auto", the noise model is estimated.
        Zero returns the pixels as they are. A model from `estimate_noise` or `load_noise` is used
        whole, with its colour, grain and dependence on brightness.
    denoiser : str or callable, default "bm3d"
        "bm3d", "nlm", "ksvd", "epll" or any other name that ``sosboost denoise -d`` takes. A
        callable ``denoiser(image, sigma)`` gets float32 in the image's units, and must not clip.
    params : mapping, optional
        Settings of a named denoiser, such as ``{"window": 21}``.
    preset : {"default", "fast", "paper"}, default "default"
        Our settings, quicker ones that lose a little quality, or the published ones.
    strength : float, optional
        A factor on sigma: 0.8 keeps more faint texture, and 1.3 smooths more.
    keep_grain : float, optional
        The share of the removed brightness noise, from 0 to 1, that is mixed back in evenly.
    remove_hot_pixels, remove_stripes : bool, default False
        First replace hot and dead pixels, or subtract the banding of rows and columns.
    rician : bool, default False
        Remove the bias of magnitude MRI. A given `sigma` is then that of the complex noise.
    wrap : bool, default False
        The left and the right edge meet, as in a 360-degree panorama.
    neighbours : int or "auto", default "auto"
        In a stack, "bm3d" also uses this many frames on each side, along the axis that helps most.
        "auto" uses up to 8 where they are alike, and 0 denoises each frame alone.
    no_data : float, optional
        Pixels of this value take no part and keep it. No other pixel ends up with it.
    dtype : dtype, optional
        The result's type, to which it is rounded and clipped. The units do not change.
    channel_axis : int, optional
        Three channels count as RGB, and four as RGBA if the last is opaque or a cut-out mask.
        Alpha is returned as it is. Any other channels are denoised together where they show the
        same things, as the bands of a spectral cube do, and else one by one.
    data_range : float, optional
        The span from black to white. It gives "10%" its meaning, and sets the scale for the
        "paper" preset and for outside denoisers. By default it follows from the type or the values.
    seed : int, default 0
        Seeds K-SVD's training and EPLL's grid of patches.
    jobs : int, optional
        The threads to use, which never change the result. By default, one for each core.

    Returns
    -------
    ndarray
        In the shape and the units of `image`. Without `dtype` it is neither rounded nor clipped:
        float32, or float64 where float32 could not hold the input.

    Raises
    ------
    UsageError
        If an argument is wrong.
    DenoiserError
        If an outside denoiser fails.

    Warns
    -----
    SosboostWarning
        For each note on the run, as one of the subclasses in `sosboost.errors`.

    References
    ----------
    .. [1] K. Dabov, A. Foi, V. Katkovnik and K. Egiazarian, "Image Denoising by Sparse 3-D
       Transform-Domain Collaborative Filtering", 2007.

    Examples
    --------
    >>> import numpy as np, sosboost
    >>> noisy = np.random.default_rng(0).normal(100, 20, (64, 64))
    >>> bool(sosboost.denoise(noisy).std() < 3)
    True
    """
    method = Method(
        denoiser,
        params or {},
        preset,
        None,
        Boosting(strength=strength),
        seed=seed,
        remove_hot_pixels=remove_hot_pixels,
        remove_stripes=remove_stripes,
        neighbours=_count_of(neighbours),
        keep_grain=keep_grain,
        wrap=wrap,
        rician=rician,
    )
    pixels = Pixels(channel_axis, data_range, no_data, dtype)
    return restore_array(image, sigma, method, pixels, jobs, None)


def boost(
    image: ArrayLike,
    sigma: Sigma = None,
    *,
    denoiser: DenoiserChoice = "bm3d",
    scheme: str = AUTO,
    rho: float | None = None,
    tau: float | Literal["star"] | None = None,
    sigma_scale: float | None = None,
    steps: int | None = None,
    tol: float | None = None,
    params: Mapping[str, Any] | None = None,
    preset: str = "default",
    strength: float | None = None,
    keep_grain: float | None = None,
    remove_hot_pixels: bool = False,
    remove_stripes: bool = False,
    wrap: bool = False,
    rician: bool = False,
    neighbours: Neighbours = "auto",
    no_data: float | None = None,
    dtype: DTypeLike | None = None,
    channel_axis: int | None = None,
    data_range: float | None = None,
    seed: int = 0,
    jobs: int | None = None,
    callback: StepCallback | None = None,
) -> NDArray:
    """Denoise, and then improve on the result. With no options this gives the best picture.

    Parameters
    ----------
    image : array_like
    sigma : float, str or NoiseModel, optional
    denoiser : str or callable, default "bm3d"
        As for `denoise`. Below, y is the noisy image, f the denoiser, and x = f(y) its plain pass.
    scheme : str, default "auto"
        "learned" adds a small network's correction to x. On colour photos it replaces the second
        stage of bm3d, so x is then not what `denoise` returns. "sos" repeats
        ``x = tau * f(y + rho * x) - (tau * rho + tau - 1) * x`` [1]_. "auto" takes "learned" for
        bm3d, epll, tv and wavelet. It takes "sos" for the other built-in denoisers, with the
        "paper" preset, and if any of the next five is given. For your own denoiser, each call
        first tries both on a few clean crops, and a warning says what won; that may be the plain
        pass. "laplacian", "weighted-laplacian", "twicing", "bregman" and "diffusion" are there
        for comparison.
    rho : float, optional
        How much of the last result is added to y. Too much brings noise back. This and the
        next three default to the preset's values for the denoiser and the noise level.
    tau : float or "star", optional
        How far each step moves. "star" is the value that converges fastest; see `tau_star`.
    sigma_scale : float, optional
        The steps after the first run the denoiser at ``sigma_scale * sigma``.
    steps : int, optional
        Calls of the denoiser, the plain pass included. Time grows in proportion.
    tol : float, optional
        Stop once a step changes the result by less than ``tol * sigma``, root mean square.
    callback : callable, optional
        Called as ``callback(step, result)`` after every step, for each gray or RGB frame.
        A wide plane is then denoised whole, and a Dask array is computed at once.

    Other Parameters
    ----------------
    params, preset, strength, keep_grain, remove_hot_pixels, remove_stripes, wrap, neighbours
        As for `denoise`.
    rician, no_data, dtype, channel_axis, data_range, seed, jobs
        As for `denoise`.

    Returns
    -------
    ndarray
        As `denoise` returns it.

    Raises
    ------
    UsageError, DenoiserError
        As for `denoise`.
    DivergenceError
        If the steps move away from the image. The message says what to change.

    References
    ----------
    .. [1] Y. Romano and M. Elad, "Boosting of Image Denoising Algorithms", 2015.

    Examples
    --------
    >>> import numpy as np, skimage.data, sosboost
    >>> clean = skimage.data.chelsea()[60:188, 130:258]
    >>> noisy = np.random.default_rng(0).normal(clean, 25)
    >>> error = sosboost.boost(noisy, channel_axis=-1) - clean
    >>> bool(error.std() < 25 / 3)
    True
    """
    boosting = Boosting(rho, tau, sigma_scale, steps, strength)
    method = Method(
        denoiser,
        params or {},
        preset,
        scheme,
        boosting,
        tol=tol,
        seed=seed,
        remove_hot_pixels=remove_hot_pixels,
        remove_stripes=remove_stripes,
        neighbours=_count_of(neighbours),
        keep_grain=keep_grain,
        wrap=wrap,
        rician=rician,
    )
    pixels = Pixels(channel_axis, data_range, no_data, dtype)
    return restore_array(image, sigma, method, pixels, jobs, callback)


def share_disagreement(
    image: ArrayLike,
    sigma: Sigma = None,
    *,
    sigma_scale: float | None = None,
    steps: int | None = None,
    tol: float | None = None,
    **options: Any,
) -> NDArray:
    """Boost K-SVD by sharing the disagreement between patches: the paper's Algorithm 1.

    Each step codes every patch again, minus what set it apart from the average of all patches.

    Parameters
    ----------
    image : array_like
    sigma : float, str or NoiseModel, optional
        As for `denoise`.
    sigma_scale, steps, tol : optional
        As for `boost`. The default preset makes five steps; an odd number gives the better picture.
    **options
        Those of `boost`, except `denoiser`, `scheme`, `rho` and `tau`.

    Returns
    -------
    ndarray
        As `denoise` returns it.

    Examples
    --------
    >>> import numpy as np, sosboost
    >>> noisy = np.random.default_rng(0).normal(100, 20, (48, 48))
    >>> bool(sosboost.share_disagreement(noisy, 20, steps=3).std() < 20 / 4)
    True
    """
    return boost(
        image,
        sigma,
        denoiser="ksvd",
        scheme=SHARE_DISAGREEMENT,
        rho=None,
        tau=None,
        sigma_scale=sigma_scale,
        steps=steps,
        tol=tol,
        **options,
    )


def estimate_noise(
    image: ArrayLike, *, channel_axis: int | None = None, no_data: float | None = None
) -> NoiseModel:
    """Measure the noise of a gray or RGB image or stack, as `denoise` and `boost` do.

    Parameters
    ----------
    image : array_like
    channel_axis : int, optional
    no_data : float, optional
        As for `denoise`.

    Returns
    -------
    NoiseModel
        Its ``sigma``, which ``float()`` also gives, is the overall level in the image's units, and
        0 for a clean image. ``describe()`` says in words how the noise varies with brightness,
        colour and place, and ``as_record()`` gives that as a dictionary. Pass the model to
        `denoise` or `boost` as `sigma`, or keep it with ``save(path)``.

    Examples
    --------
    >>> import numpy as np, sosboost
    >>> noisy = np.random.default_rng(0).normal(100, 5, (128, 128))
    >>> round(sosboost.estimate_noise(noisy).sigma)
    5
    """
    return noise_of_array(image, channel_axis, no_data)


def load_noise(path: str | os.PathLike[str], channel: int | None = None) -> NoiseModel:
    """Read a noise profile that ``sosboost estimate -o`` or `NoiseModel.save` wrote.

    Parameters
    ----------
    path : str or path-like
    channel : int, optional
        Which model to take, from 0, if the profile was made from a file with several channels.

    Returns
    -------
    NoiseModel
        To pass to `denoise` or `boost` as `sigma`.

    Raises
    ------
    UsageError
        If the file cannot be read, is damaged, or is of a newer version.
    """
    try:
        models = parse_profile(Path(path).read_bytes(), str(path))
    except OSError as error:
        raise UsageError(f"{path}: {(error.strerror or str(error)).lower()}") from None
    if channel not in range(len(models)) and (channel is not None or len(models) > 1):
        raise UsageError(f"{path}: give a channel from 0 to {len(models) - 1}")
    return models[channel or 0]


def tau_star(
    rho: float, lambda_min: float = KSVD_LAMBDA_MIN, lambda_max: float = 1.0
) -> Convergence:
    """Say how SOS converges around a linear filter, and which tau is fastest.

    Parameters
    ----------
    rho : float
        As for `boost`.
    lambda_min, lambda_max : float, optional
        The filter's smallest and largest eigenvalue. By default, the paper's bounds for K-SVD.

    Returns
    -------
    Convergence
        ``tau_star``, which ``float()`` also gives, is the fastest tau. ``gamma(tau)`` is the share
        of the error that a step leaves at worst, and ``gamma_star`` is that at ``tau_star``. SOS
        converges for ``0 < tau < tau_max`` and ``rho > rho_min``.

    Examples
    --------
    >>> import sosboost
    >>> round(sosboost.tau_star(rho=1).tau_star, 2)
    0.67
    """
    return Convergence(rho, lambda_min, lambda_max)


def _count_of(neighbours: Neighbours) -> int | None:
    return None if neighbours == "auto" else neighbours
