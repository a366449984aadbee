import errno
import shutil
import tracemalloc
from hashlib import sha256
from pathlib import Path
from types import SimpleNamespace
from zipfile import ZipFile

import numpy as np
import pytest
import tifffile
from PIL import Image

import sosboost
from sosboost.blocks import plan
from sosboost.blocks import run as running
from sosboost.io.formats.tiff import axes

QUICK = "denoise -d wavelet --sigma 9"
LIMIT = "--max-pixels 34000"  # More than the largest block, and less than the plane.


@pytest.fixture
def plane(workspace, small_blocks):
    small_blocks()
    ramp = np.add.outer(np.arange(200), 2 * np.arange(210))
    return np.random.default_rng(0).normal(1000 + ramp, 9).astype(np.uint16)


def expected(pixels, **options):
    return sosboost.denoise(pixels, 9, denoiser="wavelet", dtype=pixels.dtype, **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"byteorder": ">", "rowsperstrip": 7},
        {"compression": "zlib", "rowsperstrip": 17, "predictor": True},
        {"compression": "lzw", "tile": (48, 32)},
        {
            "tile": (32, 32),
            "extratags": [(33550, "d", 3, (1, 1, 0)), (34735, "H", 4, (1, 1, 0, 0))],
        },
    ],
)
def test_a_wide_tiff_is_denoised_in_blocks(options, plane, run):
    tifffile.imwrite("a.tif", plane, **options)
    run(f"{QUICK} a.tif -o b.tif {LIMIT}")
    np.testing.assert_array_equal(Image.open("b.tif"), expected(plane))


@pytest.mark.parametrize("options", [{}, {"compression": "zlib", "tile": (64, 64)}])
def test_a_vendors_block_stays_in_a_wide_tiff(options, plane, run):
    tifffile.imwrite("a.tif", plane, **options)
    with Path("a.tif").open("ab") as file:
        file.write(b"a vendor's own block")
    run(f"{QUICK} a.tif -o b.tif {LIMIT}")
    np.testing.assert_array_equal(tifffile.imread("b.tif"), expected(plane))
    assert Path("b.tif").read_bytes().endswith(b"a vendor's own block")


@pytest.mark.parametrize(
    "options",
    [
        {"planarconfig": "separate"},
        {"planarconfig": "separate", "compression": "zlib", "tile": (64, 48)},
        {"compression": "jpeg", "tile": (64, 64)},
    ],
)
def test_the_parts_of_a_colour_tiff_are_those_of_the_whole(options, plane, run):
    colours = np.stack([plane // 8, plane // 9, 255 - plane // 8]).astype(np.uint8)
    planar = "planarconfig" in options
    stored = colours if planar else colours.transpose(1, 2, 0)
    tifffile.imwrite("a.tif", stored, photometric="rgb", **options)
    run(f"denoise a.tif -o b.tif --sigma 0 {LIMIT}")
    np.testing.assert_array_equal(tifffile.imread("b.tif"), tifffile.imread("a.tif"))


def test_npy_and_mrc(plane, run):
    mrcfile = pytest.importorskip("mrcfile")
    np.save("a.npy", plane)
    run(f"{QUICK} a.npy -o b.mrc {LIMIT}")
    run(f"denoise b.mrc -o c.npy --sigma 0 --dtype float32 {LIMIT}")
    clean = expected(plane)
    np.testing.assert_array_equal(np.load("c.npy"), clean)
    with mrcfile.open("b.mrc") as mrc:
        np.testing.assert_array_equal(mrc.data, clean)
        assert (mrc.header.dmean, mrc.header.rms) == pytest.approx((clean.mean(), clean.std()))


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_fits_with_an_error_array_and_checksums(name, plane, run):
    fits = pytest.importorskip("astropy.io.fits")
    hdus = fits.HDUList([fits.PrimaryHDU(plane), fits.ImageHDU(plane / 7, name="ERR")])
    hdus.writeto(name, checksum=True)
    assert "checksum" not in run(f"{QUICK} {name} -o out/ {LIMIT}").stderr
    with fits.open(f"out/{name}", checksum=True) as written:
        assert [(hdu.verify_checksum(), hdu.verify_datasum()) for hdu in written] == [(1, 1)] * 2
        np.testing.assert_array_equal(written[0].data, expected(plane))
        np.testing.assert_array_equal(written["ERR"].data, plane / 7)


def test_ome_zarr_with_its_smaller_level(plane, run, monkeypatch):
    zarr = pytest.importorskip("zarr")
    monkeypatch.setattr("sosboost.io.formats.ome_zarr.levels._SLAB_PIXELS", 10_000)
    root = zarr.open_group("a.zarr", mode="w", zarr_format=2)
    for level, pixels in enumerate([plane, plane[::2, ::2]]):
        root.create_array(str(level), data=pixels, chunks=(64, 64))
    root.attrs["multiscales"] = [{"axes": list("yx"), "datasets": [{"path": "0"}, {"path": "1"}]}]
    run(f"{QUICK} a.zarr -o b.zarr {LIMIT}")
    clean, written = expected(plane), zarr.open_group("b.zarr")
    np.testing.assert_array_equal(written["0"], clean)
    np.testing.assert_array_equal(written["1"], clean.reshape(100, 2, 105, 2).mean((1, 3)).round())


def test_a_wide_plane_is_never_in_memory(plane, run, monkeypatch):
    monkeypatch.setattr("sosboost.compute.windows._PATCHES", 1)
    large = np.random.default_rng(0).normal(size=(800, 800))
    tifffile.imwrite("a.tif", large, tile=(64, 64))
    tifffile.imwrite("warm.tif", plane)
    run("denoise warm.tif -o b.tif --sigma 0")
    tracemalloc.start()
    run("denoise a.tif -o b.tif --sigma 0 --data-range 9")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < large.nbytes / 2
    np.testing.assert_array_equal(tifffile.imread("b.tif"), large)


def test_the_limit_guards_what_is_held_whole(plane, records, monkeypatch):
    monkeypatch.setattr(axes, "_LARGEST_SEGMENT", 10_000)
    tifffile.imwrite("one-strip.tif", plane, compression="zlib", rowsperstrip=200)
    Image.fromarray(plane).save("a.png")
    np.save("a.npy", plane)
    for files in ("one-strip.tif -o b.tif", "a.png -o b.tif", "a.npy -o b.png"):
        for flag in ("", "--dry-run"):
            [record] = records(f"{QUICK} {files} {LIMIT} {flag}", code=1)
            assert "42,000 pixels are over the limit" in record["error"]
        records(f"{QUICK} {files}")
        np.testing.assert_array_equal(Image.open(files.split()[-1]), expected(plane))


def test_a_made_up_size_is_refused_for_the_disk_it_needs(plane, records):
    zarr = pytest.importorskip("zarr")
    root = zarr.open_group("a.zarr", mode="w", zarr_format=2)
    root.create_array("0", shape=(10**9, 10**9), chunks=(64, 64), dtype="u1")
    root.attrs["multiscales"] = [{"axes": list("yx"), "datasets": [{"path": "0"}]}]
    [record] = records(f"{QUICK} a.zarr -o b.zarr", code=1)
    assert "a.zarr: its pixels need 1,000,000,000,000,000,000 bytes" in record["error"]


def test_a_wide_plane_is_measured_estimated_and_previewed(plane, run, records):
    np.save("a.npy", plane)
    assert records(f"estimate a.npy {LIMIT}")[0]["sigma"] == pytest.approx(9, rel=0.1)
    line = "boost a.npy -o b.npy -d wavelet --steps 2 --add-noise 100 --data-range 1000"
    [record] = records(f"{line} --report r.html {LIMIT}")
    error = np.mean((np.load("b.npy") - 1.0 * plane) ** 2)
    assert record["psnr_noisy"] == pytest.approx(20, abs=0.1)
    assert record["psnr"] == pytest.approx(10 * np.log10(1000**2 / error), abs=0.02)
    assert (len(record["psnr_steps"]), record["neighbours"]) == (2, None)
    assert records(f"{line} --skip-existing")[0]["psnr"] == pytest.approx(record["psnr"], abs=0.02)
    run("preview a.npy -o sheet.png -d wavelet --strength 1 --crop 140,140,40,40")


def test_wrap_from_a_flag_and_from_a_config(plane, run, records):
    np.save("a.npy", plane)
    Path("c.toml").write_text("wrap = true")
    run(f"{QUICK} a.npy -o flag.npy --wrap")
    assert records(f"{QUICK} a.npy -o config.npy --config c.toml")[0]["settings"]["wrap"]
    for name in ("flag.npy", "config.npy"):
        np.testing.assert_array_equal(np.load(name), expected(plane, wrap=True))
    assert (np.load("flag.npy") != expected(plane)).any()


class TestCarryingOn:
    LINE = "boost a.npy -o out/a.npy -d wavelet --steps 2 --add-noise 9 --update --log l.jsonl"

    @pytest.fixture
    def done(self, monkeypatch):
        """The blocks that were denoised. The run is interrupted when it gets to its fourth."""
        done, real = [], running.restore_block

        def counted(task, receiver):
            done.append(task.block)
            if len(done) == 4:
                raise KeyboardInterrupt
            return real(task, receiver)

        monkeypatch.setattr(running, "restore_block", counted)
        return done

    @pytest.fixture
    def interrupted(self, plane, done, run):
        np.save("a.npy", plane)
        run(self.LINE, code=130)
        [folder] = Path("out").iterdir()
        assert folder.name.startswith(".")
        done.append("interrupted")
        return folder

    @pytest.mark.parametrize("is_long", [False, True])
    def test_it_gives_the_bytes_and_figures_of_a_whole_run(
        self, is_long, plane, done, run, records, tree, monkeypatch
    ):
        monkeypatch.setattr(plan, "_MOST_FRAMES", 2)
        np.save("a.npy", plane[:128, :16].reshape(8, 16, 16) if is_long else plane)
        plan_line = records(f"{self.LINE} --dry-run")[0]
        stopped = run(self.LINE, code=130).stderr.splitlines()[-1]
        assert stopped.startswith("Interrupted. Kept 3 finished blocks; run the command with --upd")
        kept = sum(path.stat().st_size for path in Path("out").glob("*/*"))
        assert plan_line["output_bytes"] < kept < plan_line["disk_bytes"]
        [resumed] = records(self.LINE)
        assert done[4:] == [done[3]]
        assert "carried on from 3 finished blocks" in resumed["warnings"][0]
        [whole] = records(self.LINE.replace("out/", "whole/"))
        assert tree("out") == tree("whole")
        assert [path.name for path in Path("out").iterdir()] == ["a.npy"]
        for field in ("psnr_steps", "ssim", "sigma", "steps", "neighbours"):
            assert resumed[field] == whole[field]

    @pytest.mark.parametrize("change", ["input", "setting", "no --update"])
    def test_a_change_starts_it_again(self, change, interrupted, plane, done, run):
        np.save("a.npy", plane + (change == "input"))
        flags = {"setting": "--strength 2", "no --update": "--no-update"}
        run(f"{self.LINE} {flags.get(change, '')}")
        assert len(done[5:]) == 4
        assert not interrupted.exists()

    def test_a_damaged_block_is_done_again(self, interrupted, done, run):
        block = next(interrupted.iterdir())
        block.write_bytes(block.read_bytes()[:-999])
        run(self.LINE)
        assert len(done[5:]) == 2

    def test_a_folder_among_the_blocks_is_ignored(self, interrupted, done, run):
        (interrupted / "@eaDir").mkdir()
        run(self.LINE)
        assert len(done[5:]) == 1

    def test_a_disk_that_fills_at_the_last_write_costs_no_block(self, plane, run, monkeypatch):
        def full(*_, **__):
            raise OSError(errno.ENOSPC, "No space left on device")

        np.save("a.npy", plane)
        with monkeypatch.context() as patched:
            patched.setattr("sosboost.io.formats.npy.write", full)
            assert "the output needs up to about 84 kB" in run(self.LINE, code=1).stderr
        assert "carried on from 4 finished blocks" in run(self.LINE).stderr

    def test_a_run_that_will_not_fit_is_refused_at_the_start(self, plane, done, run, monkeypatch):
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=3 * plane.nbytes))
        np.save("a.npy", plane)
        assert "while it runs, and 250 kB are free" in run(self.LINE, code=1).stderr
        assert not done

    def test_a_damaged_input_leaves_no_blocks(self, plane, run):
        tifffile.imwrite("a.tif", plane, compression="zlib", tile=(64, 64))
        with Path("a.tif").open("r+b") as file:
            file.seek(-60, 2)
            file.write(bytes(60))
        assert "a.tif: damaged" in run(f"{QUICK} a.tif -o out/", code=1).stderr
        assert not list(Path("out").iterdir())

    def test_a_block_cannot_run_code(self, interrupted, records):
        class Attack:
            def __reduce__(self):
                return Path.touch, (Path("ran"),)

        block = next(interrupted.iterdir())
        with ZipFile(block) as archive:
            contents = archive.read("contents.json")
        np.savez("forged.npz", **{"0": np.array([Attack()])})
        with ZipFile("forged.npz", "a") as archive:
            archive.writestr("contents.json", contents)
        forged = Path("forged.npz").read_bytes()
        block.unlink()
        block.with_suffix(f".{sha256(forged).hexdigest()}").write_bytes(forged)
        assert "allow_pickle=False" in records(self.LINE, code=1)[0]["error"]
        assert not Path("ran").exists()
