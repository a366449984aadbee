import re
from io import BytesIO
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms

exr = pytest.importorskip("OpenEXR")


def parts_in(path):
    parts = exr.File(str(path), separate_channels=True).parts
    return [(part.header, {k: c.pixels for k, c in part.channels.items()}) for part in parts]


def test_colour_layers_are_denoised_and_data_is_not(noise, flipped, tmp_path):
    colour = {name: noise(6, 5, dtype="f2") for name in ("R", "G", "B", "diffuse.R", "Y")}
    data = {
        "A": noise(6, 5, dtype="f2"),
        "Z": noise(6, 5, dtype="f4"),
        "id": noise(6, 5, dtype="u4"),
    }
    header = {"compression": exr.PIZ_COMPRESSION, "owner": "Ann"}
    other = {"Y": noise(6, 5, dtype="f4")}
    parts = [
        exr.Part(dict(header), colour | data, "left"),
        exr.Part(dict(header), dict(other), "right"),
    ]
    exr.File(parts).write(str(tmp_path / "a.exr"))
    path, notes = flipped(tmp_path / "a.exr")
    (new_header, left), (_, right) = parts_in(path)
    np.testing.assert_equal(left, {name: plane[::-1] for name, plane in colour.items()} | data)
    np.testing.assert_equal(right, {"Y": other["Y"][::-1]})
    assert header.items() <= new_header.items() and left["R"].dtype == "f2"
    assert notes == ["not denoised, as they are data: Z, id"]


def test_subsampled_chroma_and_lossy_compression(noise, flipped, tmp_path):
    channels = {
        name: exr.Channel(name, noise(8, 12, dtype="f2"), step, step)
        for name, step in (("Y", 1), ("RY", 2), ("BY", 2))
    }
    file = exr.File({"compression": exr.B44_COMPRESSION}, channels)
    for name in ("RY", "BY"):  # The library takes them in full size, and writes them in their own.
        file.channels()[name].pixels = noise(4, 6, dtype="f2")
    file.write(str(tmp_path / "a.exr"))
    ((_, before),) = parts_in(tmp_path / "a.exr")
    path, notes = flipped(tmp_path / "a.exr")
    np.testing.assert_equal(parts_in(path)[0][1], {k: plane[::-1] for k, plane in before.items()})
    assert notes == ["B44 compression was replaced by lossless ZIP"]


def test_another_format_becomes_exr(cli, photo):
    np.save("a.npy", photo)
    cli("denoise a.npy -o b.exr --sigma 0 --dtype float32")
    np.testing.assert_allclose(parts_in("b.exr")[0][1]["G"], photo[..., 1] / 255, rtol=1e-6)


def test_guards(noise, tmp_path, check_guards):
    exr.File({}, {"Y": noise(64, 64, dtype="f4")}).write(str(tmp_path / "a.exr"))
    check_guards(tmp_path / "a.exr", 4096)


@pytest.mark.parametrize(
    "name", ["ID", "objectId", "materialID.R", "Nw.Y", "Pref.R", "velocity.x", "fancy.G", "Mist.Z"]
)
def test_passes_are_copied_unless_they_are_known_for_light(name, noise, flipped, tmp_path):
    light = {key: noise(6, 5, dtype="f4") for key in ("R", "View Layer.Combined.G", "spec_1.B")}
    data = noise(6, 5, dtype="f4")
    exr.File({}, light | {name: data}).write(str(tmp_path / "a.exr"))
    path, notes = flipped(tmp_path / "a.exr")
    expected = {key: plane[::-1] for key, plane in light.items()} | {name: data}
    np.testing.assert_equal(parts_in(path)[0][1], expected)
    assert notes == [f"not denoised, as they are data: {name}"]


def test_parts_are_told_by_their_names(noise, flipped, tmp_path):
    planes = {name: noise(6, 5, dtype="f2") for name in "RGB"}
    parts = [exr.Part({}, dict(planes), name) for name in ("normal", "rgba", "depth")]
    exr.File(parts).write(str(tmp_path / "a.exr"))
    path, notes = flipped(tmp_path / "a.exr")
    reds = [channels["R"] for _, channels in parts_in(path)]
    np.testing.assert_equal(reds, [planes["R"], planes["R"][::-1], planes["R"]])
    assert notes == ["not denoised, as they are data: normal, depth"]


def test_a_depth_pass_in_a_folder_is_no_failure(cli, noise):
    Path("in").mkdir()
    for name in ("Y", "Z"):
        exr.File({}, {name: noise(6, 5, dtype="f4")}).write(f"in/{name}.exr")
    cli("denoise in -o out --sigma 0")
    assert [path.name for path in Path("out").glob("*.exr")] == ["Y.exr"]


@pytest.fixture
def glow(cli):
    """Noisy light under an alpha of 0, a half and 1."""
    planes = np.random.default_rng(0).normal(0.3, 0.05, (3, 24, 24)).astype("f2")
    alpha = np.tile(np.repeat(np.float16([0, 0.5, 1]), 8), (24, 1))
    exr.File({}, dict(zip("RGBA", [*planes, alpha], strict=True))).write("a.exr")


def test_light_under_an_alpha_of_zero_is_denoised(glow, cli):
    cli("denoise a.exr -o b.exr --sigma 0.05 -d nlm --preset fast")
    assert parts_in("b.exr")[0][1]["R"][:, :8].astype(float).std() < 0.02


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_half_float_alpha_becomes_16_bits(glow, cli):
    cli("denoise a.exr -o b.tif --sigma 0 --dtype uint16")
    assert tifffile.imread("b.tif")[0, ::8, 3].tolist() == [0, 32768, 65535]


@pytest.mark.parametrize(("channels", "suffix"), [("RGB", "png"), ("Y", "jpg"), ("Y", "webp")])
def test_linear_light_is_tagged(channels, suffix, cli):
    exr.File({}, {name: np.full((8, 8), 0.18, "f2") for name in channels}).write("a.exr")
    cli(f"denoise a.exr -o b.{suffix} --sigma 0 --dtype uint8")
    with Image.open(f"b.{suffix}") as image:
        profiles = BytesIO(image.info["icc_profile"]), ImageCms.createProfile("sRGB")
        shown = ImageCms.profileToProfile(image, *profiles, outputMode="RGB")
    assert shown.getpixel((4, 4)) == pytest.approx((118,) * 3, abs=1)
    assert "linear light" in cli("denoise a.exr -o b.gif --sigma 0 --dtype uint8").stderr


def test_an_rgb_layer_is_light_unless_its_name_says_otherwise(noise, flipped, tmp_path):
    light = ["C", "Caustics", "Map.Combined", "RGBA_area", "VRayLighting", "emissive", "sss"]
    data = ["albedo", "normal.world", "diffuse_variance", "roughness"]
    channels = {f"{layer}.{c}": noise(6, 5, dtype="f4") for layer in light + data for c in "RGB"}
    exr.File({}, dict(channels)).write(str(tmp_path / "a.exr"))
    result = parts_in(flipped(tmp_path / "a.exr")[0])[0][1]
    copied = {name[:-2] for name, plane in channels.items() if (result[name] == plane).all()}
    assert copied == set(data)


def test_psnr_does_not_depend_on_the_exposure(cli, noise):
    clean = np.tile(np.linspace(0, 20, 32, dtype="f4"), (32, 1))
    noisy, figures = clean + noise(32, 32, dtype="f4") / 4, []
    for exposure in (1, 0.4):
        for name, pixels in (("clean.exr", clean), ("noisy.exr", noisy)):
            exr.File({}, {"Y": pixels * exposure}).write(name)
        cli(f"denoise noisy.exr --reference clean.exr --sigma 0 --log {exposure}.jsonl")
        figures += re.findall(r'"psnr": ([\d.]+)', Path(f"{exposure}.jsonl").read_text())[:1]
    expected = 10 * np.log10(20**2 / np.mean((noisy - clean) ** 2))
    assert list(map(float, figures)) == pytest.approx([expected] * 2, abs=0.01)
