import os

import pytest

from positioning.core.errors import InputError
from positioning.core.files import text_output


def write(path, text, then=lambda: None):
    with text_output(path) as out:
        out.write(text)
        then()


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    write(tmp_path / "out", "old")
    with pytest.raises(ZeroDivisionError):
        write(tmp_path / "out", "new", then=lambda: 1 / 0)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_writing_through_a_link_keeps_the_link(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "real")
    write(tmp_path / "link", "new")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "real").read_text() == "new"


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)) as reader:
        write(tmp_path / "pipe", "new")
        assert reader.read() == "new"


@pytest.mark.parametrize("name", ["none/out.csv", "."])
def test_a_path_that_cannot_be_written_is_named(tmp_path, name):
    with pytest.raises(InputError, match=f"cannot write {tmp_path / name}: "):
        write(tmp_path / name, "")
