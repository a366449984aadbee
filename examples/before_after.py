"""Draw the README's picture from scikit-image's CC0 photo `coffee`, by Rachel Michetti.

python examples/before_after.py docs/before-after.webp
"""

import sys

import numpy as np
from PIL import Image
from skimage import data

import sosboost

noisy = np.random.default_rng(0).normal(data.coffee(), 25)
result = sosboost.boost(noisy, channel_axis=-1)
pair = np.hstack([image[20:340, 90:490] for image in (noisy, result)])
Image.fromarray(np.clip(np.rint(pair), 0, 255).astype(np.uint8)).save(sys.argv[1], quality=95)
