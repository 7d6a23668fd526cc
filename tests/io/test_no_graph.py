"""Files that hold no graph, or far more than their size suggests."""

import bz2
import gzip
import io
import json
import lzma
import math
import os
import pickle
import tarfile
import threading
import tracemalloc
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from files import SAVINGS, edges

import cbm_torch as cbm
from cbm_torch.io import compression, text

NETWORK = nx.path_graph(3)


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 12\n", "Git LFS"),
        ("../.git/annex/objects/a/b/c.csv", "git-annex"),
        ("\n\n<!-- saved -->\n<HTML lang=en>\n<p>Sign in\n", "HTML"),
        ("<h1>Not here</h1>", "HTML"),
        ("429: Too Many Requests\nTry again\n", "server's error"),
        ("403 Forbidden\n", "server's error"),
        ("Entry not found", "server's error"),
        ('<?xml version="1.0"?>\n<Error><Code>Denied</Code></Error>', "server's error"),
        ('<?xml version="1.0"?>\n<rss></rss>', "XML"),
        ("\n".join(nx.generate_gexf(NETWORK)), "GEXF"),
        (json.dumps(nx.to_dict_of_lists(NETWORK), indent=1), "JSON"),
        (json.dumps(list(NETWORK.edges)), "JSON"),
        ('{"a": 1, "b": 2}\n{"a": 2, "b": 3}\n', "JSON"),
        ("digraph G {\na -> b\n}\n", "DOT"),
        ("", "empty"),
        (" \n\n", "empty"),
        ("# nothing but a remark\n", "empty"),
    ],
)
def test_text_that_is_no_graph(content, message, saving, read):
    for format in (None, "edgelist", "adjlist"):
        with pytest.raises(ValueError, match=message):
            read(SAVINGS[saving](content), format=format)


@pytest.mark.parametrize(
    "pair", ["<a> <b>", "[[a]] [[b]]", "{a} {b}", "Gone Conflict", "version 2b"]
)
def test_names_that_start_like_something_else(pair, read):
    assert edges(read(pair)) == {tuple(pair.split()): 1}


def test_binary_files_that_are_no_graph(read):
    with tarfile.open(fileobj=(tar := io.BytesIO()), mode="w:bz2") as archive:
        archive.addfile(tarfile.TarInfo("graph/out.graph"))
    twice = gzip.compress(gzip.compress(b"1 2\n"))
    for content, message in [
        (tar.getvalue(), "tar"),
        (pickle.dumps({}), "pickle"),
        (twice, "twice"),
    ]:
        with pytest.raises(ValueError, match=f"it is .*{message}"):
            read(content)


@pytest.fixture
def small_allowance(monkeypatch):
    monkeypatch.setattr(compression, "FREE_BYTES", 2**21)
    monkeypatch.setattr(text, "CHUNK_BYTES", 2**16)


@pytest.mark.usefixtures("small_allowance")
@pytest.mark.parametrize(
    "pack", [gzip.compress, bz2.compress, lambda b: lzma.compress(b, preset=0)]
)
@pytest.mark.parametrize("start", [b"", b"graph [\n"])
def test_a_file_that_expands_too_far_takes_no_memory(start, pack, read, monkeypatch):
    # The real allowance. From Python 3.12 on gzip reads 128 KiB ahead, which hides 4 MB of text.
    monkeypatch.setattr(compression, "FREE_BYTES", 2**26)
    content = pack(start + b"1 2\n") + pack(b"1 2\n" * 2**16) * 2**9
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"expands [\d,]+ times.*max_expansion"):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < compression.FREE_BYTES / 4
    finally:
        tracemalloc.stop()


@pytest.mark.usefixtures("small_allowance")
def test_the_limit_can_be_lifted(read):
    np.savez_compressed(arrays := io.BytesIO(), edges=np.full((2**21, 2), 1, np.int16))
    for content in (gzip.compress(b"1 1\n" * 2**21), arrays.getvalue()):
        with pytest.raises(ValueError, match="expands"):
            read(content)
        for limit in (2000, math.inf):
            assert edges(read(content, max_expansion=limit)) == {(1, 1): 2**21}


@pytest.mark.usefixtures("small_allowance")
def test_a_pipe_is_read_once_and_under_the_limit(tmp_path):
    def piped(rows):
        writer = threading.Thread(target=path.write_bytes, args=[gzip.compress(b"1 2\n" * rows)])
        writer.start()
        try:
            return cbm.read_graph(path)
        finally:
            writer.join()

    os.mkfifo(path := tmp_path / "pipe")
    assert edges(piped(2**17)) == {(1, 2): 2**17}
    with pytest.raises(ValueError, match="expands"):
        piped(2**21)


@pytest.mark.usefixtures("small_allowance")
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_file_whose_readers_share_one_position(pack, tmp_path, monkeypatch):
    """As /dev/stdin is on macOS, when the shell gives it a file."""
    (path := tmp_path / "stdin").write_bytes(pack(b"1 2\n" * 2**17))
    with path.open("rb") as shared, monkeypatch.context() as patch:
        patch.setattr(Path, "open", lambda _, mode: os.fdopen(os.dup(shared.fileno()), mode))
        graph = cbm.read_graph(path)
    assert edges(graph) == {(1, 2): 2**17}
