from io import BytesIO

import numpy as np
import pytest
import tifffile
from click.testing import CliRunner
from PIL import Image, ImageCms

from sosboost.cli import main
from sosboost.errors import ImageError
from sosboost.io.files import read, write
from sosboost.io.formats.table import format_of_suffix


@pytest.fixture
def noise():
    """Seeded pixels over the whole range of a type."""
    generator = np.random.default_rng(0)

    def make(*shape, dtype="uint8"):
        if np.dtype(dtype).kind == "f":
            return generator.normal(size=shape).astype(dtype)
        limits = np.iinfo(dtype)
        return generator.integers(limits.min, limits.max, shape, dtype, endpoint=True)

    return make


@pytest.fixture
def photo():
    """Smooth RGB, which lossy formats keep closely."""
    y, x = np.mgrid[:24, :32]
    return np.dstack([7 * x, 9 * y, 250 - 4 * (x + y)]).astype(np.uint8)


@pytest.fixture
def rewrite():
    """A file written back with its stacks upside down, so that no copy can pass; and the notes."""

    def run(data, format=None, **options):
        picture, target = read(data, name="input"), BytesIO()
        stacks = [stack[:, ::-1] for stack in picture.stacks]
        notes = write(picture, stacks, target, format or picture.format, **options)
        return target.getvalue(), notes

    return run


@pytest.fixture
def save():
    """The file that Pillow writes for some frames."""

    def run(format, *frames, **options):
        first, *rest = (f if isinstance(f, Image.Image) else Image.fromarray(f) for f in frames)
        target = BytesIO()
        first.save(target, format, save_all=bool(rest), append_images=rest, **options)
        return target.getvalue()

    return run


@pytest.fixture
def load():
    return lambda data: Image.open(BytesIO(data))


@pytest.fixture
def tagged():
    """Pillow's options for an ICC profile, XMP, and EXIF with its sub-directories."""
    exif = Image.Exif()
    exif[274], exif[271] = 6, "Maker"
    exif.get_ifd(34665)[34855] = 3200
    exif.get_ifd(34853)[2] = (51.0, 30.0, 7.0)
    icc = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    return {"exif": exif.tobytes(), "icc_profile": icc, "xmp": b"<x:xmpmeta>\xc3\xa9</x:xmpmeta>"}


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run a command line in an empty folder, check its exit code, and return the result."""
    monkeypatch.chdir(tmp_path)

    def run(line, code=0):
        result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    return run


@pytest.fixture
def flipped(tmp_path):
    """Write a file again with its stacks upside down; returns the new path and the notes."""

    def run(path, name=None, **options):
        picture, output = read(path), tmp_path / (name or f"new-{path.name}")
        format = format_of_suffix(output) if name else picture.format
        stacks = [stack[:, ::-1] for stack in picture.stacks]
        with output.open("w+b") as target:
            return output, write(picture, stacks, target, format, name=str(output), **options)

    return run


@pytest.fixture
def images_in():
    """The axes, the pixels and OME's description of them, for each image of an OME-TIFF."""

    def run(path):
        with tifffile.TiffFile(path) as tiff:
            described = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]
            described = described if isinstance(described, list) else [described]
            pairs = zip(tiff.series, described, strict=True)
            return [(series.axes, series.asarray(), image["Pixels"]) for series, image in pairs]

    return run


@pytest.fixture
def check_guards():
    """Check that a file is refused when it is over the pixel limit, or cut short."""

    def check(path, pixels):
        data = path.read_bytes()
        read(data, name=path.name, max_pixels=pixels)
        with pytest.raises(ImageError, match=f"{pixels:,} pixels are over the limit"):
            read(path, max_pixels=pixels - 1)
        for share in (0.05, 0.5, 0.7):
            with pytest.raises(ImageError, match=rf"^cut{path.suffix}: [^\n]+$"):
                read(data[: int(share * len(data))], name=f"cut{path.suffix}")

    return check
