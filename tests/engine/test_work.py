import os

import pytest

from sosboost.engine.tasks.work import publishing, remove_unfinished_files
from sosboost.errors import ImageError


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot delete an open file")
def test_the_file_of_an_abandoned_thread_is_removed_and_never_published(tmp_path):
    with pytest.raises(ImageError), publishing(tmp_path / "a.png") as target:
        target.write(b"half")
        assert sorted(path.suffix for path in tmp_path.iterdir()) == [".lock", ".part"]
        remove_unfinished_files()
        assert list(tmp_path.iterdir()) == []
    assert list(tmp_path.iterdir()) == []


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX modes")
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_replaced_file_keeps_its_permissions_from_the_first_byte(tmp_path, mode):
    path = tmp_path / "a.png"
    path.touch()
    path.chmod(mode)
    with publishing(path) as target:
        assert os.fstat(target.fileno()).st_mode & 0o777 == mode
        target.write(b"new")
    assert (path.stat().st_mode & 0o777, path.read_bytes()) == (mode, b"new")
