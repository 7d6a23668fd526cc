"""Runs the snippets in the README, the manual and the docstrings, and follows their links."""

import doctest
import importlib
import pkgutil
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import torch

import cbm_torch as cbm
from cbm_torch.cli import inspect, main

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)


@pytest.fixture(autouse=True)
def _in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_python_blocks_of_a_page_run(page):
    text = page.read_text(encoding="utf-8")
    blocks = list(PYTHON_BLOCK.finditer(text))
    assert len(blocks) == text.count("```python"), "a block is indented or not closed"
    namespace = {"__name__": "__main__"}
    for block in blocks:
        padding = "\n" * text.count("\n", 0, block.start(1))  # so tracebacks show the page's lines
        exec(compile(padding + block[1], str(page), "exec"), namespace)


@pytest.mark.parametrize("name", ["files.md", "distributed.md"])
def test_the_commands_of_a_page_run(name, monkeypatch, rng):
    monkeypatch.setattr(inspect, "_SECONDS", 0)
    np.savetxt("edges.txt", rng.integers(40, size=(300, 2)), fmt="%d")
    text = (ROOT / "docs" / name).read_text(encoding="utf-8")
    commands = re.findall(r"^cbm-torch (.*)", text, re.MULTILINE)
    assert commands
    for command in commands:
        assert main(shlex.split(command, comments=True)) == 0, command


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^#)]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / (path or page.name)
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_examples_in_docstrings_give_what_they_show():
    names = [info.name for info in pkgutil.walk_packages(cbm.__path__, "cbm_torch.")]
    # The native library is no Python module, and importing a __main__ would run it.
    modules = [importlib.import_module(name) for name in names if not name.endswith(("._C", "__"))]
    scope = {"cbm": cbm, "torch": torch, "np": np}
    results = [doctest.testmod(m, extraglobs=scope, verbose=False) for m in (cbm, *modules)]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0
