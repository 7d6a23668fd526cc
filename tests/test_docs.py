"""Runs the Python in the README, the manual and the docstrings."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import numpy as np
import pytest
import torch

import cbm_torch as cbm

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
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


def test_the_examples_in_docstrings_give_what_they_show():
    names = [info.name for info in pkgutil.walk_packages(cbm.__path__, "cbm_torch.")]
    # The native library is no Python module, and importing a __main__ would run it.
    modules = [importlib.import_module(name) for name in names if "._" not in name]
    scope = {"cbm": cbm, "torch": torch, "np": np}
    results = [doctest.testmod(m, extraglobs=scope, verbose=False) for m in (cbm, *modules)]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0
