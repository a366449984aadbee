import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from sosboost.blocks import plan
from sosboost.io import streaming
from sosboost.io.formats.tiff import writer

QUICK = "denoise --sigma 20 --preset fast"


@pytest.fixture
def film(camera, with_noise, workspace):
    clean = np.stack([camera[40 + at // 2 :, 30 + at :][:24, :24] for at in range(20)])
    return with_noise(clean, 20).clip(0, 255).astype(np.uint8)


@pytest.fixture
def short_blocks(monkeypatch):
    monkeypatch.setattr(plan, "_MOST_FRAMES", 12)


@pytest.fixture
def streamed(monkeypatch):
    return lambda: monkeypatch.setattr(streaming, "STREAMED_FROM", 0)


def save_frames(frames, pattern="in/t{}.png"):
    Path(pattern).parent.mkdir(exist_ok=True)
    for at, frame in enumerate(frames):
        Image.fromarray(frame).save(pattern.format(at))


def test_the_log_says_what_auto_chose(film, records):
    hyperstack = np.stack([film[:3], film[3:6].swapaxes(1, 2)[:, ::-1]])
    tifffile.imwrite("a.tif", hyperstack, imagej=True, metadata={"axes": "TZYX"})
    Path("c.toml").write_text("neighbours = 0")
    chosen = [
        records(f"{QUICK} a.tif -o b.tif {flags}")[0]["neighbours"]
        for flags in ("", "--config c.toml", "--config c.toml --neighbours auto", "-d nlm")
    ]
    assert chosen[0] == chosen[2] == {"each_side": 8, "axis": "Z", "frames_joined": 6, "frames": 6}
    assert chosen[1] == chosen[3] == {"each_side": 0, "axis": None, "frames_joined": 0, "frames": 6}


@pytest.mark.parametrize("name", ["a.tif", "a.npy", "a.mrc", "a.nii.gz"])
@pytest.mark.parametrize("flags", ["", "--dtype float32 --no-data 40"])
def test_streaming_changes_no_byte(name, flags, film, run, streamed, short_blocks, tree):
    tifffile.imwrite("source.tif", film, compression="zlib")
    run(f"denoise source.tif -o {name} --sigma 0")
    run(f"{QUICK} {name} -o whole/ {flags}")
    streamed()
    run(f"{QUICK} {name} -o streamed/ {flags} -j 2")
    assert tree("streamed") == tree("whole")


def test_a_streamed_stack_is_measured_estimated_and_previewed(film, run, records, streamed):
    tifffile.imwrite("a.tif", film)
    line = "boost a.tif -o b.tif --add-noise 30 --preset fast"
    [whole] = records(line)
    streamed()
    [record] = records(f"{line} --report r.html")
    assert record["psnr_steps"] == pytest.approx(whole["psnr_steps"], abs=0.3)
    assert records(f"{line} --skip-existing")[0]["psnr"] == pytest.approx(record["psnr"], abs=0.1)
    assert records("estimate a.tif")[0]["sigma"] == pytest.approx(20, rel=0.25)
    run("preview a.tif -o sheet.png --sigma 20 --preset fast --strength 1")


def test_a_long_stack_is_never_in_memory_and_passes_the_limit(run, records, short_blocks):
    stack = np.random.default_rng(0).integers(0, 9999, (200, 128, 128), np.uint16)
    np.save("a.npy", stack)
    line = "denoise a.npy -o b.npy --sigma 0 --max-pixels"
    [refusal] = records(f"{line} 100000", code=1)
    assert "196,608 pixels are over the limit" in refusal["error"]
    assert "MB of memory" in refusal["error"]
    tracemalloc.start()
    run(f"{line} 200000")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < stack.nbytes / 2
    np.testing.assert_array_equal(np.load("b.npy"), stack)


def test_a_dry_run_estimates_sizes(film, run):
    tifffile.imwrite("a.tif", film)
    result = run("boost a.tif -o b.tif --dtype float32 --dry-run --json")
    assert json.loads(result.stdout)["output_bytes"] == 4 * film.size
    assert "MB of memory, for a.tif, and writes up to about 46 kB" in result.stderr


@pytest.mark.parametrize("truncate", [False, True])
def test_a_huge_imagej_stack_gets_one_directory(truncate, film, run, monkeypatch):
    monkeypatch.setattr(writer, "_CLASSIC_LIMIT", 5000)
    stack = film.reshape(10, 2, 24, 24).astype(np.uint16)
    options = {"imagej": True, "byteorder": ">", "metadata": {"axes": "TCYX"}}
    tifffile.imwrite("a.tif", stack, truncate=truncate, **options)
    run("denoise a.tif -o b.tif --sigma 0 --dtype float32")
    with tifffile.TiffFile("b.tif") as tiff:
        assert (tiff.is_bigtiff, len(tiff.pages), tiff.series[0].axes) == (False, 1, "TCYX")
        start = tiff.pages.first.dataoffsets[0]
    assert Path("b.tif").read_bytes()[start:] == stack.astype(">f4").tobytes()


def test_a_sequence_gives_the_pixels_of_the_stack(film, run, records, short_blocks):
    tifffile.imwrite("a.tif", film)
    run(f"{QUICK} a.tif -o b.tif")
    save_frames(film, "in/t{}_c1.png")
    save_frames(255 - film[:3], "in/t{}_c2.png")
    assert len(records(f"{QUICK} in -o out --sequence -j 2")) == 23
    frames = [np.asarray(Image.open(f"out/t{at}_c1.png")) for at in range(20)]
    np.testing.assert_array_equal(frames, tifffile.imread("b.tif"))


def test_a_bad_frame_fails_alone_and_outdates_only_its_neighbours(film, records, short_blocks):
    save_frames(film, "in/{:02}.png")
    line = f"{QUICK} in -o out --sequence --update --log log.csv"
    records(line)
    Path("in/01.png").write_text("damaged")
    statuses = [record["status"] for record in records(line, code=1)]
    assert statuses == ["ok", "failed", *["ok"] * 4, *["skipped"] * 14]


def test_a_block_that_fails_is_reported_for_each_file(film, records):
    save_frames(film[:3])
    failed = records("boost in -o out --sequence --sigma 20 --max-pixels 600", code=1)
    assert [record["error"][:16] for record in failed] == [
        f"in/t{at}.png: 1,728" for at in range(3)
    ]


def test_a_dicom_series_goes_by_its_headers(film, run):
    pydicom = pytest.importorskip("pydicom")
    tifffile.imwrite("a.tif", film[:4], photometric="minisblack")
    run(f"{QUICK} a.tif -o b.tif")
    Path("in").mkdir()
    for number, name in enumerate("cadb"):
        one = pydicom.Dataset()
        one.set_pixel_data(film[number], "MONOCHROME2", 8)
        one.SOPClassUID = pydicom.uid.SecondaryCaptureImageStorage
        one.SeriesInstanceUID, one.InstanceNumber = "1.2.3", number
        one.save_as(f"in/{name}.dcm", enforce_file_format=True)
    run(f"{QUICK} in -o out --sequence")
    slices = [pydicom.dcmread(f"out/{name}.dcm").pixel_array for name in "cadb"]
    np.testing.assert_array_equal(slices, tifffile.imread("b.tif"))


def test_added_noise_does_not_depend_on_the_limit_of_pixels(film, run, short_blocks, tree):
    np.save("a.npy", film)
    for folder, limit in (("whole", ""), ("streamed", "--max-pixels 8000")):
        run(f"denoise a.npy -o {folder}/ -d wavelet --add-noise 20 {limit}")
    assert tree("streamed") == tree("whole")


def test_a_burst_of_large_photos_is_joined_in_areas(astronaut, with_noise, records, monkeypatch):
    for name, value in {"_LARGE_FRAME": 9999, "_STRIDE": 80, "_MARGIN": 16}.items():
        monkeypatch.setattr(plan, name, value)
    monkeypatch.setattr("sosboost.blocks.join._FADE", 8)
    scene = astronaut[:80, :80]
    for folder, frames in (("alike", [scene] * 3), ("unlike", [scene, 255 - scene[::-1, ::-1]])):
        save_frames(np.uint8(frames), folder + "/{}.png")
    line = "denoise --add-noise 20 --preset fast"
    joined, alone, unlike = (
        records(f"{line} {files}") for files in ("alike --sequence", "alike", "unlike --sequence")
    )
    assert [one["neighbours"]["frames_joined"] for one in joined] == [1] * 3
    assert joined[1]["psnr"] > alone[1]["psnr"] + 1
    assert unlike[0]["psnr"] == pytest.approx(alone[0]["psnr"], abs=0.3)
    assert unlike[0]["neighbours"] is None
