"""The Python interface: NumPy arrays in, NumPy arrays out."""

import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from sosboost.boosting.convergence import KSVD_LAMBDA_MIN, Convergence
from sosboost.boosting.method import (
    AUTO,
    SHARE_DISAGREEMENT,
    Boosting,
    Method,
    require_number,
    strength_warnings,
)
from sosboost.compute import threads
from sosboost.compute.casting import Rounding, cast, holds, is_no_data, keep_off
from sosboost.compute.scale import infer_range
from sosboost.errors import UsageError
from sosboost.noise.add import float_type_for
from sosboost.noise.model import NoiseModel
from sosboost.noise.profile import parse_profile
from sosboost.restore import pipeline
from sosboost.restore.holes import with_holes

Sigma = float | str | NoiseModel | None
DenoiserChoice = str | Callable[[NDArray, float], NDArray]
Neighbours = int | Literal["auto"] | None
StepCallback = Callable[[int, NDArray], object]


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
    neighbours: Neighbours = "auto",
    no_data: float | None = None,
    dtype: DTypeLike | None = None,
    channel_axis: int | None = None,
    data_range: float | None = None,
    seed: int = 0,
    jobs: int | None = None,
) -> NDArray:
    """Remove noise with one pass of a denoiser. `boost` takes longer and gives a better picture.

    Parameters
    ----------
    image : array_like
        The last two axes besides `channel_axis` are rows and columns. Any others make a stack.
        NaN and masked pixels take no part, and come back as NaN. The array is left unchanged.
    sigma : float, str or NoiseModel, optional
        The standard deviation of white noise, in the image's own units, or as a share of the data
        range such as "10%". By default, and with "auto", the noise is measured, which works better
        on real images. Zero returns the pixels as they are. A model from `estimate_noise` or
        `load_noise` is used whole, with its colour, grain and dependence on brightness.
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
    neighbours : int or "auto", default "auto"
        In a stack, "bm3d" also uses this many planes on each side, along the axis that helps most.
        "auto" uses up to 8 where they are alike, and 0 denoises each plane alone.
    no_data : float, optional
        Pixels of this value take no part and keep it. No other pixel ends up with it.
    dtype : dtype, optional
        The result's type, to which it is rounded and clipped. The units do not change.
    channel_axis : int, optional
        Three channels count as RGB, and four as RGBA if the last is opaque or a cut-out mask.
        Alpha is returned as it is. Any other channels are denoised one by one.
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
    )
    return _run(image, sigma, method, _Pixels(channel_axis, data_range, no_data, dtype), jobs, None)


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
        "learned" adds a small network's correction to x. "sos" repeats
        ``x = tau * f(y + rho * x) - (tau * rho + tau - 1) * x`` [1]_. "auto" takes "learned" for
        bm3d, epll, tv and wavelet. It takes "sos" for other denoisers, with the "paper" preset, and
        if any of the next five is given. "laplacian", "weighted-laplacian", "twicing", "bregman"
        and "diffusion" are there for comparison.
    rho : float, optional
        How much of the estimate strengthens the signal. Too much brings noise back. This and the
        next three default to the preset's values for the denoiser and the noise level.
    tau : float or "star", optional
        How far each step moves. "star" is the value that converges fastest; see `tau_star`.
    sigma_scale : float, optional
        The steps after the first run the denoiser at ``sigma_scale * sigma``.
    steps : int, optional
        Calls of the denoiser, the plain pass included. Time grows in proportion.
    tol : float, optional
        Stop once a step changes the estimate by less than ``tol * sigma``, root mean square.
    callback : callable, optional
        Called as ``callback(step, estimate)`` after every step, for each plane or RGB frame.

    Other Parameters
    ----------------
    params, preset, strength, keep_grain, remove_hot_pixels, remove_stripes, neighbours
        As for `denoise`.
    no_data, dtype, channel_axis, data_range, seed, jobs
        As for `denoise`.

    Returns
    -------
    ndarray
        As `denoise` returns it.

    Raises
    ------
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
    )
    pixels = _Pixels(channel_axis, data_range, no_data, dtype)
    return _run(image, sigma, method, pixels, jobs, callback)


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
        As for `boost`. The default is five steps; an odd number gives the better picture.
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
    frames = _frames(_checked(image, channel_axis), channel_axis)
    [colours, *others] = _channel_groups(frames)
    if others:
        raise UsageError(f"estimate {frames.shape[3]} channels one at a time; only three make RGB")
    model = pipeline.estimate(frames[..., colours], _missing(frames[..., colours], no_data))
    return replace(model, data_range=_range_of_type(frames))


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


class _Pixels(NamedTuple):
    """How the caller's array is to be read, and the result returned."""

    channel_axis: int | None
    data_range: float | None
    no_data: float | None
    dtype: DTypeLike | None


def _count_of(neighbours: Neighbours) -> int | None:
    return None if neighbours == "auto" else neighbours


def _missing(frames: NDArray, no_data: float | None) -> NDArray[np.bool_] | None:
    if no_data is None:
        return None
    if isinstance(no_data, bool) or not isinstance(no_data, Real):
        raise UsageError(f"no_data must be a number, not {no_data!r}")
    return is_no_data(frames, [float(no_data)])


def _result_type(array: NDArray, pixels: _Pixels) -> np.dtype:
    try:
        dtype = float_type_for(array.dtype) if pixels.dtype is None else np.dtype(pixels.dtype)
    except TypeError:
        raise UsageError(f"dtype {pixels.dtype!r} is no NumPy type") from None
    if dtype.kind not in "iuf":
        raise UsageError(
            f"dtype must hold real numbers, as float32, uint16 or uint8 do, not {dtype}"
        )
    if pixels.no_data is not None and not holds(dtype, pixels.no_data):
        raise UsageError(f"dtype {dtype} cannot hold the no_data value {pixels.no_data:g}")
    return dtype


def _as_asked(
    exact: NDArray, dtype: np.dtype, missing: NDArray | None, no_data: float | None
) -> tuple[NDArray, list[str]]:
    """The result in its type, with its missing pixels restored; and warnings on what that cost."""
    if missing is not None:
        exact[missing] = no_data
    try:
        stored = exact if dtype == exact.dtype else cast(exact, dtype)
    except ValueError as error:
        raise UsageError(str(error)) from None
    if missing is not None and no_data is not None:
        keep_off(stored, exact, no_data)
        stored[missing] = no_data
    rounding = Rounding()
    rounding.add(exact, stored)
    if not rounding.shifts_the_mean:
        return stored, []
    return stored, [
        f"dtype {dtype} shifts the mean by {rounding.mean_shift:+.1%}; float32 keeps it"
    ]


def _checked(image: ArrayLike, channel_axis: int | None) -> NDArray:
    array = np.asarray(image)
    if isinstance(image, np.ma.MaskedArray) and np.ma.is_masked(image):
        array = np.where(np.ma.getmaskarray(image), np.nan, array)
    if array.dtype.kind not in "biuf":
        raise UsageError(f"an image must hold real numbers, not {array.dtype}")
    if array.ndim < (2 if channel_axis is None else 3) or array.size == 0:
        raise UsageError(f"an image needs rows and columns, but its shape is {array.shape}")
    if channel_axis is not None and not -array.ndim <= channel_axis < array.ndim:
        raise UsageError(f"channel_axis {channel_axis} is not an axis of shape {array.shape}")
    if channel_axis is None and array.ndim == 3 and 3 <= array.shape[2] <= 4 < array.shape[1]:
        warnings.warn("this looks like a colour image; pass channel_axis=-1 if it is", stacklevel=4)
    return array


def _channels_last(array: NDArray, channel_axis: int | None) -> NDArray:
    return array[..., None] if channel_axis is None else np.moveaxis(array, channel_axis, -1)


def _frames(array: NDArray, channel_axis: int | None) -> NDArray:
    view = _channels_last(array, channel_axis)
    return view.reshape(-1, *view.shape[-3:])


def _range_of_type(frames: NDArray) -> float | None:
    return None if frames.dtype.kind == "f" else infer_range([frames])


def _channel_groups(frames: NDArray) -> list[slice]:
    """The channels that are denoised together. Alpha is in none of them."""
    count = frames.shape[3]
    if count in (2, 4) and _is_alpha(frames[..., -1]):
        count -= 1
    return [slice(0, 3)] if count == 3 else [slice(c, c + 1) for c in range(count)]


def _is_alpha(plane: NDArray) -> bool:
    """Whether nearly all of it is opaque or clear, which no measured channel is."""
    white = plane.max()
    whites = (
        (1, 255, 65535) if plane.dtype.kind in "fb" else (255, 65535, np.iinfo(plane.dtype).max)
    )
    opaque = np.mean(plane == white) if float(white) in whites else 0
    return bool(
        opaque == 1
        or (opaque > 0.1 and opaque + np.mean(plane == 0) > 0.9 and _is_solid(plane == white))
    )


def _is_solid(mask: NDArray) -> bool:
    """Whether `mask` marks areas, and not scattered pixels such as single photons."""
    return bool((mask[..., 1:] & mask[..., :-1]).sum() > 0.8 * mask.sum())


def _noise_source(
    sigma: Sigma, frames: NDArray, groups: list[slice], data_range: float | None
) -> float | NoiseModel | None:
    if isinstance(sigma, NoiseModel):
        channels = groups[-1].stop
        if channels != sigma.channels:
            raise UsageError(
                f"the noise model is for {sigma.channels} channel{'s' * (sigma.channels > 1)}, "
                f"but the image has {channels}"
            )
        return sigma
    if sigma is None or (isinstance(sigma, str) and sigma == "auto"):
        return None
    try:
        share = isinstance(sigma, str) and sigma.endswith("%")
        value = float(str(sigma)[:-1] if share else sigma)
    except (TypeError, ValueError):
        raise UsageError(f"sigma must be a number, a percentage or 'auto', not {sigma!r}") from None
    require_number("sigma", value)
    if value < 0:
        raise UsageError(f"sigma must not be negative, but is {sigma}")
    return value / 100 * (data_range or infer_range([frames])) if share else value


def _run(
    image: ArrayLike,
    sigma: Sigma,
    method: Method,
    pixels: _Pixels,
    jobs: int | None,
    callback: StepCallback | None,
) -> NDArray:
    channel_axis, data_range, no_data, _ = pixels
    array = _checked(image, channel_axis)
    for name, value in (("data_range", data_range), ("jobs", jobs)):
        if value is not None:
            require_number(name, value, above=0)
    pipeline.check(method)
    frames = _frames(array, channel_axis)
    missing, dtype = _missing(frames, no_data), _result_type(array, pixels)
    groups, type_range = _channel_groups(frames), _range_of_type(frames)
    frames = with_holes(frames, missing)
    noise = _noise_source(sigma, frames, groups, data_range)
    if isinstance(noise, NoiseModel):
        noise = noise.in_units_of(frames[..., groups[0]], type_range)
    out = np.empty(frames.shape, float_type_for(array.dtype))
    out[..., groups[-1].stop :] = frames[..., groups[-1].stop :]

    grid = _channels_last(array, channel_axis).shape[:-3]
    # Neighbours take each step together, but the callback gets one frame after another.
    held: defaultdict[int, list[tuple[int, NDArray]]] = defaultdict(list)
    current: int | None = None

    def on_step(step: pipeline.Iterate) -> None:
        nonlocal current
        estimate = step.image()
        held[step.frame].append(
            (step.number, estimate if estimate.shape[2] == 3 else estimate[..., 0])
        )
        current = step.frame if current is None else current
        pass_on(current)

    def pass_on(frame: int) -> None:
        for number, estimate in held.pop(frame, ()):
            if callback:
                callback(number, estimate)

    notes = dict.fromkeys(strength_warnings(method.boosting.strength))
    with threads.budget(jobs):
        for group in groups:
            for restored in pipeline.restore(
                frames[..., group],
                method,
                noise=noise,
                data_range=data_range,
                on_step=on_step if callback else None,
                grid=grid,
            ):
                pass_on(restored.frame)
                current = None
                out[restored.frame, ..., group] = restored.image
                notes.update(dict.fromkeys(restored.warnings + restored.recipe.remarks))
    out, cast_notes = _as_asked(out, dtype, missing, no_data)
    for note in [*notes, *cast_notes]:
        warnings.warn(note, stacklevel=3)
    out = out.reshape(_channels_last(array, channel_axis).shape)
    return out[..., 0] if channel_axis is None else np.moveaxis(out, -1, channel_axis)
