"""Runs something once a package is imported, without importing it."""

import importlib
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from importlib.machinery import ModuleSpec
from types import ModuleType

# An unpickled adj_t may be the first, so it cannot leave these to its caller.
before_first_adj_t: list[Callable[[], object]] = []
_waiting: dict[str, list[Callable[[], object]]] = {}


def after_import(package: str, action: Callable[[], object]) -> None:
    """Acts now if the package is imported, and else at the end of its import."""
    if package in sys.modules and package not in _waiting:
        action()
        return
    if not _waiting:
        sys.meta_path.insert(0, _FINDER)
    _waiting.setdefault(package, []).append(action)


def import_with_torch(name: str) -> None:
    def attempt() -> None:
        # Our half-made modules cannot be imported from. The public ones see to this themselves.
        if not any(map(_is_half_made, list(sys.modules))):
            with suppress(ImportError):  # raised again at our first use; torch's import is good
                importlib.import_module(name)

    if "torch" in sys.modules:
        importlib.import_module(name)
    else:
        after_import("torch", attempt)


@cache
def import_layers_with_pyg() -> None:
    """Our layers bring shortcuts for PyG's, but nobody should wait for PyG who does not use it."""
    after_import("torch_geometric", partial(importlib.import_module, "cbm_torch.nn"))


class _Finder:
    """Has the others find a package, and adds what is waiting to the end of its loading."""

    def find_spec(self, fullname: str, path: object, target: object = None) -> ModuleSpec | None:
        if fullname not in _waiting:
            return None
        specs = (other.find_spec(fullname, None) for other in sys.meta_path if other is not self)
        spec = next(filter(None, specs), None)
        if spec is None or spec.loader is None:
            return None
        load_package = spec.loader.exec_module

        def load(module: ModuleType) -> None:
            load_package(module)
            actions = _waiting.pop(module.__name__, [])
            if actions and not _waiting:
                sys.meta_path.remove(self)
            for action in actions:
                action()

        spec.loader.exec_module = load  # type: ignore[method-assign]
        return spec


_FINDER = _Finder()


def _is_half_made(name: str) -> bool:
    spec = sys.modules[name].__spec__ if name.startswith("cbm_torch.") else None
    return getattr(spec, "_initializing", False)
