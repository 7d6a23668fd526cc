"""Real ranks, which talk over loopback."""

import copy
import json
import os
import re
import socket
import subprocess
import sys
from datetime import timedelta

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
import torch
import torch.distributed as dist
import torch.distributed.nn  # imported later, it keeps the group alive, which can abort the exit
import torch_geometric.nn as pyg
from graphs import ROOT, clustered, edges_of, run_python
from torch.nn.parallel import DistributedDataParallel

import cbm_torch as cbm
from cbm_torch.cli import main
from cbm_torch.distributed import load_shard, shard
from cbm_torch.distributed.partition import partition

EXAMPLE = ROOT / "examples/train_distributed.py"
BOUNDS = [0, 45, 45, 60]  # uneven, with an empty shard


@pytest.fixture(autouse=True)
def _one_thread_each(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def graph():
    matrix = clustered(np.random.default_rng(0), 60, 60)
    matrix.data[::7] = 2
    return matrix


def check_products(rank, own):
    for matrix, inputs in [(graph(), own), (graph()[:, :21], slice(7 * rank, 7 * rank + 7))]:
        held = None if inputs is own else 7
        A = shard(matrix[own], "cbm", local_columns=held)
        dense = torch.from_numpy(matrix.toarray()).double()
        assert A.shape == matrix.shape
        assert A.degrees().tolist() == matrix.sum(1)[own].tolist()
        assert A.T.degrees().tolist() == matrix.sum(0)[inputs].tolist()
        for learned in (False, True):
            whole = [
                torch.rand(s).double().requires_grad_()
                for s in [(2, matrix.shape[1], 5), 60, matrix.shape[1]]
            ]
            x, left, right = (
                t[part].detach()
                for t, part in zip(whole, [(slice(None), inputs), own, inputs], strict=True)
            )
            parts = x.requires_grad_(), left.requires_grad_(learned), right.requires_grad_(learned)
            out = A.scale(left, right) @ x
            expected = (whole[1][:, None] * dense * whole[2]) @ whole[0]
            out.sin().sum().backward()
            expected.sin().sum().backward()
            torch.testing.assert_close([out, x.grad], [expected[:, own], whole[0].grad[:, inputs]])
            if learned:
                torch.testing.assert_close(
                    [p.grad for p in parts[1:]], [whole[1].grad[own], whole[2].grad[inputs]]
                )
        vector = torch.rand(60).double()
        mean = dense.T @ vector / dense.sum(0).clamp(min=1)
        torch.testing.assert_close(cbm.matmul(A.T, vector[own], "mean"), mean[inputs])
        outside = np.ones(matrix.shape[1], bool)
        outside[inputs] = False
        assert sum(A.storage.boundary.receiving) == np.count_nonzero(matrix[own].sum(0) * outside)


def check_scales(rank, own):
    """Node 50 has no links, node 51 only one out to another rank, and node 52 only one in."""
    dense = torch.from_numpy(graph().toarray()).double()
    dense[50:53] = dense[:, 50:53] = 0
    dense[51, 0] = dense[0, 52] = 1
    x, A = torch.rand(60, 2).double(), shard(dense[own])
    for matrix, sharded in [(dense, A), (dense.T, A.T)]:
        left, right = matrix.sum(1).rsqrt(), matrix.sum(0).rsqrt()  # infinite where empty
        weighted = torch.where(matrix > 0, left[:, None] * matrix * right, 0)
        torch.testing.assert_close(
            sharded.scale(left[own], right[own]).degrees(), weighted.sum(1)[own]
        )
        for learned in (False, True):
            scales = [s[own].clone().requires_grad_(learned) for s in (left, right)]
            part = x[own].clone().requires_grad_()
            out = sharded.scale(*scales) @ part
            out.sum().backward()
            torch.testing.assert_close(out, (weighted @ x)[own])
            torch.testing.assert_close(part.grad[:, 0], weighted.sum(0)[own])
            assert not learned or all(s.grad.isfinite().all() for s in scales)

    doubled = A.scale(right=torch.full((len(x[own]),), 2.0)) if rank == 0 else A
    right = torch.where(torch.arange(60) < BOUNDS[1], 2.0, 1.0).double()
    torch.testing.assert_close(doubled.degrees(), (dense @ right)[own])
    conv, edges = cbm.nn.GCNConv(2, 2).double(), edges_of(sp.csr_array(dense.T.long().numpy()))
    expected = pyg.GCNConv.forward(conv, x, edges, right[edges[0]])
    torch.testing.assert_close(conv(x[own], doubled), expected[own])

    for side in ("left", "right"):
        scale = torch.ones(len(x[own]))
        out = A.scale(**{side: scale}) @ x[own].requires_grad_()
        scale.mul_(2)
        with pytest.raises(RuntimeError, match="modified by an inplace operation"):
            out.sum().backward()

    # The sums pass what float16 holds, and the scale brings them back.
    left = torch.full((len(x[own]),), 2.0**-8, requires_grad=True)
    out = A.scale(left) @ torch.full((len(left),), 2.0**15).half()
    torch.testing.assert_close(out, (128 * dense.sum(1)[own]).half())


def check_gcn(rank, own):
    x, stock = torch.rand(60, 6).double(), pyg.GCNConv(6, 4).double()
    expected = stock(x, edges_of(graph()))
    expected.square().sum().backward()
    for adj_t in (shard(graph()[own]).T, shard(graph().T.tocsr()[own])):
        conv = cbm.nn.GCNConv(6, 4, cached=True).double()
        conv.load_state_dict(stock.state_dict())
        model = DistributedDataParallel(conv)
        out = model(x[own], adj_t)
        (3 * out.square().sum()).backward()
        torch.testing.assert_close(out, expected[own])
        torch.testing.assert_close(
            [p.grad for p in conv.parameters()], [p.grad for p in stock.parameters()]
        )


def check_pagerank(rank, own):
    A, network = shard(graph()[own]), nx.from_scipy_sparse_array(graph(), create_using=nx.DiGraph)
    for jump in (None, np.arange(60) < 5):
        weights = None if jump is None else dict(enumerate(jump * 1.0))
        expected = list(nx.pagerank(network, personalization=weights, tol=1e-14).values())
        scores = cbm.pagerank(A, personalization=None if jump is None else jump[own])
        np.testing.assert_allclose(scores, expected[own], atol=1e-9)
    both = np.stack([jump, jump], 1) * [1, 1e308]
    scores = cbm.pagerank(A, personalization=both[own], start=np.arange(60)[own])
    np.testing.assert_allclose(scores.T, [expected[own]] * 2, atol=1e-9)
    linked, landing = np.arange(60) % 4 > 0, np.arange(60.0) // 50
    network.remove_edges_from(list(network.out_edges(np.flatnonzero(~linked))))
    options = {"personalization": weights, "dangling": dict(enumerate(landing))}
    expected = list(nx.pagerank(network, tol=1e-14, **options).values())
    scores = cbm.pagerank(A.scale(linked[own]), personalization=both[own], dangling=landing[own])
    np.testing.assert_allclose(scores.T, [expected[own]] * 2, atol=1e-9)


def weighted_graph():
    """Only the first rank's weights are not whole numbers."""
    matrix = graph().astype(float)
    ends = matrix.indptr[BOUNDS[1]]
    matrix.data[:ends] = np.random.default_rng(1).random(ends)
    return matrix


def check_weights(rank, own):
    left, right = np.linspace(0.5, 1, 60), np.linspace(2, 0.3, 60)
    lazy = sp.csr_array(0.3 * sp.eye_array(60) + 0.7 * graph())
    for whole, rows in [
        (cbm.compress(weighted_graph()), weighted_graph()[own]),
        (cbm.compress(lazy), cbm.compress(lazy[own]) if rank else lazy[own]),
        (
            cbm.compress(graph()).scale(left, right),
            cbm.compress(graph()[own]).scale(left[own], right),
        ),
    ]:
        sharded, x = shard(rows, "cbm"), torch.rand(60, 3).double().requires_grad_()
        for A, expected in [(sharded, whole), (sharded.T, whole.T)]:
            np.testing.assert_allclose(A.degrees(), expected.to_scipy().sum(1)[own], rtol=1e-13)
            part = x[own].detach().requires_grad_()
            outs = cbm.matmul(A, part, "mean"), cbm.matmul(expected, x, "mean")
            pairs = zip(outs, (part, x), strict=True)
            grads = [torch.autograd.grad(out.sin().sum(), source)[0] for out, source in pairs]
            torch.testing.assert_close([outs[0], grads[0]], [outs[1][own], grads[1][own]])
            conv = cbm.nn.GCNConv(3, 2, improved=True).double()
            stock = pyg.GCNConv.forward(conv, x, *expected.scale(left).storage.edge_list())
            torch.testing.assert_close(conv(part, A.scale(left[own])), stock[own])
        torch.testing.assert_close(cbm.pagerank(sharded), cbm.pagerank(whole)[own])
        twin = copy.deepcopy(sharded)
        torch.testing.assert_close(twin.T.degrees(), sharded.T.degrees())


def check_degrees_of_zero(rank, own):
    """A plan that subtracts must leave no trace in a row whose columns are all scaled by 0."""
    rng = np.random.default_rng(0)
    dense = graph().toarray().astype(bool) * np.outer(*rng.uniform(0.5, 1, (2, 60)))
    right = (np.arange(60) % 4 == 0).astype(float)
    dense[1::2, ::4] = 0
    for method in ("cbm", "window"):
        degrees = shard(dense[own], method).scale(right=right[own]).degrees()
        np.testing.assert_allclose(degrees, (dense @ right)[own], rtol=1e-14, atol=0)


def check_disagreements(rank, own):
    A, rows = shard(graph()[own]), own.stop - own.start
    for call, message in [
        (lambda: shard(graph()[own, : 60 - rank]), "disagree on the number of columns"),
        (lambda: shard(graph()[own, :50]), "local_columns"),
        (lambda: shard(graph()[own] * (1 if rank else np.nan)), "finite|rank 0 had bad input"),
        (lambda: cbm.pagerank(shard(graph()[own] * (rank or -1))), "negative|rank 0 had bad"),
        (lambda: A @ torch.ones(rows, 3 + rank), "disagree on x's width"),
        (lambda: A @ torch.ones(rows + (rank == 2), 3), "must have shape|rank 2 had bad input"),
        (lambda: (A.T if rank else A) @ torch.ones(rows), "transposed"),
        (lambda: cbm.pagerank(A, 0.5 + rank / 10), "disagree on damping"),
        (lambda: cbm.pagerank(A, personalization=torch.zeros(rows)), "all zero"),
        (lambda: cbm.pagerank(A, personalization={0: 1}), "weights as arrays"),
        (lambda: cbm.pagerank(A, dangling={0: 1}), "weights as arrays"),
        (lambda: cbm.pagerank(A, dangling=torch.ones(rows) if rank else None), "dangling is given"),
        (lambda: cbm.pagerank(A, method="markov"), "only method"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert (A @ torch.ones(rows)).tolist() == A.degrees().tolist()


def check_shard_files(folder):
    A, nodes, ids = load_shard(folder / "three")
    x = torch.rand(60, 2).double()
    assert ids.tolist() == nodes.tolist()
    torch.testing.assert_close(A @ x[nodes], torch.from_numpy(graph() @ x.numpy())[nodes])
    with pytest.raises(ValueError, match="of 3 was given shard"):
        load_shard(folder / "four")
    A, nodes, _ = load_shard(folder / "weighted")
    mean = cbm.matmul(cbm.compress(weighted_graph()), x, "mean")
    torch.testing.assert_close(cbm.matmul(A, x[nodes], "mean"), mean[nodes])


def one_rank(rank, folder):
    dist.init_process_group("gloo", f"file://{folder}/store", timedelta(seconds=120), 3, rank)
    torch.manual_seed(0)
    for check in (
        check_products,
        check_scales,
        check_gcn,
        check_pagerank,
        check_weights,
        check_degrees_of_zero,
        check_disagreements,
    ):
        check(rank, slice(BOUNDS[rank], BOUNDS[rank + 1]))
    check_shard_files(folder)
    dist.barrier()
    dist.destroy_process_group()


def test_three_ranks(tmp_path, capsys):
    sp.save_npz(tmp_path / "graph.npz", graph())
    for parts, name in [(3, "three"), (4, "four")]:
        files = [str(tmp_path / "graph.npz"), "-o", str(tmp_path / name)]
        assert main(["partition", *files, f"-n{parts}", "--json"]) == 0
        assert len(json.loads(capsys.readouterr().out)["work"]) == parts
    sp.save_npz(tmp_path / "weighted.npz", weighted_graph())
    files = [str(tmp_path / "weighted.npz"), "-o", str(tmp_path / "weighted")]
    assert main(["partition", *files, "-n3", "--method", "plain"]) == 0
    torch.multiprocessing.spawn(one_rank, (tmp_path,), nprocs=3)


def test_shard_needs_a_process_group():
    with pytest.raises(ValueError, match="init_process_group"):
        shard(graph())


@pytest.mark.parametrize("method", ["metis", "plain"])
def test_partitions_balance_the_work_and_keep_the_boundary_small(method, rng):
    mesh, order = nx.to_scipy_sparse_array(nx.grid_2d_graph(40, 40)), rng.permutation(1600)
    cut = partition(mesh[order][:, order], 4, method)
    assert cut.method == method
    assert max(cut.work) < 1.05 * sum(cut.work) / 4
    assert 0 < cut.boundary < 300  # the shuffled order would give about 3,000
    assert partition(sp.csr_array((2, 2)), 5, method).part_of.max() < 5


def losses(output):
    return {
        int(epoch): float(loss) for epoch, loss in re.findall(r"Epoch (\d+): loss ([\d.]+)", output)
    }


def test_a_killed_rank_fails_the_other_and_training_resumes(tmp_path):
    checkpoint = f"--checkpoint={tmp_path / 'run.pt'}"
    meeting = {
        **os.environ,
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(free_port()),
        "WORLD_SIZE": "2",
    }
    command = [sys.executable, EXAMPLE, checkpoint, "--epochs=1000000"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    first, second = (
        subprocess.Popen(command, env=meeting | {"RANK": rank}, **pipes) for rank in "01"
    )
    try:
        early = "".join(first.stdout.readline() for _ in range(3))
        second.kill()
        assert "Rank 0 cannot go on" in first.communicate(timeout=150)[1]
    finally:
        for process in (first, second):
            process.kill()
            process.communicate()
    assert first.returncode == 1

    done = torch.load(tmp_path / "run.pt")["epoch"]
    torchrun = (
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={free_port()}",
    )
    resumed = losses(run_python(*torchrun, EXAMPLE, checkpoint, f"--epochs={done + 3}").stdout)
    alone = losses(run_python(EXAMPLE, f"--epochs={done + 3}").stdout)
    assert list(resumed) == [done + 1, done + 2, done + 3]
    for epoch, loss in (losses(early) | resumed).items():
        assert loss == pytest.approx(alone[epoch], rel=1e-4)
