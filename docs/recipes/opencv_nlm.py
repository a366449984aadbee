"""OpenCV's non-local means, for: -d py:docs/recipes/opencv_nlm.py:denoise -p clips=true"""

import cv2
import numpy as np


def denoise(image, sigma):
    """Pixels and sigma run from 0 to 1; OpenCV takes 8 bits."""
    pixels = np.rint(image * 255).astype(np.uint8)
    return cv2.fastNlMeansDenoising(pixels, h=0.9 * sigma * 255) / 255
