import numpy as np
from PIL import Image
from scipy import ndimage


def test_kept_grain_leaves_no_colour_bands_in_a_jpeg(workspace, run):
    sky = np.linspace(0, 1, 128)[:, None, None] * [5, 8, -6] + np.ones((96, 1)) * [70, 100, 160]
    noisy = np.rint(np.random.default_rng(0).normal(sky, 2.5)).astype(np.uint8)
    Image.fromarray(noisy).save("sky.png")
    run("denoise sky.png -o sky.jpg --sigma 2.5 --keep-grain 0.3")
    run("denoise sky.png -o lossless.png --sigma 2.5 --keep-grain 0.3")
    Image.open("lossless.png").save("plain.jpg", quality=95, subsampling=0)
    dithered, plain = (
        ndimage.gaussian_filter(np.asarray(Image.open(name)) - sky, (4, 4, 0)).std()
        for name in ("sky.jpg", "plain.jpg")
    )
    assert dithered < 0.8 * plain
