import csv
import json

import networkx as nx
import pytest
from graphs import run_python

import cbm_torch as cbm
from cbm_torch.cli import inspect, main

EDGES = [("=1+1", "007"), ("007", "Zoë"), ("Zoë", "=1+1"), ("@x", "007"), ("Zoë", "007")]


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(inspect, "_SECONDS", 0)
    (tmp_path / "edges.csv").write_text(
        "".join(f"{a},{b}\n" for a, b in [("from", "to"), *EDGES]), "utf-8"
    )

    def run(*arguments, status=0):
        assert main(list(arguments)) == status
        return capsys.readouterr()

    return run


def test_help_and_version_import_no_torch():
    for flag in ("--help", "--version"):
        result = run_python("-X", "importtime", "-m", "cbm_torch", flag)
        assert "cbm-torch" in result.stdout
        assert " torch\n" not in result.stderr
        assert "numpy" not in result.stderr


def test_pagerank_keeps_ids_through_a_saved_file(command, tmp_path):
    expected = nx.pagerank(nx.DiGraph(EDGES), tol=1e-13, max_iter=1000)
    assert json.loads(command("--json", "compress", "edges.csv", "-o", "saved").out)["nnz"] == 5
    assert cbm.load("saved").shape == (4, 4)
    for file in ("edges.csv", "saved"):
        top = json.loads(command("pagerank", file, "--json").out)["top"]
        assert {row["id"]: row["pagerank"] for row in top} == pytest.approx(expected)
    assert run_python(
        "-m", "cbm_torch", "pagerank", "saved", "--top", "1", cwd=tmp_path
    ).stdout.split()[2:] == ["007"]


def test_csv_ids_stay_text_and_never_become_formulas(command, tmp_path):
    command("pagerank", "edges.csv", "-o", "scores.csv")
    with (tmp_path / "scores.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.reader(file, quoting=csv.QUOTE_NONNUMERIC))
    assert [row[0] for row in rows] == ["id", "007", "Zoë", "'=1+1", "'@x"]
    assert sum(row[1] for row in rows[1:]) == pytest.approx(1)


def test_inspect(command, tmp_path):
    graph = nx.powerlaw_cluster_graph(300, 4, 0.7, seed=0)
    nx.write_edgelist(graph, tmp_path / "graph.txt")
    result = json.loads(command("inspect", "graph.txt", "--undirected", "--json", "--plot").out)
    assert (result["nnz"], result["symmetric"]) == (2 * len(graph.edges), True)
    assert result["clustering"] == pytest.approx(nx.average_clustering(graph), abs=0.02)
    assert result["methods"]["cbm"]["entries"] < result["nnz"]
    assert (tmp_path / "inspect.png").read_bytes().startswith(b"\x89PNG")


def test_inspect_takes_saved_empty_and_weighted_graphs(command, tmp_path):
    cbm.save(cbm.KacheTree.from_scipy(cbm.read_graph("edges.csv").matrix), "tree")
    assert "4 × 4, 5 entries" in command("inspect", "tree").out
    (tmp_path / "sides").write_text("% bip unweighted\n1 1\n1 2\n2 1\n")
    assert "bipartite" in command("pagerank", "sides", status=1).err
    (tmp_path / "empty").touch()
    assert "0 entries" in command("inspect", "empty").out
    (tmp_path / "weighted").write_text("% asym posweighted\n1 1 .5\n1 2 1\n2 1 1\n2 2 1\n")
    assert json.loads(command("inspect", "weighted", "--json").out)["weights_compress"]
    assert len(command("pagerank", "weighted", "--no-weights").out.splitlines()) == 2


def test_real_weights(command, tmp_path, rng):
    graph = nx.gnp_random_graph(30, 0.3, seed=0, directed=True)
    nx.set_edge_attributes(graph, {edge: rng.random() for edge in graph.edges}, "weight")
    nx.write_weighted_edgelist(graph, tmp_path / "graph.txt")
    file, expected = ["graph.txt", "--weights", "2"], nx.pagerank(graph, tol=1e-13, max_iter=1000)
    assert "weights do not compress" in command("inspect", *file, "--plot").out.splitlines()[-1]
    assert "(none)" in command("compress", *file, "-o", "saved").out
    for source in (file, ["saved"]):
        top = json.loads(command("pagerank", *source, "--json", "--top", "30").out)["top"]
        assert {row["id"]: row["pagerank"] for row in top} == pytest.approx(expected)
    (tmp_path / "signed").write_text("1 2 -0.5\n2 1 1\n")
    assert "negative" in command("pagerank", "signed", "--weights", "2", status=1).err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["inspect", "missing.txt"], "missing.txt"),
        (["inspect", "."], "directory"),
        (["compress", "edges.csv", "-o", "edges.csv"], "is the input"),
        (["compress", "edges.csv", "-o", "no/such/folder"], "no folder"),
        (["compress", "edges.csv", "-o", "out", "--method", "zip"], "method must be"),
        (["pagerank", "edges.csv", "--num-nodes", "9"], "line 2"),
    ],
)
def test_errors_take_one_line(arguments, message, command):
    output = command(*arguments, status=1)
    assert not output.out
    assert output.err.count("\n") == 1
    assert message in output.err


@pytest.mark.parametrize(
    ("flags", "subtracts"),
    [("", False), ("--subtract", True), ("--method cbm", True), ("--method cbm --add-only", False)],
)
def test_compress_subtracts_only_when_asked(flags, subtracts, command, tmp_path):
    pairs = (f"{i} {j}\n" for i in range(400) for j in range(i, i + 150))
    (tmp_path / "band.txt").write_text("".join(pairs))
    output = command("--json", "compress", "band.txt", "-o", "saved", *flags.split()).out
    assert json.loads(output)["subtracts"] == subtracts
