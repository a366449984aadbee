"""ND2. No open library writes it, so the files are put together here."""

import struct
from pathlib import Path

import imagecodecs
import numpy as np
import pytest

pytest.importorskip("nd2")

MAP = b"ND2 CHUNK MAP SIGNATURE 0000001!"
TIME, POSITIONS = 1, 2


def variant(fields):
    """Nikon's binary form of nested values."""
    data = b""
    for key, value in fields.items():
        name = f"{key}\0".encode("utf-16-le")
        if isinstance(value, dict):
            inner = variant(value)
            head = struct.pack("<IQ", len(value), 14 + len(name) + len(inner))
            kind, body = 11, head + inner + bytes(8 * len(value))
        elif isinstance(value, str):
            kind, body = 8, f"{value}\0".encode("utf-16-le")
        else:
            kind, code = {bool: (1, "?"), int: (3, "<I"), float: (6, "<d")}[type(value)]
            body = struct.pack(code, value)
        data += bytes([kind, len(name) // 2]) + name + body
    return data


def loop(kind, count, inner=None):
    fields = {"uiCount": count, "dStart": 0.0, "dDuration": 0.0, "dPeriod": 1000.0}
    fields |= dict.fromkeys(("dAvgPeriodDiff", "dMinPeriodDiff", "dMaxPeriodDiff"), 0.0)
    if kind == POSITIONS:
        point = {"dPosX": 0.0, "dPosY": 0.0, "dPosZ": 0.0, "dPFSOffset": 0.0, "dPosName": ""}
        points = {f"i{at:010}": point for at in range(count)}
        fields = {"uiCount": count, "bUseZ": False, "bRelativeXY": False, "Points": points}
    nested = {"ppNextLevelEx": {"i0000000000": inner}} if inner else {}
    return {"eType": kind, "uLoopPars": fields} | nested


def write_nd2(frames, names=("Camera",), loops=None, planned=0, seconds=1.0, pixel=0.5):
    count, (height, width, samples) = planned or len(frames), frames.shape[1:]
    bits = frames.itemsize * 8
    attributes = {"uiWidth": width, "uiWidthBytes": frames[0, 0].nbytes, "uiHeight": height}
    attributes |= {"uiComp": samples, "uiBpcInMemory": bits, "uiBpcSignificant": bits}
    attributes |= {"uiSequenceCount": count, "eCompression": 2}
    plane = {
        "uiCompCount": samples // len(names),
        "uiColor": 255,
        "pFluorescentProbe": {"m_sName": ""},
    }
    planes = {f"a{at}": plane | {"sDescription": name} for at, name in enumerate(names)}
    picture = {"bCalibrated": bool(pixel), "dCalibration": float(pixel)}
    picture["sPicturePlanes"] = {"uiCount": len(names), "uiCompCount": samples, "sPlaneNew": planes}
    chunks = {
        b"ImageAttributesLV!": variant({"SLxImageAttributes": attributes}),
        b"ImageMetadataSeqLV|0!": variant({"SLxPictureMetadata": picture}),
        b"CustomData|AcqTimesCache!": (np.arange(count) * 1000.0 * seconds).tobytes(),
    } | ({b"ImageMetadataLV!": variant({"SLxExperiment": loops})} if loops else {})

    def chunk(name, body):
        return struct.pack("<IIQ", 0x0ABECEDA, len(name), len(body)) + name + body

    data, index = chunk(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0")), b""
    for name, body in chunks.items():
        index += name + struct.pack("<QQ", len(data), len(body))
        data += chunk(name, body)
    for at, frame in enumerate(frames):
        name, body = b"ImageDataSeq|%d!" % at, bytes(8) + frame.tobytes()
        index += name + struct.pack("<QQ", len(data), len(body))
        data += chunk(name.ljust(4072, b"\0"), body)
    index += MAP + struct.pack("<Q", len(data))
    Path("a.nd2").write_bytes(data + chunk(b"ND2 FILEMAP SIGNATURE NAME 0001!", index))


@pytest.fixture
def converted(cli, images_in):
    """The images of the output, and the notes."""

    def run():
        notes = cli("denoise a.nd2 -o b.tif --sigma 0").stderr
        return images_in("b.tif"), notes

    return run


def test_positions_become_images_with_the_measured_interval(converted, noise, check_guards):
    data, names = noise(3, 2, 6, 5, 2, dtype="u2"), ["5-FAM", "µ & co"]
    write_nd2(data.reshape(6, 6, 5, 2), names, loop(TIME, 3, loop(POSITIONS, 2)), seconds=4.52)
    for (axes, pixels, ome), own in zip(converted()[0], data.transpose(1, 0, 4, 2, 3), strict=True):
        np.testing.assert_array_equal(pixels, own)
        assert (axes, [one["Name"] for one in ome["Channel"]]) == ("TCYX", names)
        assert (ome["PhysicalSizeX"], ome["TimeIncrement"]) == pytest.approx((0.5, 9.04))
    check_guards(Path("a.nd2"), data.size)


def test_colour_is_stored_as_bgr_and_no_size_is_made_up(converted, photo):
    write_nd2(photo[None, ..., ::-1], pixel=0)
    ((_, pixels, ome),), _ = converted()
    np.testing.assert_array_equal(pixels, photo)
    assert not any(key.startswith("PhysicalSize") for key in ome)


def test_a_stopped_recording_keeps_its_real_frames(converted, noise):
    write_nd2(frames := noise(2, 6, 5, 1, dtype="u2"), loops=loop(TIME, 4), planned=4)
    ((_, pixels, _),), notes = converted()
    np.testing.assert_array_equal(pixels, frames[..., 0])
    assert "only 2 of the 4 frames" in notes


def test_the_first_version_is_not_taken_for_jpeg_2000(converted, noise):
    def xml(fields):
        kinds = {int: "lx_int32", float: "double", str: "CLxStringW"}
        return "".join(
            f"<{key}>{xml(value)}</{key}>"
            if isinstance(value, dict)
            else f'<{key} runtype="{kinds[type(value)]}" value="{value}"/>'
            for key, value in fields.items()
        )

    planes, filler = noise(2, 16, 16, dtype="u2"), {"A": 1, "B": 1}
    listed = {
        f"_0{at}": {"CompCount": 1, "OpticalConfigName": name, "Color": 255}
        for at, name in enumerate("DG")
    }
    picture = {"Calibration": 0.5, "Calibrated": 1}
    picture["PicturePlanes"] = {"Count": 2, "CompCount": 2, "Plane": listed}
    described = {b"VCAL": filler, b"TINF": filler, b"VIMD": picture}
    described |= {
        b"ARTT": {"AdvancedImageAttributes": filler},
        b"AIM1": {"Type": 6, "LoopPars": filler},
    }
    parts = [
        (b"jp2c", b"LUNK", imagecodecs.jpeg2k_encode(one, codecformat="j2k")) for one in planes
    ]
    for key, fields in described.items():
        parts.append(
            (b"xml ", key, f'<?xml version="1.0"?><variant>{xml(fields)}</variant>'.encode())
        )
    first = imagecodecs.jpeg2k_encode(planes[0], codecformat="jp2")
    data = first[: first.index(b"jp2c") - 4]
    index = [struct.pack("<8sQ", b"jp2h", data.index(b"jp2h") - 4)]
    for kind, key, body in parts:
        index.append(struct.pack("<8sQ", kind + key, len(data)))
        data += (8 + len(body)).to_bytes(4) + kind + body
    end = len(index).to_bytes(4) + b"".join(index) + b"LABORATORY IMAGING ND BOX MAP 00"
    Path("a.nd2").write_bytes(data + end + struct.pack("<Q", len(end) + 8))
    ((axes, pixels, ome),), _ = converted()
    np.testing.assert_array_equal(pixels, planes)
    assert (axes, ome["PhysicalSizeX"]) == ("CYX", 0.5)
