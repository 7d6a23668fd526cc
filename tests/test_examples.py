import shutil

import scipy.sparse as sp
from graphs import ROOT, clustered, data_path, run_python

EXAMPLES = ROOT / "examples"


def test_gcn_inference_needs_no_download_and_leaves_nothing(tmp_path):
    assert "outputs agree" in run_python(EXAMPLES / "gcn_inference.py", cwd=tmp_path).stdout
    assert not any(tmp_path.iterdir())


def test_gcn_inference_on_a_file(tmp_path, rng):
    sp.save_npz(tmp_path / "graph.npz", clustered(rng, 50, 50))
    assert "50 nodes" in run_python(EXAMPLES / "gcn_inference.py", tmp_path / "graph.npz").stdout


def test_gcn_inference_twice_on_a_pyg_data_set(tmp_path):
    shutil.copytree(data_path("planetoid/Cora/raw"), tmp_path / "Cora/raw")
    for _ in range(2):
        result = run_python(EXAMPLES / "gcn_inference.py", "cora", "--root", tmp_path)
        assert "2,708 nodes, 10,556 edges" in result.stdout
