from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import ExifTags, Image, ImageOps

from sosboost.engine.commands import previewing
from sosboost.engine.results.sheet import GAP, LINE

PREVIEW = "preview -d wavelet --scheme none"


@pytest.fixture
def sheet(run, monkeypatch):
    """The panels that a command line draws, by label, and the sheet's caption."""
    drawn = []

    def draw_sheet(rows, caption, draw=previewing.draw_sheet):
        drawn.append(
            ({label: np.asarray(p) for row in rows for label, p in row}, " ".join(caption))
        )
        return draw(rows, caption)

    monkeypatch.setattr(previewing, "draw_sheet", draw_sheet)

    def sheet(arguments):
        run(f"{PREVIEW} {arguments} -o sheet.png")
        return drawn[-1]

    return sheet


def test_the_sheet_shows_a_detailed_crop_and_what_each_strength_removes(sheet, camera, with_noise):
    clean = np.full((500, 900), 120.0)
    clean[340:468, 700:828] = camera
    noisy = with_noise(clean, 10).clip(0, 255).round().astype(np.uint8)
    Image.fromarray(noisy).save("a.png")
    panels, caption = sheet("a.png")
    left, top, width, height = map(int, caption.split("--crop ")[1].split()[0].split(","))
    assert left <= 710 and left + width >= 818 and top <= 350 and top + height >= 458
    crop = np.s_[top : top + height, left : left + width]
    page = np.asarray(Image.open("sheet.png"))[..., 0]
    bottom = len(page) - (2 * GAP + LINE + height)
    np.testing.assert_array_equal(page[bottom - height : bottom, GAP : GAP + width], noisy[crop])
    assert float(caption.split("sigma ")[1].split()[0]) == pytest.approx(10, rel=0.1)
    assert np.std(panels["--strength 1"][..., 0] - clean[crop]) < 5
    weak, usual, strong = (panels[f"Removed at {each}"][..., 0] for each in (0.7, 1, 1.4))
    assert weak.std() < usual.std() < strong.std()
    lost = noisy[crop].astype(float) - panels["--strength 1"][..., 0]
    assert np.corrcoef(lost.ravel(), usual.ravel())[0, 1] > 0.98


def test_the_noise_comes_from_the_whole_stack(sheet, with_noise):
    stack = with_noise(np.full((5, 2, 96, 96), 3000.0), 40)
    stack[:, 1] += 500 * np.arange(5)[:, None, None]
    stack[3, 1, :40, :40] = 4500
    tifffile.imwrite("a.tif", stack.astype(np.uint16), imagej=True, metadata={"axes": "TCYX"})
    panels, caption = sheet("a.tif --channel 2 --frame 4 --crop 10x10+4+6 --strength 1")
    assert "channel 2 of 2, frame 4 of 5, --crop 4,6,10,10 at 2400%" in caption
    assert float(caption.split("sigma ")[1].split()[0]) == pytest.approx(40, rel=0.15)
    assert np.ptp(panels["Noisy"]) == 0 and "Contrast is stretched" in caption


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_photo_is_shown_and_cropped_upright(sheet, astronaut, orientation):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = orientation
    Image.fromarray(astronaut[:90].astype(np.uint8)).save("a.png", exif=exif)
    panels, _ = sheet("a.png --sigma 0 --strength 1 --crop 5,20,60,30")
    expected = np.asarray(ImageOps.exif_transpose(Image.open("a.png")))[20:50, 5:65]
    for label in ("Noisy", "--strength 1"):
        np.testing.assert_array_equal(panels[label][::4, ::4], expected)


@pytest.mark.parametrize("shape", [(1, 1), (2, 700), (700, 3)])
def test_odd_images_with_missing_pixels_get_a_sheet(sheet, shape):
    pixels = np.random.default_rng(0).random(shape)
    pixels[0, 0] = -9
    np.save("a.npy", pixels)
    panels, _ = sheet("a.npy --sigma 0.1 --no-data -9 --crop 0,0,9,9")
    assert panels["--strength 1"][0, 0, 3] == 0
    assert "Noisy" in sheet("a.npy --sigma 0.1")[0]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("in -o s.png", "in is a folder"),
        ("in/a.png -o in/a.png", "is an input"),
        ("in/a.png -o s.npy", ".png, .tif"),
        ("in/a.png -o s.png --crop 24,0,5,5", "outside its 24x24 pixels"),
        ("in/a.png -o s.png --crop 1,2,0,4", "left,top,width,height"),
        ("in/a.png -o s.png --frame 2", "of 1 frame"),
    ],
)
def test_wrong_usage_is_refused(folder, refused, arguments, cause):
    assert cause in refused(f"{PREVIEW} {arguments}")
    assert not Path("s.png").exists()


def test_a_damaged_image_fails_in_one_line(run):
    Path("a.png").write_text("damaged")
    [message] = run(f"{PREVIEW} a.png -o s.png", code=1).stderr.splitlines()
    assert message.startswith("Error: a.png: ")
