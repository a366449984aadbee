"""Other programs' denoisers, each on one thread, as (image, sigma) -> image on a 0-255 scale."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Denoise = Callable[[NDArray, float], NDArray]


def bm3d_package() -> Denoise:
    import bm3d

    profile = bm3d.BM3DProfile()
    profile.num_threads = 1
    return lambda image, sigma: 255 * bm3d.bm3d(image / 255, sigma / 255, profile)


def scikit_image_nlm() -> Denoise:
    from skimage.restoration import denoise_nl_means

    return lambda image, sigma: denoise_nl_means(image, 5, 10, 0.6 * sigma, sigma=sigma)


def opencv_nlm() -> Denoise:
    import cv2

    cv2.setNumThreads(1)

    def denoise(image: NDArray, sigma: float) -> NDArray:
        pixels = np.clip(np.rint(image), 0, 255).astype(np.uint8)
        return cv2.fastNlMeansDenoising(pixels, None, sigma, 7, 21)

    return denoise


def vapoursynth_bm3d(step: int, reach: int) -> Denoise:
    """Both stages, at 1.35 sigma, where it scores best."""
    import vapoursynth as vs

    core = vs.core
    core.num_threads = 1
    if not hasattr(core, "bm3dcpu"):
        raise ImportError("vapoursynth-bm3dcpu is not installed")

    def denoise(image: NDArray, sigma: float) -> NDArray:
        def fill(n: int, f: vs.VideoFrame) -> vs.VideoFrame:
            frame = f.copy()
            np.asarray(frame[0])[:] = image / 255
            return frame

        height, width = image.shape
        blank = core.std.BlankClip(width=width, height=height, format=vs.GRAYS, length=1)
        clip = core.std.ModifyFrame(blank, blank, fill)
        settings = {"sigma": 1.35 * sigma, "block_step": step, "bm_range": reach}
        final = core.bm3dcpu.BM3D(clip, ref=core.bm3dcpu.BM3D(clip, **settings), **settings)
        return 255 * np.array(final.get_frame(0)[0])

    return denoise


PEERS: dict[str, Callable[[], Denoise]] = {
    "bm3d package": bm3d_package,
    "vapoursynth-bm3dcpu, step 3, range 19": lambda: vapoursynth_bm3d(3, 19),
    "vapoursynth-bm3dcpu, step 4, range 12": lambda: vapoursynth_bm3d(4, 12),
    "scikit-image NLM": scikit_image_nlm,
    "OpenCV NLM": opencv_nlm,
}
