"""Imports follow the order of the source tree in docs/architecture.md, and never point back."""

import ast

import pytest
from graphs import ROOT

PACKAGE = ROOT / "cbm_torch"
# A module may import from its own group and from earlier ones.
LINE = [
    "native modes forking memory_limit pool memory format_version pytree patches progress "
    "timing linear_operator",
    "csr",
    "plan",
    "compressors",
    "weights structure report",
    "kernel",
    "autograd extrema",
    "scaled matrix",
    "build",
    "analysis succinct",
    "adj_t pyg_data transforms nn",
    "io",
    "distributed",
    "cli __init__ __main__",
]
PLACE = {name: place for place, group in enumerate(LINE) for name in group.split()}


@pytest.mark.parametrize("name", sorted(PLACE))
def test_a_module_imports_nothing_later(name):
    paths = [*PACKAGE.glob(f"{name}.py"), *PACKAGE.glob(f"{name}/*.py")]
    assert paths
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("cbm_torch"):
                for used in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert PLACE.get(used, 0) <= PLACE[name], f"{path.name} imports {used}"


def test_every_module_has_its_place():
    found = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert {name.removesuffix(".py") for name in found} == set(PLACE)
