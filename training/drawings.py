"""Fine drawn structure that is easily taken for noise. Each is (side, side), from 0 to 1."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, spatial

from training.draws import Random, log_uniform


def _hills(side: int, width: float, random: Random) -> NDArray:
    hills = ndimage.gaussian_filter(random.normal(size=(side, side)), width)
    return hills / hills.std()


def _axes(side: int, random: Random) -> tuple[NDArray, NDArray]:
    """Positive coordinates in units of a random period, straight or turned."""
    turn, period = random.choice([0, random.uniform(0, 7)]), log_uniform(random, 2.5, 14)
    rows, columns = np.indices((side, side)) / period
    cosine, sine = np.cos(turn), np.sin(turn)
    return cosine * columns + sine * rows + side, cosine * rows - sine * columns + side


def halftone(side: int, random: Random) -> NDArray:
    along, across = _axes(side, random)
    return np.cos(2 * np.pi * along) + np.cos(2 * np.pi * across) > 0.7 * _hills(side, 12, random)


def grid(side: int, random: Random) -> NDArray:
    along, across = _axes(side, random)
    return np.minimum(along % 3, across % 3) < random.uniform(0.3, 1)


def code(side: int, random: Random) -> NDArray:
    """A bar code or a matrix code."""
    along, across = (axis.astype(int) for axis in _axes(side, random))
    return (random.random((3 * side, 3 * side)) < 0.5)[along, across * random.choice([0, 1, 1])]


def lattice(side: int, random: Random) -> NDArray:
    """Atoms in an electron microscope, or a microarray."""
    along, across = _axes(side, random)
    spots = (np.sin(np.pi * along) * np.sin(np.pi * across)) ** random.choice([2, 4, 8])
    heights = random.uniform(random.random(), 1, (3 * side, 3 * side))
    return spots * heights[along.astype(int), across.astype(int)]


def specks(side: int, random: Random) -> NDArray:
    """Particle hits, dust or pores."""
    lit = random.random((side, side)) < log_uniform(random, 0.002, 0.08)
    return lit * random.uniform(random.uniform(0.2, 1), 1, lit.shape)


def zone_plate(side: int, random: Random) -> NDArray:
    radius = np.hypot(*np.indices((side, side)) - random.uniform(0, side, (2, 1, 1)))
    return np.cos(radius**2 * random.uniform(0.3, 1.2) / side) ** 2


def grains(side: int, random: Random) -> NDArray:
    """Crystals, tissue or a map of labels: filled cells, or their walls."""
    seeds = random.uniform(0, side, (int(log_uniform(random, 0.002, 0.06) * side**2) + 2, 2))
    nearest = spatial.KDTree(seeds).query(np.indices((side, side)).transpose(1, 2, 0))[1]
    if random.random() < 0.5:
        return random.random(len(seeds))[nearest]
    return ndimage.maximum_filter(nearest, 2) != nearest


def contours(side: int, random: Random) -> NDArray:
    """Winding lines, as on a map."""
    width = random.uniform(3, 14)
    waves = np.cos(_hills(side, width, random) * width * random.uniform(0.2, 1.2))
    return waves ** random.choice([2, 6, 20])


def islands(side: int, random: Random) -> NDArray:
    """Two phases of an alloy, or a foam."""
    hills = _hills(side, log_uniform(random, 0.8, 4), random) + random.uniform(-1.2, 1.2)
    return (1 + np.tanh(hills * log_uniform(random, 2, 10))) / 2


def pebbles(side: int, random: Random) -> NDArray:
    """Round grains of many sizes, heaped on each other."""
    heap, finest = np.zeros((side, side)), log_uniform(random, 0.4, 2)
    for size in finest * 2.0 ** np.arange(random.integers(1, 5)):
        rise = _hills(side, size, random) - random.uniform(-0.5, 1.8)
        heap = np.maximum(heap, np.sqrt(size * rise.clip(0)))
    return heap / (heap.max() or 1)


def weave(side: int, random: Random) -> NDArray:
    """Uneven threads that pass over and under each other, with loose fibres."""
    along, across = (axis + 0.15 * _hills(side, 6, random) for axis in _axes(side, random))
    across = across * random.uniform(0.5, 1)
    over = (along.astype(int) + across.astype(int)) % random.integers(2, 5) == 0
    threads = np.abs(np.sin(np.pi * np.where(over, along, across))) ** random.uniform(0.3, 2)
    fibres = np.tanh(_hills(side, random.uniform(0.2, 0.8), random))
    return threads * (1 + random.uniform(0, 0.7) * fibres) / 2


RELIEFS = (pebbles, pebbles, weave, grains, islands)
DRAWINGS = (halftone, grid, code, lattice, specks, zone_plate, grains, contours, islands)
