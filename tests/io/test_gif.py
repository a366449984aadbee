"""GIF against the standard's rules, and against giflib, which the product does not use."""

import struct
from io import BytesIO

import imagecodecs
import numpy as np
import pytest
from PIL import Image, ImageSequence

from sosboost.io.files import read

CLEAR, RED, GREEN, BLUE = (0, 0, 0, 0), (255, 0, 0, 255), (0, 255, 0, 255), (0, 0, 255, 255)
PALETTE = bytes([0, 0, 0, *RED[:3], *GREEN[:3], *BLUE[:3]])


def frame(indices, left=0, disposal=0, transparent=False, palette=b""):
    """One row, with a clear code before each index so that every code has eight bits."""
    control = b"!\xf9\4" + bytes([disposal << 2 | transparent, 0, 0, 0, 0])
    codes = b"".join(bytes([128, index]) for index in indices) + b"\x81"
    box = struct.pack("<4HB", left, 0, len(indices), 1, 0x81 if palette else 0)
    return control + b"," + box + palette + bytes([7, len(codes)]) + codes + b"\0"


def shown(*frames, palette=PALETTE):
    data = b"GIF89a" + struct.pack("<HHBxx", 3, 1, 0x81) + palette + b"".join(frames) + b";"
    return [list(map(tuple, row[0].tolist())) for row in read(data).series[0].pixels]


def test_no_disposal_does_not_repeat_the_one_before():
    frames = frame([1, 1, 1], disposal=2), frame([2]), frame([3], left=2)
    assert shown(*frames) == [[RED] * 3, [GREEN, CLEAR, CLEAR], [GREEN, CLEAR, BLUE]]


@pytest.mark.parametrize(("disposal", "left_behind"), [(1, GREEN), (2, CLEAR), (3, RED)])
def test_disposal(disposal, left_behind):
    frames = frame([1, 1]), frame([2], disposal=disposal), frame([0, 3], transparent=True)
    assert shown(*frames)[2] == [left_behind, BLUE, CLEAR]


def test_a_palette_after_a_gray_one():
    grays = bytes([0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 3, 3])
    frames = shown(frame([0, 1, 2]), frame([1, 2, 3], palette=PALETTE), palette=grays)
    assert frames[1] == [RED[:3], GREEN[:3], BLUE[:3]]


def test_giflib_reads_the_same(save, rewrite, noise):
    frames = noise(3, 20, 9, 3) & 0xC0
    source = save("GIF", *frames, interlace=True, optimize=False)
    np.testing.assert_array_equal(read(source).stacks[0], frames)
    np.testing.assert_array_equal(imagecodecs.gif_decode(rewrite(source)[0]), frames[:, ::-1])


def test_a_still_ground_neither_flickers_nor_is_stored_again(noise, rewrite):
    frames = (noise(1, 48, 48, 3) // 2 + noise(6, 48, 48, 3) % 2).astype("u1")
    for at, one in enumerate(frames):
        one[:4, 4 * at : 4 * at + 4] = (255, 0, 40 * at)
    sizes = []
    for count in (1, 6):
        np.save(source := BytesIO(), frames[:count])
        data, _ = rewrite(source.getvalue(), "gif")
        sizes.append(len(data))
    shown = np.array(
        [one.convert("RGB") for one in ImageSequence.Iterator(Image.open(BytesIO(data)))]
    )
    shown = shown[:, ::-1]
    assert (shown[:, 4:] == shown[0, 4:]).all() and sizes[1] < 2.5 * sizes[0]
    np.testing.assert_array_equal(shown[5, :4, 16:24], frames[5, :4, 16:24])


def test_frames_that_fit_a_palette_stay_exact(noise, rewrite):
    frames = np.stack([noise(40, 40)] * 4)
    frames[1, 3, 4] ^= 1
    frames[3, :20] = np.arange(800).reshape(20, 40) % 256  # The change needs every index.
    np.save(source := BytesIO(), frames)
    data, notes = rewrite(source.getvalue(), "gif")
    shown = [one.convert("L") for one in ImageSequence.Iterator(Image.open(BytesIO(data)))]
    np.testing.assert_array_equal(shown, frames[:, ::-1])
    assert notes == []
