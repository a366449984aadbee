import pytest

from sosboost.io.publish import publish


def test_the_name_appears_only_with_the_whole_file(tmp_path):
    path = tmp_path / "new" / ("é" * 120 + ".png")
    with publish(path) as file:
        file.write(b"whole")
        assert [other.name[0] for other in path.parent.iterdir()] == ["."]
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
