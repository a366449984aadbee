"""Other programs' denoisers, each on one thread, as (image, sigma) -> image on a 0-255 scale."""

from collections.abc import Callable
from itertools import pairwise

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


def dncnn_17() -> Denoise:
    """Its layers in onnxruntime. The weights are random: they take as long, and denoise nothing."""
    import onnxruntime
    from onnx import TensorProto, helper, numpy_helper

    random, nodes, weights = np.random.default_rng(0), [], []
    for index, (inputs, outputs) in enumerate(pairwise([1, *[64] * 16, 1])):
        kernel = random.normal(0, (2 / 9 / inputs) ** 0.5, (outputs, inputs, 3, 3))
        weights.append(numpy_helper.from_array(kernel.astype(np.float32), f"w{index}"))
        names = [f"x{index}", f"w{index}"], [f"y{index}"]
        nodes.append(helper.make_node("Conv", *names, pads=[1] * 4))
        nodes.append(helper.make_node("Relu", [f"y{index}"], [f"x{index + 1}"]))
    ends = [
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, [1, 1, "height", "width"])]
        for name in ("x0", "y16")
    ]
    graph = helper.make_graph(nodes[:-1], "dncnn", *ends, weights)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(model.SerializeToString(), options)
    return lambda image, sigma: image - session.run(None, {"x0": image[None, None]})[0][0, 0]


def vapoursynth_bm3d(**search: int) -> Denoise:
    """Both stages, at 1.35 sigma: its transforms are not normalised, and it scores best there."""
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
        settings = {"sigma": 1.35 * sigma, **search}
        final = core.bm3dcpu.BM3D(clip, ref=core.bm3dcpu.BM3D(clip, **settings), **settings)
        return 255 * np.array(final.get_frame(0)[0])

    return denoise


UNTRAINED = "DnCNN-17"
PEERS: dict[str, Callable[[], Denoise]] = {
    "bm3d package": bm3d_package,
    "vapoursynth-bm3dcpu, step 3, range 19": lambda: vapoursynth_bm3d(block_step=3, bm_range=19),
    "vapoursynth-bm3dcpu, step 4, range 12": lambda: vapoursynth_bm3d(block_step=4, bm_range=12),
    "vapoursynth-bm3dcpu, its defaults": vapoursynth_bm3d,
    "scikit-image NLM": scikit_image_nlm,
    "OpenCV NLM": opencv_nlm,
    UNTRAINED: dncnn_17,
}
