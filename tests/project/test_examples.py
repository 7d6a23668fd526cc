import re
import shutil

import numpy as np
import pytest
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


def test_train_gin_matches_stock_pyg(tmp_path, rng):
    blocks = [clustered(rng, size, size) for size in rng.integers(5, 30, size=80)]
    sp.save_npz(tmp_path / "graphs.npz", sp.block_diag(blocks, format="csr"))
    first = np.cumsum([0, *(block.shape[0] for block in blocks)])
    np.savez(tmp_path / "task.npz", graph_ptr=first, y=rng.integers(3, size=80))
    command = EXAMPLES / "train_gin.py", "--graphs=graphs.npz", "--task=task.npz", "--epochs=1"
    outputs = (run_python(*command, *more, cwd=tmp_path).stdout for more in ([], ["--stock"]))
    ours, stock = (float(re.search(r"loss ([\d.]+)", output)[1]) for output in outputs)
    assert ours == pytest.approx(stock, abs=2e-3)


def test_segment_points_matches_stock_pyg():
    command = EXAMPLES / "segment_points.py", "--steps=3"
    outputs = (run_python(*command, *more).stdout for more in ([], ["--stock"]))
    ours, stock = (float(re.search(r"loss ([\d.]+)", output)[1]) for output in outputs)
    assert ours == pytest.approx(stock, abs=2e-4)


def test_rank_nodes():
    assert "PageRank: Valjean" in run_python(EXAMPLES / "rank_nodes.py").stdout


def test_path_query():
    assert "agree with a search" in run_python(EXAMPLES / "path_query.py").stdout


def test_the_training_script_has_the_same_losses_under_the_command():
    assert "The same loss curve" in run_python(EXAMPLES / "compare_training.py").stdout
