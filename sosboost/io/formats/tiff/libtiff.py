"""The compressions that only libtiff decodes rightly.

imagecodecs' own fax decoder misreads a run of length zero, and tifffile cannot put old-style JPEG
together.
"""

from io import SEEK_END, BytesIO

import imagecodecs
import numpy as np
from tifffile import PHOTOMETRIC, TiffPage

from sosboost.io.formats import ifd, pillow
from sosboost.io.formats.ifd import LONG, SHORT, number_tag
from sosboost.io.formats.tiff.tags import SAMPLE_MEANING, STORAGE
from sosboost.io.picture import with_samples

FAX = (2, 3, 4)  # The CCITT compressions, whose names differ between versions of tifffile.

_FAX_OPTIONS = (292, 293)


def decode_fax(page: TiffPage, data: bytes, rows: int, columns: int) -> np.ndarray:
    """The stored bits of one strip or tile, which Pillow gets as a file of its own."""
    file, dialect = BytesIO(), ifd.Dialect()
    link = dialect.write_header(file)
    longs = {256: columns, 257: rows, 273: file.tell(), 278: rows, 279: file.write(data)}
    longs |= {code: page.tags[code].value for code in _FAX_OPTIONS if code in page.tags}
    shorts = {259: page.compression, ifd.PHOTOMETRIC: PHOTOMETRIC.MINISBLACK, 266: page.fillorder}
    tags = [number_tag(code, LONG, value) for code, value in longs.items()]
    tags += [number_tag(code, SHORT, value) for code, value in shorts.items()]
    dialect.write(file, tags, link)
    try:
        return with_samples(np.asarray(pillow.open_image(file.getvalue(), "TIFF"))) != 0
    except OSError as error:
        raise ValueError("its pixel data cannot be decoded") from error


def decode_old_jpeg(page: TiffPage) -> np.ndarray:
    """A whole page. Its tags point to tables anywhere in the file, so libtiff gets all of that."""
    page.parent.filehandle.seek(0)
    file = BytesIO(page.parent.filehandle.read())
    dialect, _ = ifd.read_header(file)
    tags, _ = dialect.read(file, page.offset)
    # The page becomes the only one, and loses its orientation, by which libtiff would turn it.
    file.seek(0)
    link = dialect.write_header(file)
    file.seek(0, SEEK_END)
    kept = (STORAGE | SAMPLE_MEANING) - {ifd.SUB_IFDS}
    dialect.write(file, [tag for tag in tags if tag.code in kept], link)
    if page.samplesperpixel == 1:
        return imagecodecs.tiff_decode(file.getvalue())
    return imagecodecs.tiff_decode(file.getvalue(), asrgb=True)[..., :3]
