import errno
import subprocess
import sys

import filelock
import pytest

from sosboost.io.publish import publish, publish_folder, remove_leftovers


def test_the_name_appears_only_with_the_whole_file(tmp_path):
    path = tmp_path / "new" / ("é" * 120 + ".png")
    with publish(path) as file:
        file.write(b"whole")
        assert [other.name[0] for other in path.parent.iterdir()] == [".", "."]  # part and lock
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == b"whole"
    (tmp_path / "plain").touch()
    assert path.stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_an_interrupt_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "a.png"
    path.write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), publish(path) as file:
        file.write(b"part")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == b"old"


def test_the_parts_of_a_dead_writer_go_and_those_of_a_live_one_stay(tmp_path):
    script = """if True:
        import os, pathlib, sys
        from sosboost.io.publish import publish, publish_folder
        folder = pathlib.Path(sys.argv[1])
        with publish(folder / "a.png"), publish_folder(folder / "a.zarr") as store:
            (store / "chunk").touch()
            os._exit(9)
    """
    subprocess.run([sys.executable, "-c", script, tmp_path], check=False)
    (tmp_path / ".sosboost-0123456789abcdef.part").touch()  # as releases without locks left them
    (tmp_path / ".sosboost-mine.part").touch()
    with publish(tmp_path / "b.png"), publish_folder(tmp_path / "b.zarr"):
        assert remove_leftovers(tmp_path) == 3
    names = sorted(path.name for path in tmp_path.iterdir())
    assert names == [".sosboost-mine.part", "b.png", "b.zarr"]


@pytest.mark.parametrize("error", [OSError(errno.ENOLCK, "No locks"), filelock.Timeout("")])
def test_a_disk_without_locks_gets_its_file_and_loses_no_part(tmp_path, monkeypatch, error):
    def acquire(lock):
        raise error

    monkeypatch.setattr(filelock.FileLock, "acquire", acquire)
    with publish(tmp_path / "a.png") as file:
        file.write(b"whole")
        assert remove_leftovers(tmp_path) == 0
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"whole"]
