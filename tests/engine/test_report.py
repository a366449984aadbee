import io
import json
import os
import pickle
import re
import shutil
import subprocess
from base64 import b64decode
from contextlib import closing
from html import unescape
from html.parser import HTMLParser

import numpy as np
import pytest
from PIL import Image, ImageOps

from sosboost.engine.results.report import Frame, Report, make_preview, page

pytestmark = pytest.mark.filterwarnings("error")


def frames(height=40, width=50, channels=1):
    """A noisy and a clean 8-bit ramp."""
    ramp = np.linspace(40, 210, width).round()
    clean = np.broadcast_to(ramp[:, None], (height, width, channels))
    noise = np.random.default_rng(0).normal(0, 8, clean.shape).round()
    return (clean + noise).astype(np.uint8), clean.astype(np.uint8)


def preview_of(before, after, black=0, data_range=255, batch_size=1):
    return make_preview(before, after, black, data_range, batch_size=batch_size)


def decoded(data):
    return np.asarray(Image.open(io.BytesIO(data))).astype(int)


def record(name, **fields):
    return {"input": name, "status": "ok", "error": None, "psnr": None, **fields}


def page_of(entries, title="A run", expected=0):
    target = io.BytesIO()
    with closing(Report(title, expected, title)) as report:
        for entry in entries:
            report.add(*entry)
        report.write(target)
    return target.getvalue().decode()


def tags_in(html):
    tags = []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(html)
    return tags


@pytest.mark.parametrize("channels", [1, 3])
def test_eight_bit_pixels_are_shown_exactly(channels):
    before, after = frames(channels=channels)
    preview = pickle.loads(pickle.dumps(preview_of(before, after)))
    np.testing.assert_array_equal(decoded(preview.before)[..., :channels], before)
    np.testing.assert_array_equal(decoded(preview.after)[..., :channels], after)
    assert preview.stretched_from is None


def removed_in(preview):
    """In units of the local noise."""
    return (decoded(preview.removed)[..., 0] / 127.5 - 1) * 3


def test_the_removed_picture_is_the_signed_difference_in_units_of_the_noise():
    before, after = frames()
    preview = preview_of(before, after)
    difference = before[..., 0].astype(int) - after[..., 0]
    np.testing.assert_allclose(removed_in(preview), (difference / 8).clip(-3, 3), atol=0.45)
    assert preview.removed_size == pytest.approx(8, rel=0.1)


def test_noisier_shadows_leave_no_outline_but_lost_detail_does():
    after = np.where(np.arange(100) < 50, 30.0, 200.0) + np.zeros((100, 1))
    before = np.random.default_rng(0).normal(after, np.where(after < 100, 12, 2))
    before[20, 50:] += 5
    shown = removed_in(preview_of(before[..., None], after[..., None]))
    assert (shown[30:, :50].std(), shown[30:, 50:].std()) == pytest.approx((1, 1), abs=0.08)
    assert shown[20, 50:].mean() > 2


@pytest.mark.parametrize("orientation", range(1, 9))
def test_the_crop_and_the_thumbnail_that_marks_it_are_upright(orientation):
    stored = np.full((200, 400, 3), 20, np.uint8)
    stored[130:190, 300:360] = np.random.default_rng(0).integers(0, 255, (60, 60, 1))
    image = Image.fromarray(stored)
    image.getexif()[274] = orientation
    upright, part = np.array(ImageOps.exif_transpose(image)), stored[100:, 200:]
    frame = Frame((200, 400), (100, 200), stored, image.getexif().tobytes())
    preview = make_preview(part, part, 0, 255, batch_size=5000, clean=255 - part, frame=frame)
    (left, top), (width, height) = preview.corner, preview.size
    crop = upright[top : top + height, left : left + width]
    assert preview.image_size == upright.shape[1::-1] and crop.std() > 30
    np.testing.assert_array_equal(decoded(preview.after), crop)
    np.testing.assert_array_equal(decoded(preview.clean), 255 - crop)
    thumbnail = decoded(preview.thumbnail.data)
    yellow = np.argwhere(thumbnail[..., 0] - thumbnail[..., 2] > 100)
    assert thumbnail.shape[:2] == tuple(side // 5 for side in upright.shape[:2])
    assert yellow.mean(axis=0) * 5 == pytest.approx((top + height / 2, left + width / 2), abs=8)
    html = page_of([(record("a"), preview)])
    assert 'class="whole"' in html and 'class="clean"' in html


def test_noise_below_one_display_level_still_shows_as_removed():
    before, after = frames()
    deep = after * np.uint16(257)
    preview = preview_of(deep + (before.astype(int) - after), deep, data_range=65535)
    assert decoded(preview.removed).std() > 30


@pytest.mark.parametrize(
    ("dtype", "gain", "offset", "data_range"),
    [("u2", 16, 0, 65535), ("i2", 4, -9000, 65535), ("f4", 1e-9, 0, 1), ("f8", 1, 1e9, 255)],
)
def test_dim_and_offset_data_is_stretched_and_said_to_be(dtype, gain, offset, data_range):
    before, after = ((frame * float(gain) + offset).astype(dtype) for frame in frames())
    preview = preview_of(before, after, data_range=data_range)
    low, high = preview.stretched_from
    expected = ((after.astype(float) - low) / (high - low) * 255).clip(0, 255)
    np.testing.assert_allclose(decoded(preview.after)[..., :1], expected, atol=0.51)
    assert np.ptp(decoded(preview.before)) == 255
    assert "Contrast is stretched" in page_of([(record("a"), preview)])


def test_a_large_image_is_cropped_where_the_detail_is():
    image = np.full((900, 1300, 1), 20, np.uint8)
    image[750:, 1100:] = np.random.default_rng(0).integers(0, 255, (150, 200, 1))
    preview = preview_of(image, image, batch_size=5000)
    (left, top), (width, height) = preview.corner, preview.size
    assert left >= 1100 and top >= 750
    crop = image[top : top + height, left : left + width]
    np.testing.assert_array_equal(decoded(preview.after)[..., :1], crop)
    html = page_of([(record("a"), preview)])
    assert f"1300 &times; 900 pixels; shown is a 80 &times; 80 crop at x = {left}," in html
    assert "Nothing was removed" in html


def test_pixels_that_are_not_numbers_are_transparent():
    before, after = (frame.astype(np.float32) for frame in frames())
    before[3, 4], before[5, 6] = np.nan, np.inf
    shown = decoded(preview_of(before, after).before)
    assert np.argwhere(shown[..., 3] == 0).tolist() == [[3, 4], [5, 6]]
    np.testing.assert_array_equal(shown[6:, :, :1], before[6:])


@pytest.mark.parametrize("value", [0, 7, np.nan])
@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 700, 3)])
def test_degenerate_images(value, shape):
    preview = preview_of(np.full(shape, value), np.full(shape, value))
    assert decoded(preview.before).shape[:2] == (1, min(shape[1], 512))
    assert preview.removed_size == 0 and preview.stretched_from is None


def test_a_thousand_noisy_colour_images_all_fit_in_the_page():
    entry = record("a"), preview_of(*frames(600, 600, 3), batch_size=1000)
    assert (len(page_of([entry] * 2)) - len(page_of([entry]))) * 1000 < 50_000_000


def test_pictures_stop_at_the_size_limit_and_the_page_says_so(monkeypatch):
    monkeypatch.setattr(page, "PICTURE_BYTES", 100)
    html = page_of([(record(name), preview_of(*frames())) for name in "abc"])
    assert html.count('class="compare"') == 1 and html.count("<tr data-card") == 3
    assert "the last 2 have no pictures" in html


def test_the_page_is_self_contained():
    preview = preview_of(*frames())
    tags = tags_in(page_of([(record("a"), preview)]))
    links = [value for _, tag in tags for key, value in tag.items() if key in ("src", "href")]
    assert all(link.startswith(("data:", "#")) for link in links)
    images = {b64decode(tag["src"].split(",")[1]) for name, tag in tags if name == "img"}
    assert images == {preview.before, preview.after, preview.removed}


def test_names_and_messages_stay_text():
    def page_with(words):
        fields = {"error": words, "denoiser": words, "warnings": [words]}
        fields["gate"] = {"verdict": "fail", "why": words}
        return page_of([(record(words, **fields), preview_of(*frames()))], title=words)

    name = "\"'></title><img src=x><!-- spooled --> $script &amp; {0} é"
    assert tags_in(page_with(name)) == tags_in(page_with("plain"))
    assert unescape(page_with(name)).count(name) == page_with("PLAIN").count("PLAIN")
    assert r"a\udcff\nb" in page_with("a\udcff\nb")


def test_the_summary_counts_every_status_and_averages_what_was_measured():
    records = [
        record("a", psnr=30.0, psnr_plain=29.0, scheme="sos"),
        record("b", psnr=33.0, psnr_plain=33.5, scheme="sos"),
        record("c", status="failed", error="c: damaged"),
        record("d", status="skipped"),
    ]
    html = page_of([(each, None) for each in records], expected=6)
    assert "4 images: 2 ok, 1 failed, 1 skipped. The run stopped after 4 of 6." in html
    assert "c: damaged" in html
    footer = html.split("<tfoot>")[1]
    assert re.findall(r">([-+.\d]+)</td>", footer) == ["31.25", "31.50", "+0.25"]
    assert "0 images." in page_of([])


def test_the_columns_that_are_shown_are_explained_beside_the_whole_benefit():
    html = page_of([(record("a", psnr_noisy=20.0, psnr_plain=31.24, psnr=31.6), None)])
    assert re.findall("<dt>(.*?)</dt>", html) == ["noisy dB", "plain dB", "PSNR dB", "gain dB"]
    assert "went from 20.00 to 31.60 dB (+11.60)" in html


def test_each_image_has_its_gates_verdict_with_the_baseline_and_the_change():
    passed = {"verdict": "pass", "baseline": 30.0, "change": 0.5, "why": None}
    failed = {"verdict": "fail", "baseline": 31.0, "change": -2.0, "why": "it fell"}
    records = record("a", psnr=30.5, gate=passed), record("b", psnr=29.0, gate=failed)
    html = page_of([(each, None) for each in records])
    rows = [re.findall(r">([^<]+)<", row) for row in re.findall("<tr data-card.*", html)]
    assert rows == [
        ["a", "ok", "Gate passed", "30.50", "30.00", "+0.50"],
        ["b", "ok", "Gate failed: it fell", "29.00", "31.00", "-2.00"],
    ]
    assert "The gate failed for 1 of 2." in html and "<dt>change</dt>" in html


def test_a_stack_shows_how_much_of_its_scene_was_removed():
    html = page_of([(record("a", scene_removed=[0.134, None]), preview_of(*frames()))])
    assert "Scene removed: <b>0.13, none</b>" in html


def test_the_curve_places_each_measured_step():
    html = page_of([(record("a", psnr_steps=[30.0, 32.0, None, 31.0]), None)])
    (x1, y1), (x2, y2), (x4, y4) = (
        (float(tag["cx"]), float(tag["cy"])) for name, tag in tags_in(html) if name == "circle"
    )
    assert (x2 - x1) / (x4 - x1) == pytest.approx(1 / 3, abs=0.01)
    assert y2 < y1 and y4 == pytest.approx((y1 + y2) / 2)
    assert "<svg" not in page_of([(record("a"), preview_of(*frames()))])


USER = """<iframe src="report.html" height="900" onload="use(contentDocument)"></iframe>
<script>function use(page) {
  const all = (selector) => [...page.querySelectorAll(selector)].filter((each) => !each.hidden);
  const names = () => [all("tbody tr").map((row) => row.cells[0]), all("section")
    .map((card) => card.firstChild)].map((list) => list.map((each) => each.textContent).join());
  const click = (label) => all("th button").find((each) => each.textContent == label).click();
  const set = (input, value, event) => {
    input.value = value;
    input.dispatchEvent(new Event(event, { bubbles: true }));
  };
  const seen = {}, before = page.querySelector(".before");
  seen.width = before.width;
  set(page.querySelector(".compare input"), 20, "input");
  seen.clip = page.defaultView.getComputedStyle(before).clipPath;
  set(page.getElementById("zoom"), 2, "change");
  seen.zoomed = before.width;
  click("PSNR dB"); seen.up = names();
  click("PSNR dB"); seen.down = names();
  click("image"); seen.named = names();
  set(page.getElementById("filter"), "A1", "input"); seen.filtered = names();
  document.body.textContent = JSON.stringify(seen);
}</script>"""


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_sorting_filtering_zoom_and_the_slider_in_a_browser(tmp_path):
    scores = {"a10": 30.0, "b": None, "a2": 100.0, "c": 9.0}
    entries = [(record(name, psnr=psnr), preview_of(*frames())) for name, psnr in scores.items()]
    (tmp_path / "report.html").write_text(page_of(entries))
    (tmp_path / "user.html").write_text(USER)
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
    )
    command = ["chromium", *flags.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.append("--no-sandbox")
    command.append((tmp_path / "user.html").as_uri())
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    assert json.loads(re.search("<body>(.*)</body>", dom)[1]) == {
        "width": 50,
        "clip": "inset(0px 80% 0px 0px)",
        "zoomed": 100,
        "up": ["c,a10,a2,b"] * 2,
        "down": ["a2,a10,c,b"] * 2,
        "named": ["a2,a10,b,c"] * 2,
        "filtered": ["a10"] * 2,
    }
