import json

import numpy as np
import pytest
import torch
from graphs import assert_product, assert_same_matrix, data_path, real_graph

import cbm_torch as cbm
from cbm_torch.cli import main


@pytest.fixture
def tiny(tmp_path):
    """Node 0 has the interval 1 to 3 and 5. Node 1 copies three of those, and node 2 only one."""
    bits = "00101 1 010 011 010 0100011" + "00100 01 010 00100" + "010 001 010 010" + "111"
    packed = np.packbits([int(bit) for bit in bits.replace(" ", "")])
    (tmp_path / "a.graph").write_bytes(packed.tobytes())
    settings = "graphclass=BVGraph nodes=6 arcs=8 windowsize=2 minintervallength=2 zetak=3"
    (tmp_path / "a.properties").write_text(settings.replace(" ", "\n"))
    return tmp_path / "a.graph"


def test_references_that_save_become_parents(tiny, builds):
    for path in (tiny, tiny.with_suffix(""), tiny.with_suffix(".properties")):
        A = cbm.load(path)
        assert A.to_scipy().tolil().rows.tolist() == [[1, 2, 3, 5], [1, 2, 3], [1], [], [], []]
        assert A.storage.plan.parent.tolist() == [-1, 0, -1, -1, -1, -1]
        assert (A.entries, A.report().subtracts) == (6, True)
    assert not builds
    assert (A @ torch.tensor([0, 1, 1, 1, 0, torch.nan]))[1] == 3


def test_what_else_may_have_the_name(tiny):
    cbm.save(cbm.compress(torch.eye(2)), tiny)
    assert cbm.load(tiny).shape == (2, 2)
    tiny.write_text("version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 9\n")
    with pytest.raises(ValueError, match="Git LFS"):
        cbm.read_graph(tiny)
    tiny.write_bytes(b"\x2c")
    with pytest.raises(ValueError, match=r"a\.graph: .*the file ends"):
        cbm.load(tiny)


@pytest.mark.parametrize(
    ("flags", "kept"), [([], True), (["--add-only"], False), (["--method", "auto"], False)]
)
def test_the_command_keeps_the_references(flags, kept, tiny, builds, capsys):
    output = tiny.with_name("out.safetensors")
    assert main(["compress", str(tiny), "-o", str(output), "--json", *flags]) == 0
    assert json.loads(capsys.readouterr().out)["subtracts"] == kept
    assert builds == ([] if kept else ["auto"])
    assert_same_matrix(cbm.load(output).to_scipy(), cbm.read_graph(tiny).matrix)


def test_a_web_graph(builds):
    A, matrix = cbm.load(data_path("formats/cnr-2000.graph")), real_graph("cnr-2000")
    assert_same_matrix(A.to_scipy(), matrix)
    assert A.entries < A.nnz / 2
    x = torch.rand(A.shape[0], 9)
    assert_product(A @ x, matrix, x)
    assert_product(A.T @ x, matrix.T, x)
    scores = cbm.pagerank(A)
    assert not builds
    assert (scores - cbm.pagerank(matrix)).abs().sum() < 2e-9
