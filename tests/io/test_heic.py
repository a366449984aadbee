"""A phone's HEIC: its size, and the maps that come with it."""

import struct
from io import BytesIO

import numpy as np
import pytest
from PIL import Image
from skimage import data

from sosboost.io.formats.heif_items import PRIMARY, Item, Items

pillow_heif = pytest.importorskip("pillow_heif")

GAIN_MAP = "urn:com:apple:photo:2020:aux:hdrgainmap"


def heic(pixels, **options):
    target = BytesIO()
    image = pillow_heif.from_pillow(Image.fromarray(pixels))
    image.save(target, enc_params={"preset": "ultrafast"}, **options)
    return target.getvalue()


def test_the_quality_follows_the_inputs(rewrite):
    source = heic(data.astronaut()[:256, 128:384], quality=40)
    result = rewrite(source)[0]
    assert len(source) < len(result) < 1.5 * len(source)
    before, after = (np.array(pillow_heif.open_heif(one), float) for one in (source, result))
    assert np.std(after[::-1] - before) < 4
    assert len(rewrite(source, quality=95)[0]) > 3 * len(source)


def as_map(pixels, role, turns):
    own = Items(heic(pixels))
    properties = [*own.properties_of(own.primary), (b"auxC", bytes(4) + role + b"\0"), *turns]
    return Item(b"hvc1\0", own.start_of(own.primary), [(b"auxl", [PRIMARY])], properties, True)


@pytest.mark.parametrize("turns", [[], [(b"irot", b"\3")], [(b"irot", b"\1"), (b"imir", b"\1")]])
def test_gain_and_depth_maps_are_copied_and_still_fit_the_pixels(turns, rewrite):
    y, x = np.mgrid[:64, :128].astype(np.uint8)
    maps = [as_map(x, GAIN_MAP.encode(), turns), as_map(y, b"urn:mpeg:hevc:2015:auxid:2", turns)]
    maps.append(Item(b"tmap\0", bytes(8), [(b"dimg", [PRIMARY, 0])]))
    items, exif = Items(heic(np.dstack([2 * x, 3 * y, x + y]))), Image.Exif()
    exif[271] = "Maker"
    source = items.with_additions({items.primary: turns}, exif.tobytes()[6:], maps=maps)
    result, notes = rewrite(source)
    assert notes == ["not denoised, as they are data: its gain map, its depth map"]
    before, after = map(pillow_heif.open_heif, (source, result))
    assert np.abs(np.array(after, float)[::-1] - np.array(before)).mean() < 3
    gains = [one.get_aux_image(one.info["aux"][GAIN_MAP][0]) for one in (before, after)]
    np.testing.assert_array_equal(*gains)
    np.testing.assert_array_equal(before.info["depth_images"][0], after.info["depth_images"][0])
    # Both are stored lying the same way, for viewers that turn a map as they turn the picture.
    assert result.count(b"ispe" + struct.pack(">3I", 0, 64, 128)) == 0
    assert b"Maker" in after.info["exif"] and b"altr" in result
    assert "its gain map, its depth map" in rewrite(source, "png")[1][0]


def test_samsungs_own_data_is_named_in_plain_words(rewrite, photo):
    notes = rewrite(heic(photo) + b"\0\0\0\x0csefddata")[1]
    assert notes == ["not kept: Samsung's notes on the shot, and any video"]
