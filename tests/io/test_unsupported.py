"""A sound file with a feature that is not supported is never called damaged."""

import struct
from io import BytesIO

import imagecodecs
import numpy as np
import pytest
import tifffile

from sosboost.errors import ImageError
from sosboost.io.files import read

GRAY = np.arange(64, dtype="u1").reshape(8, 8)
JPEG, PNG = bytes(imagecodecs.jpeg8_encode(GRAY)), bytes(imagecodecs.png_encode(GRAY))
JP2 = bytes(imagecodecs.jpeg2k_encode(np.dstack([GRAY] * 3), codecformat="jp2"))


def tiff_with(pixels, code, value, **options):
    tifffile.imwrite(file := BytesIO(), pixels, **options)
    file.seek(0)
    with tifffile.TiffFile(file) as tiff:
        tiff.pages.first.tags[code].overwrite(value)
    return file.getvalue()


CASES = {
    "JPEG-LS": bytes(imagecodecs.jpegls_encode(GRAY)),
    "hierarchical JPEG": JPEG.replace(b"\xff\xc0", b"\xff\xc5"),
    "CgBI": PNG[:8] + b"\0\0\0\4CgBI" + bytes(8) + PNG[8:],
    "PNG compression": b"BM" + struct.pack("<I4xIIiiHHI20x", 0, 54, 40, 8, 8, 1, 0, 5) + PNG,
    "THUNDERSCAN": tiff_with(GRAY, 259, 32809),
    "subsampling": tiff_with(
        np.dstack([GRAY] * 3), 530, (2, 2), photometric="ycbcr", compression="lzw"
    ),
    "several codestreams": JP2 + JP2[JP2.index(b"jp2c") - 4 :],
    "different depths": JP2.replace(b"\7\1\1" * 3, b"\7\1\1" * 2 + b"\3\1\1"),
    "over 8 bits": b"8BPS" + struct.pack(">H6xHIIHH", 1, 3, 8, 8, 16, 3) + bytes(400),
    "two files": bytes(344) + b"ni1\0",
}


@pytest.mark.parametrize("feature", CASES)
def test_the_feature_and_a_way_out_are_named(feature):
    with pytest.raises(ImageError, match=r"not supported: .*(convert|save|export) it") as refusal:
        read(CASES[feature], name="a")
    assert feature in str(refusal.value) and "damaged" not in str(refusal.value)
