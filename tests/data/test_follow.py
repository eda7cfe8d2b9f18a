"""Following a file's bytes. Each test writes between two looks, so none rests on timing."""

import os

import pytest

from seamline import SeamlineError
from seamline.data.live import follow


@pytest.fixture
def log(tmp_path, monkeypatch):
    monkeypatch.setattr("seamline.data.live.chunks._POLL_SECONDS", 0)
    return tmp_path / "log.csv"


def news(chunks):
    """All that comes before the next wait, with a bar where another file begins."""
    return b"".join(chunk or b"|" for chunk in iter(chunks.__next__, b""))


def append(path, data):
    with path.open("ab") as file:
        file.write(data)


def test_a_file_is_awaited_with_one_note_and_then_followed(log, caplog):
    chunks = follow(str(log))
    assert news(chunks) == news(chunks) == b""
    assert caplog.messages == [f"{log}: no such file or directory; waiting for it."]
    large = os.urandom(2_000_000)
    append(log, large)
    assert news(chunks) == large
    append(log, b"more")
    assert (news(chunks), news(chunks)) == (b"more", b"")


def test_the_old_file_is_read_until_the_new_one_is_written(log):
    append(log, b"1")
    chunks = follow(str(log))
    assert news(chunks) == b"1"
    old = log.rename(log.with_suffix(".1"))
    append(old, b"2")
    assert news(chunks) == b"2"
    log.touch()
    assert news(chunks) == b""
    append(old, b"3")
    append(log, b"4")
    assert news(chunks) == b"3|4"


def test_no_file_is_lost_to_rotations_while_it_catches_up(log):
    append(log, b"1" * 3_000_000)
    chunks, seen = follow(str(log)), b""
    for data in (b"2", b"3"):
        seen += next(chunks)
        log.unlink()
        append(log, data)
    assert seen + news(chunks) == b"1" * 3_000_000 + b"|2|3"


@pytest.mark.parametrize("new", [b"", b"a\n7\n", b"a\n7\n8\n", b"a\n7\n8\n9\n"])
def test_a_truncated_file_is_read_again_whatever_its_size(log, caplog, new):
    append(log, b"a\n1\n2\n")
    chunks = follow(str(log))
    news(chunks)
    log.write_bytes(new)
    assert news(chunks) == b"|" + new
    assert "was truncated" in caplog.text


def test_a_named_pipe_is_awaited_and_read_to_its_end(log):
    os.mkfifo(log)
    chunks = follow(str(log))
    assert news(chunks) == b""
    append(log, b"a\n1\n")
    assert list(chunks) == [b"a\n1\n"]


@pytest.mark.parametrize("name", ["", "*.csv", "log.csv.gz", "log.xlsx", "log.parquet", "log.npy"])
def test_what_cannot_be_followed_is_refused_and_not_awaited(tmp_path, name):
    with pytest.raises(SeamlineError, match=r"not one local file|not plain text"):
        follow(str(tmp_path / name))


def test_on_windows_a_file_is_followed_without_being_held_open(log, monkeypatch):
    monkeypatch.delattr(os, "O_NONBLOCK")
    chunks = follow(str(log))
    assert news(chunks) == b""
    append(log, b"a\n1\n")
    assert news(chunks) == b"a\n1\n"
    append(log, b"2\n")
    assert news(chunks) == b"2\n"
    log.rename(log.with_suffix(".1"))
    append(log, b"a\n3\n4\n5\n")
    assert news(chunks) == b"|a\n3\n4\n5\n"
