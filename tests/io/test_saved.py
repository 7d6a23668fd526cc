import json

import numpy as np
import pytest
import safetensors
import torch
from graphs import FIXTURES, METHODS, assert_product, assert_same_matrix, random_counts

import cbm_torch as cbm
from cbm_torch.io import saved

# What the files in FIXTURES hold. They are never written again: each release must open them.
COUNTS = np.array([[1] * 9 + [0], [0] + [1] * 9, [1] * 10, [0] * 9 + [40], [0] * 10])
LEFT = np.array([1, 2, 0.5, 0, -1])
WEIGHTED = {
    "values": np.sin(np.arange(50).reshape(5, 10)) * (COUNTS > 0),
    "diagonal": np.diag(np.arange(12) % 3 * 0.3) - 0.25 * (1 - np.eye(12)),
}


@pytest.mark.parametrize("method", METHODS)
def test_round_trips(method, tmp_path, rng, builds):
    for dtype in (torch.float64, torch.bfloat16) * 4:
        matrix = random_counts(rng)
        scale = torch.rand(2 * matrix.shape[0], dtype=dtype, requires_grad=True)[::2]
        A = cbm.compress(matrix, method)
        builds.clear()
        for obj in (
            A,
            A.scale(scale).T,
            cbm.KacheTree.from_scipy(matrix),
            cbm.PackedMultigraph.from_scipy(matrix),
        ):
            cbm.save(obj, tmp_path / "file")
            loaded = cbm.load(str(tmp_path / "file"))
            assert type(loaded) is type(obj)
            assert_same_matrix(loaded.to_scipy(), obj.to_scipy())
        assert not builds
    with safetensors.safe_open(tmp_path / "file", "pt") as file:
        assert file.metadata()["version"] == "1"


@pytest.mark.parametrize("suffix", ["safetensors", "pt"])
def test_version_1_still_opens(suffix):
    def load(name):
        return (cbm.load if suffix == "safetensors" else torch.load)(
            FIXTURES / f"v1-{name}.{suffix}"
        )

    x = torch.rand(10, 3)
    assert_product(load("matrix") @ x, LEFT[:, None] * COUNTS, x)
    assert load("kache").to_scipy().toarray().tolist() == (COUNTS > 0).tolist()
    for name in ("base", "fixed", "variable"):
        assert load(name).to_scipy().toarray().tolist() == COUNTS.tolist()


@pytest.mark.parametrize("suffix", ["safetensors", "pt"])
@pytest.mark.parametrize("name", WEIGHTED)
def test_version_2_still_opens(name, suffix):
    A = (cbm.load if suffix == "safetensors" else torch.load)(FIXTURES / f"v2-{name}.{suffix}")
    assert (A.storage.values is None, A.storage.loops is None) == (
        name != "values",
        name == "values",
    )
    assert A.nnz == np.count_nonzero(WEIGHTED[name])
    np.testing.assert_allclose(A @ torch.eye(A.shape[1]).double(), WEIGHTED[name], atol=1e-15)


def test_only_weights_need_version_2(tmp_path, builds):
    scaled = cbm.compress(np.outer([0.5, 0.3], [0.7, 0.2]))
    for A, version in [(scaled, "1"), *((cbm.compress(m), "2") for m in WEIGHTED.values())]:
        builds.clear()
        for obj in (A, A.scale(torch.rand(A.shape[0])).T):
            cbm.save(obj, tmp_path / "file")
            assert_same_matrix(cbm.load(tmp_path / "file").to_scipy(), obj.to_scipy())
            with safetensors.safe_open(tmp_path / "file", "pt") as file:
                assert file.metadata()["version"] == version
        assert not builds


def test_an_exported_program_with_weights():
    program = torch.export.load(FIXTURES / "v2-program.pt2")
    assert "cbm_torch.weighted." in str(program.graph)
    assert "cbm_torch.weighted_rows." in str(program.graph)
    (x, A, B), _ = program.example_inputs
    means = [m / np.maximum((m != 0).sum(1, keepdims=True), 1) for m in WEIGHTED.values()]
    expected = means[0] @ (means[1] @ x.numpy())[:10]
    np.testing.assert_allclose(program.module()(x, A, B), expected, atol=1e-15)


def test_cut_damaged_and_newer_files_say_which(tmp_path):
    data, path = (FIXTURES / "v1-matrix.safetensors").read_bytes(), tmp_path / "file"
    cases = [(data[:size], "cut short") for size in (0, 5, 40, len(data) - 1)]
    cases += [(data[:-3] + b"\x55" + data[-2:], "damaged"), (data + b"x", "damaged")]
    cases += [
        (data.replace(b'"version":"1"', b'"version":"3"'), "newer"),
        (b"0 1\n1 2\n2 3\n", "read_graph"),
    ]
    for content, message in cases:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            cbm.load(path)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(_):
        raise OSError("the disk is full")

    cbm.save(cbm.compress(np.eye(2)), tmp_path / "file")
    monkeypatch.setattr(saved.os, "fsync", fail)
    with pytest.raises(OSError, match="full"):
        cbm.save(cbm.compress(np.eye(3)), tmp_path / "file")
    with pytest.raises(TypeError, match="ndarray"):
        cbm.save(np.eye(3), tmp_path / "file")
    assert [path.name for path in tmp_path.iterdir()] == ["file"]
    assert cbm.load(tmp_path / "file").shape == (2, 2)


@pytest.mark.parametrize("change", [{"method": "later"}, {"options": {"later": 1}}])
def test_a_plan_from_an_unknown_method_opens(change, tmp_path):
    A, x = cbm.compress(COUNTS, "cbm", subtract=False), torch.rand(5, 3)
    A.storage.structure.header = json.dumps(json.loads(A.storage.structure.header) | change)
    cbm.save(A, tmp_path / "file")
    loaded = cbm.load(tmp_path / "file").T
    assert_product(loaded @ x, COUNTS.T, x)
    assert not loaded.report().subtracts
