import csv
import json
from inspect import signature

import networkx as nx
import pytest
import safetensors.numpy
from graphs import FIXTURES, run_python

import cbm_torch as cbm
from cbm_torch.cli import arguments, inspect, main
from cbm_torch.io.read import FORMATS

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
    assert "0 entries" in command("inspect", "empty", "--num-nodes", "1").out
    (tmp_path / "weighted").write_text("% asym posweighted\n1 1 .5\n1 2 1\n2 1 1\n2 2 1\n")
    assert json.loads(command("inspect", "weighted", "--json").out)["weights_compress"]
    assert len(command("pagerank", "weighted", "--no-weights").out.splitlines()) == 2


def test_every_option_and_format_is_a_flag(command, tmp_path):
    flags = vars(arguments.parser().parse_args(["inspect", "file"]))
    assert set(signature(cbm.read_graph).parameters) - set(flags) == {"path"}
    assert arguments.FORMATS == FORMATS
    (tmp_path / "calls").write_text("n::who::whom\n1::7::8\n2::9::8\n")
    flags = ["--columns", "whom", "1", "--delimiter", "::", "--max-expansion", "inf"]
    top = json.loads(command("pagerank", "calls", *flags, "--json").out)["top"]
    assert [row["id"] for row in top] == [7, 9, 8]


def test_both_kinds_of_node_keep_their_ids(command, tmp_path):
    pairs = [(1, "Alien"), (1, "Heat"), (2, "Heat"), (5, "Heat"), (5, "Up")]
    (tmp_path / "films").write_text("user,film\n" + "".join(f"{a},{b}\n" for a, b in pairs))
    assert "3 row and 3 column" in command("compress", "films", "--bipartite", "-o", "saved").err
    assert "3 row and 3 column" in command("compress", "saved", "-o", "again").err
    stored = safetensors.numpy.load_file("again")
    assert stored["extra.ids"].tolist() == [1, 2, 5]
    assert json.loads(stored["extra.column_ids"].tobytes()) == ["Alien", "Heat", "Up"]
    assert json.loads(command("inspect", "saved", "--json").out)["clustering"] is None
    assert "--bipartite" in command("pagerank", "saved", status=1).err
    assert "bipartite" in command("partition", "saved", "-n", "1", "-o", "shards", status=1).err

    graph = nx.Graph([((a, "row"), (b, "column")) for a, b in pairs])
    expected = nx.pagerank(graph, tol=1e-13, max_iter=1000)
    for file in ("films", "saved"):
        top = json.loads(command("pagerank", file, "--bipartite", "--json").out)["top"]
        assert {(row["id"], row["side"]): row["pagerank"] for row in top} == pytest.approx(expected)
    printed = command("pagerank", "saved", "--bipartite", "-o", "scores.csv").out
    assert printed.split()[2:4] == ["Heat", "column"]
    assert (
        (tmp_path / "scores.csv").read_text().startswith('"id","side","pagerank"\n"Heat","column"')
    )


def test_stored_column_ids_still_open(command):
    file = str(FIXTURES / "v1-bipartite.safetensors")
    assert cbm.load(file).to_scipy().toarray().tolist() == [[1, 1, 0], [0, 1, 1]]
    top = json.loads(command("pagerank", file, "--bipartite", "--json").out)["top"]
    sides = {"ann": "row", "bo": "row", 7: "column", 8: "column", 9: "column"}
    assert {row["id"]: row["side"] for row in top} == sides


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
