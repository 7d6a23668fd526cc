"""What the build tells its user, and where it looks for torch. Nothing is built or installed."""

import importlib
import os
import shutil
import subprocess
import sys
import venv
from importlib.util import find_spec
from pathlib import Path

import pytest
from graphs import run_python

import cbm_torch as cbm

ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture
def tool(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "tools")
    return importlib.import_module


def test_a_missing_compiler_gets_one_line():
    environment = {**os.environ, "CXX": "no-such-compiler"}
    result = run_python(ROOT / "tools/prerequisites.py", check=False, env=environment)
    (line,) = result.stderr.splitlines()
    assert result.returncode == 1
    assert "no-such-compiler" in line
    assert ("xcode-select" if sys.platform == "darwin" else "install g++") in line


@pytest.mark.parametrize(("platform", "advice"), [("win32", "WSL"), ("darwin", "xcode-select")])
def test_other_systems_get_their_own_advice(platform, advice, tool, monkeypatch):
    check = tool("prerequisites").check
    with monkeypatch.context() as patch:
        patch.setenv("CXX", "false")  # as on macOS, the program is there but fails
        patch.setattr(sys, "platform", platform)
        with pytest.raises(SystemExit, match=advice):
            check()


@pytest.mark.parametrize("failures", [0, 1, 2])
def test_cuda_comes_last_and_is_announced(failures, tool, monkeypatch, capsys):
    install_torch, attempts = tool("install_torch"), []

    def pip_installs(requirement, *source, **_):
        attempts.append((requirement.endswith("+cpu"), "CUDA" in capsys.readouterr().out))
        return len(attempts) > failures

    with monkeypatch.context() as patch:
        patch.setattr(install_torch, "pip_installs", pip_installs)
        patch.setattr(install_torch, "find_spec", lambda _: None)
        patch.setattr(sys, "platform", "linux")
        install_torch.main()
    assert attempts == [(True, False), (True, False), (False, True)][: failures + 1]


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    """An installer's isolated environment, and a project whose .venv has a stand-in for torch."""
    root = tmp_path_factory.mktemp("machine")
    packages = {}
    for name in ("isolated", "project/.venv"):
        venv.create(root / name, symlinks=True)
        (packages[name],) = (root / name).glob("lib/python*/site-packages")
    (packages["project/.venv"] / "torch").mkdir()
    (packages["project/.venv"] / "torch/__init__.py").touch()
    for name in ("psutil", "setuptools", "_distutils_hack"):
        (packages["isolated"] / name).symlink_to(Path(find_spec(name).origin).parent)
    (root / "project/below").mkdir()
    return root


@pytest.mark.parametrize(
    ("folder", "arguments", "variables", "needed"),
    [
        ("project", [], {}, []),
        ("project/below", [], {}, []),
        (".", ["--python", "project/.venv"], {}, []),
        (".", ["--python=project/.venv/bin/python"], {}, []),
        (".", [], {"UV_PROJECT_ENVIRONMENT": "project/.venv"}, []),
        (".", [], {}, ["torch>=2.10"]),
    ],
)
def test_the_build_finds_torch_where_uv_would(folder, arguments, variables, needed, machine):
    hook = "import build_backend; print(build_backend.get_requires_for_build_wheel())"
    installer = f'(cd "{ROOT}/tools" && exec "{machine}/isolated/bin/python" -Bc "{hook}"); exit'
    result = subprocess.run(
        ["/bin/sh", "-c", installer, "uv", *arguments],
        cwd=machine / folder,
        env={"PATH": str(machine), "CXX": sys.executable, **variables},
        capture_output=True,
        text=True,
    )
    assert result.stdout.strip() == str(needed), result.stderr


def test_the_library_needs_no_openmp():
    """Apple's compiler has none. The tests of forks show that it still runs on several threads."""
    library = Path(cbm.__file__).with_name("_C.abi3.so")
    assert not [name for name in (b"libgomp", b"libomp") if name in library.read_bytes()]
    if shutil.which("nm") is None:
        pytest.skip("nm is missing")
    command = ["nm", "-u", *["-D"] * (sys.platform == "linux"), library]
    needed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "torch_parallel_for" in needed
    assert not [name for name in ("GOMP_", "__kmpc_", " omp_") if name in needed]


def test_the_citation_has_this_version():
    assert f"\nversion: {cbm.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
