"""A writer that is killed, or that runs beside another."""

import os
import signal
import subprocess
import sys

import pytest

from cbm_torch.io import atomic

# Runs the module's file alone, so that the writer need not wait for torch.
KILLED_WRITER = """import os, pathlib, runpy, signal, sys
module, path, step = sys.argv[1:]
die = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
setattr(pathlib.Path if step == "replace" else os, step, die)
with runpy.run_path(module)["replacing"](pathlib.Path(path)) as file:
    file.write(b"new")
"""


def has_nameless_files(folder):
    try:
        os.close(os.open(folder, os.O_TMPFILE | os.O_WRONLY))
    except (AttributeError, OSError):
        return False
    return True


def kill_a_writer(path, step):
    command = [sys.executable, "-c", KILLED_WRITER, atomic.__file__, path, step]
    assert subprocess.run(command, check=False).returncode == -signal.SIGKILL


def test_a_writer_killed_while_it_writes_leaves_nothing(tmp_path):
    if not has_nameless_files(tmp_path):
        pytest.skip("this system has no O_TMPFILE")
    (tmp_path / "file").write_bytes(b"old")
    kill_a_writer(tmp_path / "file", "fsync")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"file": b"old"}


def test_the_next_write_removes_what_a_killed_writer_left(tmp_path):
    (tmp_path / "download.partial").touch()
    kill_a_writer(tmp_path / "file", "replace")
    assert len(os.listdir(tmp_path)) == 2
    with atomic.replacing(tmp_path / "other") as file:
        file.write(b"other")
    assert sorted(os.listdir(tmp_path)) == ["download.partial", "other"]


@pytest.mark.parametrize("nameless", [True, False])
def test_a_living_writers_file_is_left_alone(nameless, tmp_path, monkeypatch):
    if not nameless:
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    (tmp_path / "first").touch(0o600)
    with atomic.replacing(tmp_path / "first") as first:
        first.write(b"1")
        with atomic.replacing(tmp_path / "second") as second:
            second.write(b"2")
    found = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    assert found == {"first": b"1", "second": b"2"}
    assert (tmp_path / "first").stat().st_mode & 0o777 == 0o600


def test_a_file_that_cannot_be_linked_is_copied(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError("this file system has no hard links")

    monkeypatch.setattr(os, "link", refuse)
    (tmp_path / "file").touch(0o600)
    with atomic.replacing(tmp_path / "file") as file:
        file.write(b"new" * 100_000)
    assert os.listdir(tmp_path) == ["file"]
    assert (tmp_path / "file").read_bytes() == b"new" * 100_000
    assert (tmp_path / "file").stat().st_mode & 0o777 == 0o600
