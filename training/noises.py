"""Simulated noise. Each kind takes a clean scene (0-255) and returns (reference, noisy)."""

import io

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from scipy import fft, ndimage

from training.draws import Random, log_uniform
from training.scenes import LUMA, smooth_field

Pair = tuple[NDArray, NDArray]


def eight_bit(image: NDArray) -> NDArray:
    return np.clip(np.rint(image), 0, 255).astype(np.uint8)


def _stored(image: NDArray, random: Random) -> NDArray:
    return image if random.random() < 0.5 else eight_bit(image)


def blur(image: NDArray, width: float) -> NDArray:
    return ndimage.gaussian_filter(image, (width, width, 0), truncate=3)


def _low_passed(image: NDArray, random: Random) -> NDArray:
    """Keep the low frequencies whole and cut the rest steeply, as interpolation does."""
    down, across = (np.arange(length) / length for length in image.shape[:2])
    radius = np.hypot.outer(down, across) / random.uniform(0.3, 0.8)
    gains = 1 / (1 + radius ** random.uniform(3, 8)) + log_uniform(random, 0.02, 0.2)
    return fft.idctn(fft.dctn(image, axes=(0, 1)) * (gains / gains[0, 0])[..., None], axes=(0, 1))


def gray(scene: NDArray) -> NDArray:
    return (scene @ LUMA)[..., None] if scene.shape[2] == 3 else scene


def _shared(noise: NDArray, random: Random, partly: float = 0.2) -> NDArray:
    """Sometimes make the channels' noise partly or wholly the same."""
    own = random.choice([1, random.random(), 0], p=[0.92 - partly, partly, 0.08])
    return own * noise + (1 - own) * noise.mean(axis=2, keepdims=True)


def microscope(scene: NDArray, random: Random) -> Pair:
    """A blurred scene in few photons, often on an empty background.

    A multiplier's gain varies from photon to photon, and may smear them along the scan line.
    """
    light = (scene / 255) ** random.choice([1, random.uniform(1, 4)])
    if random.random() < 0.4:
        light = np.maximum(light - np.quantile(light, random.uniform(0.1, 0.8)), 0)
    light = blur(light, random.uniform(0, 1.5))
    background = log_uniform(random, 1e-4, 0.4)
    photons = log_uniform(random, 4, 600) * (light / (light.max() + 1e-9) + background)
    counts = random.poisson(photons)
    spread = np.sqrt(random.choice([0, 0.3]) * counts + log_uniform(random, 0.02, 2.5) ** 2)
    gain, pedestal = random.uniform(80, 300) / photons.max(), random.choice([0, 8])
    smears = [(0, 0), (0, 0), (0, random.uniform(0.3, 1)), [random.uniform(0.3, 0.9)] * 2]
    smear = (*smears[random.integers(4)], 0)
    pair = np.dstack([photons, random.normal(counts, spread)])
    # A colour camera's pictures are interpolated.
    pair = (
        _low_passed(pair, random)
        if random.random() < 0.22
        else ndimage.gaussian_filter(pair, smear)
    )
    reference, noisy = np.split(gain * pair + pedestal, 2, axis=2)
    return np.minimum(reference, 255), eight_bit(noisy)


def photon_counts(scene: NDArray, random: Random) -> Pair:
    """A counting detector, with from a twentieth of a photon a pixel to dozens."""
    light = scene / (scene.max() + 1e-9) + log_uniform(random, 0.003, 0.2)
    photons = light * log_uniform(random, 0.05, 50) / light.mean()
    return photons, random.poisson(photons).astype(np.uint16)


def deep_sensor(scene: NDArray, random: Random) -> Pair:
    """A 16-bit scientific camera: shot noise on a sky or pedestal, and read noise."""
    electrons = scene / 255 * log_uniform(random, 100, 40000) + log_uniform(random, 5, 1000)
    noisy = random.normal(random.poisson(electrons), log_uniform(random, 1, 20)) + 100
    return electrons + 100, np.rint(noisy).astype(np.uint16)


def magnitude(scene: NDArray, random: Random) -> Pair:
    """MRI: the size of a complex picture of a body in air. Its highest frequencies may be zeros."""
    side = len(scene)
    places = np.indices((side, side)) / side - random.uniform(0.4, 0.6, (2, 1, 1))
    body = np.hypot(*places / random.uniform(0.25, 0.7, (2, 1, 1))) < 1
    signal = body * (random.uniform(20, 120) + random.uniform(0.2, 1) * gray(scene)[..., 0])
    shares = random.choice([1, 0.5, 0.5, random.uniform(0.4, 1)]) * random.uniform(0.9, 1.1, 2)
    kept = np.outer(*(np.abs(np.fft.fftfreq(side)) <= share / 2 for share in shares))
    noise = random.normal(size=(side, side)) + 1j * random.normal(size=(side, side))
    signal, noise = (np.fft.ifft2(np.fft.fft2(part) * kept) for part in (signal, noise))
    sigma, gain = log_uniform(random, 4, 70), log_uniform(random, 1, 10)
    noisy = np.abs(signal + sigma * noise / noise.real.std())
    mean = np.sqrt(np.abs(signal) ** 2 + sigma**2 * (1 + 0.57 / (1 + np.abs(signal / sigma) ** 2)))
    return gain * mean[..., None], np.rint(gain * noisy[..., None]).astype(np.uint16)


def blotches(scene: NDArray, random: Random) -> Pair:
    """White noise, and colour blotches wider than a patch."""
    scene = scene * np.ones(3)
    blobs = blur(random.normal(size=scene.shape), random.uniform(2, 7))
    blobs -= blobs.mean(axis=2, keepdims=True)
    noise = random.normal(size=scene.shape) + random.uniform(0.3, 1.5) * blobs / blobs.std()
    return scene, eight_bit(scene + log_uniform(random, 2, 12) * noise)


def correlated(scene: NDArray, random: Random) -> Pair:
    """Blurred noise and some white noise, unequal between channels, perhaps growing with light."""
    widths = random.uniform(0.3, 1.6) * random.uniform(0.7, 1.3, 2)
    if random.random() < 0.15:
        widths[random.integers(2)] = 0
    blurred = random.normal(size=scene.shape)
    steep = random.random() < 0.3
    blurred = (
        _low_passed(blurred, random) if steep else ndimage.gaussian_filter(blurred, (*widths, 0))
    )
    fine = random.choice([0, random.random()]) * random.normal(size=scene.shape)
    noise = _shared(blurred / blurred.std() + fine, random)
    noise *= random.uniform(0.7, 1.3, scene.shape[2])
    noise *= (0.1 + scene / 128) ** random.choice([0, 0.5])
    return scene, _stored(scene + log_uniform(random, 2, 25) * noise / noise.std(), random)


def white(scene: NDArray, random: Random) -> Pair:
    # White noise that is partly shared is rare, and looks just like unrelated noise on gray grain.
    noise = _shared(random.normal(size=scene.shape), random, partly=0.015)
    if random.random() < 0.15:
        noise *= random.uniform(0.5, 1.5, scene.shape[2])
    highest = random.choice([10, 80, 80, 80])  # Faint noise on texture is the hardest to read.
    return scene, _stored(scene + log_uniform(random, 2, highest) * noise / noise.std(), random)


def speckle(scene: NDArray, random: Random) -> Pair:
    """Noise in proportion to brightness, as in radar and ultrasound."""
    looks = log_uniform(random, 3, 200)
    return scene + 5, (scene + 5) * random.gamma(looks, 1 / looks, scene.shape)


def log_speckle(scene: NDArray, random: Random) -> Pair:
    """Speckle on a scale of decibels, as in OCT and ultrasound. It is skewed, and has grains."""
    looks, grain = random.choice([1, 1, 2, 4]), random.uniform(0, [1.0, 0.8])
    fields = ndimage.gaussian_filter(
        random.normal(size=(2 * looks, *scene.shape[:2], 1)), (0, *grain, 0)
    )
    noise = np.square(fields).mean(axis=0) ** log_uniform(random, 0.05, 0.5)
    noise = log_uniform(random, 10, 40) * (noise - noise.mean()) / noise.std()
    scene = random.uniform(20, 80) + random.uniform(0.3, 0.7) * blur(scene, random.uniform(0, 2.5))
    return scene, eight_bit(scene + noise * (scene / 100) ** random.uniform(-0.1, 0.3))


def render(scene: NDArray, random: Random) -> Pair:
    """A path tracer's linear light, whose noise scales all colours nearly alike."""
    light = (scene / 255) ** random.choice([1, 2.2, 2.2]) + 0.003
    samples = log_uniform(random, 4, 200)
    factors = random.gamma(samples, 1 / samples, scene.shape)
    own = random.choice([0, random.uniform(0, 0.5)])
    return light, light * (own * factors + (1 - own) * factors[..., :1])


def streaks(scene: NDArray, random: Random) -> Pair:
    """White noise, and noise that is smeared along one or two slants, as by stacking or in CT."""
    side = len(scene)
    down, across = np.meshgrid(np.fft.fftfreq(side), np.fft.rfftfreq(side), indexing="ij")
    gains = np.full(down.shape, log_uniform(random, 0.05, 0.6))
    for angle in random.choice([0, 1, 1]) * random.uniform(0, np.pi, random.choice([1, 1, 2])):
        along = down * np.cos(angle) + across * np.sin(angle)
        gains += np.exp(-((along * log_uniform(random, 5, 40)) ** 2))
    noise = fft.irfft2(fft.rfft2(random.normal(size=scene.shape).T) * gains, (side, side)).T
    noise = _shared(noise.swapaxes(0, random.integers(2)), random)
    return scene, _stored(scene + log_uniform(random, 3, 30) * noise / noise.std(), random)


def tomography(scene: NDArray, random: Random) -> Pair:
    """Filtered back-projection. Rays through dense matter are noisiest, and leave streaks."""
    side = len(scene)
    down, across = np.indices((side, side)) - side / 2 + random.normal(0, side / 12, (2, 1, 1))
    radii = side * random.uniform(0.22, 0.75, 2)
    body = np.hypot(down / radii[0], across / radii[1]) < 1
    slab = body[..., None] * (60 + random.uniform(0.1, 0.7) * scene)
    rays, noise, depth = 2 * side, np.zeros((side, side)), random.uniform(1, 7) / radii.max()
    ramp = np.fft.rfftfreq(rays) * np.sinc(np.fft.rfftfreq(rays) * random.uniform(0, 2))
    for angle in np.linspace(0, np.pi, side, endpoint=False):
        places = (down * np.cos(angle) + across * np.sin(angle) + side).clip(0, rays - 1)
        paths = np.bincount(places.astype(int).ravel(), slab[..., 0].ravel(), rays) / slab.max()
        counted = random.normal(0, np.exp(depth * paths / 2))
        filtered = fft.irfft(fft.rfft(counted) * ramp, rays)
        noise += np.interp(places, np.arange(rays), filtered)
    return slab, slab + log_uniform(random, 2, 20) * noise[..., None] / noise.std()


def clean(scene: NDArray, random: Random) -> Pair:
    """No noise but that of rounding."""
    return scene, eight_bit(scene)


def by_place(pair: Pair, random: Random) -> Pair:
    """Scale a pair's noise as vignetting correction, uneven light or stitched tiles would."""
    reference, noisy = pair
    side = len(noisy)
    rows, columns = np.indices((side, side)) / side
    middle = random.normal(0.5, 0.08, 2)
    radius = np.hypot(rows - middle[0], columns - middle[1])
    tiles = random.integers([1, 2], 5)
    levels = random.permutation(np.linspace(0, 1, tiles.prod())).reshape(tiles)
    place = [
        (radius / radius.max()) ** random.uniform(1.5, 3),
        np.exp(-((radius / random.uniform(0.2, 0.5)) ** 2)),
        smooth_field(side, random, int(random.integers(2, 4))),
        levels[(rows * tiles[0]).astype(int), (columns * tiles[1]).astype(int)],
    ][random.integers(4)]
    factor = 1 + (log_uniform(random, 1.8, 5) - 1) * place[..., None]
    varied = reference + (noisy - reference) * factor / factor.mean()
    return reference, eight_bit(varied) if noisy.dtype == np.uint8 else varied


def as_jpeg(pair: Pair, random: Random, lost_for_good: bool = False) -> Pair:
    """Compress the noisy image, and sometimes crop and compress it again.

    Strong compression loses detail. With `lost_for_good` the reference loses half of that too, or
    it would count as noise, and smoothing would then take the rest of the detail.
    """
    reference, noisy = pair

    def compressed(image: NDArray, quality: int, subsampling: int) -> NDArray:
        file, pixels = io.BytesIO(), Image.fromarray(eight_bit(image).squeeze())
        pixels.save(file, "jpeg", quality=quality, subsampling=subsampling)
        return np.asarray(Image.open(file)).reshape(image.shape)

    def settings(low: int, high: int) -> tuple[int, int]:
        return int(random.integers(low, high)), int(random.choice([0, 1, 2, 2, 2]))

    if random.random() < 0.25:
        top, left = random.integers(8, size=2)
        padded = np.pad(noisy, ((top, 0), (left, 0), (0, 0)), "reflect")
        noisy = compressed(padded, *settings(88, 99))[top:, left:]
    chosen = settings(*[(40, 70), (70, 86), (70, 86), (86, 99)][random.integers(4)])
    stored = compressed(noisy, *chosen)
    if lost_for_good and chosen[0] < 70:
        # In the mean with the opposite noise, what stays is what compression does to the picture.
        opposite = compressed(2.0 * reference - noisy, *chosen)
        reference = reference / 2 + stored / 4 + opposite / 4
    return reference, stored


def resized(pair: Pair, side: int, random: Random) -> Pair:
    """A pair of another size, scaled to `side`."""
    ways = Image.Resampling
    way = [ways.BICUBIC, ways.BICUBIC, ways.BILINEAR, ways.LANCZOS, ways.NEAREST][
        random.integers(5)
    ]

    def scaled(image: NDArray) -> NDArray:
        planes = image.astype(np.float32).transpose(2, 0, 1)
        return np.dstack([Image.fromarray(plane).resize((side, side), way) for plane in planes])

    reference, noisy = map(scaled, pair)
    return reference, eight_bit(noisy) if pair[1].dtype == np.uint8 else noisy


def with_hot_pixels(image: NDArray, random: Random) -> NDArray:
    stuck = random.random(image.shape) < log_uniform(random, 2e-4, 8e-3)
    values = random.choice([image.min(), image.max(), image.max()], image.shape)
    return np.where(stuck, values, image)


def with_stripes(image: NDArray, size: float, random: Random) -> NDArray:
    offsets = random.normal(0, size, (len(image), 1, 1))
    return image + (offsets if random.random() < 0.5 else offsets.swapaxes(0, 1))
